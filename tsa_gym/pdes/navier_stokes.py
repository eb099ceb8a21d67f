"""The incompressible Navier–Stokes equations on a periodic square: Kolmogorov flow."""

import math
from typing import Any

import numpy as np
from scipy import linalg, sparse

from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.grid import Grid
from tsa_gym.limits import MAX_INPUTS, MAX_UNKNOWNS
from tsa_gym.pdes.stencils import laplacian
from tsa_gym.problem import Problem

_WAVEVECTORS = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 2], [1, -2]])  # of the noise
_STIRRER_WIDTH = 0.6
_TOP_SPEED = 2.6  # |v₁| + |v₂| that stirring at the default bounds can sustain
_RK4_REACH = 2.7  # the largest |eigenvalue|·dt at which it is stable
_CACHED = 8192  # entries


def navier_stokes(
    *,
    dt: float = 0.2,
    horizon: float = 8.0,
    grid_points: int = 32,
    scheme: str = "rk4",
    substeps: int | None = None,
    control_bounds: Any = (-1.0, 1.0),
    discount: float = 0.0,
    actuators: int = 4,
    reynolds: float = 20.0,
    drag: float = 0.1,
    wavenumber: int = 2,
    perturbation: float = 0.5,
    control_weight: float = 0.1,
) -> Problem:
    """Keep a shear flow laminar: ω_t + v·∇ω = Δω/reynolds − drag·ω + F + Σ bⱼ(x)·uⱼ.

    `tsa_gym/NavierStokes-v0`: Kolmogorov flow on the periodic square [0, 2π]². The state is the
    vorticity ω of an incompressible velocity v. The steady force F sustains the laminar flow
    v = (sin nx₂, 0), whose vorticity is ω* = −n·cos nx₂, with n the `wavenumber`. The flow starts
    as ω* plus a few eddies, and the actuators bⱼ are round stirrers. The differences are centred,
    and of second order.

    The laminar flow is unstable above a Reynolds number of about 5, and at the default it rolls up
    into large vortices. Four stirrers can bring it back. With `wavenumber=4`, `reynolds=40` and
    `grid_points=64` many more modes grow. With `wavenumber=0` there is no force, and the flow
    decays.

    | | |
    |---|---|
    | Action | u₁ … uₘ, with [−1, 1] mapped onto `control_bounds` |
    | Observation | ω on the grid, flattened in C order, then the elapsed fraction of the horizon |
    | Reward | −dt·(∫(ω − ω*)² + control_weight·Σu²); the last step also pays ∫(ω − ω*)² |
    | End | `terminated` at the horizon, or if the state diverges |

    | Argument | Default | Meaning |
    |---|---|---|
    | `dt`, `horizon` | 0.2, 8.0 | the step, and the length of an episode |
    | `grid_points` | 32 | points along each side; the unknowns are its square |
    | `scheme` | `rk4` | or `heun`, `euler`, `crank_nicolson`, `semi_implicit` |
    | `substeps` | None | steps of the scheme in each `dt`; None takes enough for `rk4` |
    | `control_bounds` | (−1.0, 1.0) | (low, high) of each control |
    | `discount` | 0.0 | the discount rate |
    | `actuators` | 4 | m, the number of stirrers |
    | `reynolds`, `drag` | 20.0, 0.1 | one over the viscosity, and the friction of a shallow layer |
    | `wavenumber` | 2 | n, the number of periods of the laminar flow |
    | `perturbation` | 0.5 | the strength of the eddies at the start |
    | `control_weight` | 0.1 | the price of control |

    Raise `substeps` if you use another scheme, or if wider bounds or noise make the flow so fast
    that it diverges.

    `ControlEnv` describes the keywords for noise, sensors, discrete actions and rendering.
    """
    points = checks.count("grid_points", grid_points, least=5, most=math.isqrt(MAX_UNKNOWNS))
    dx = 2 * np.pi / points
    x = dx * np.arange(points)
    places = np.stack(np.meshgrid(x, x, indexing="ij")).reshape(2, -1)
    phases = _WAVEVECTORS @ places
    grid = Grid((x, x), dx**2, np.vstack([np.sin(phases), np.cos(phases)]) / 2, ("vorticity",))
    n = checks.count("wavenumber", wavenumber, least=0, most=(points - 1) // 2)
    laminar = -n * np.cos(n * places[1])
    eddies = np.cos(phases[0]) + 0.6 * np.sin(phases[2] + 1) + 0.5 * np.cos(phases[5])
    viscosity, drag = 1 / checks.positive("reynolds", reynolds), checks.non_negative("drag", drag)
    second = laplacian(points, dx, periodic=True)
    A = viscosity * sparse.kronsum(second, second) - drag * sparse.eye_array(grid.size)
    force, advection = -(A @ laminar), _Advection(second.toarray(), dx)
    if substeps is None:
        fastest = max(_TOP_SPEED / dx, 8 * viscosity / dx**2 + drag)
        substeps = math.ceil(checks.positive("dt", dt) * fastest / _RK4_REACH)
    return Problem.semilinear(
        A=A,
        B=_stirrers(places, checks.count("actuators", actuators, most=MAX_INPUTS)),
        f=lambda states: advection(states) + force,
        f_adjoint=advection.adjoint,
        Q=grid.weight,
        R=checks.non_negative("control_weight", control_weight),
        Qf=grid.weight,
        reference=laminar,
        initial_state=laminar + checks.number("perturbation", perturbation) * eddies,
        scheme=scheme,
        substeps=substeps,
        dt=dt,
        horizon=horizon,
        control_bounds=control_bounds,
        discount=discount,
        grid=grid,
    )


class _Advection:
    """−v·∇ω for a batch of vorticities, where v = (ψ_y, −ψ_x) and −Δψ = ω.

    Arakawa's form conserves energy and ∫ω², as the term itself does, so it cannot blow up. Each
    difference is a product with a small dense matrix, which is quicker than shifting arrays.
    """

    def __init__(self, second: Array, dx: float) -> None:
        shift = np.roll(np.eye(len(second)), 1, axis=1)
        self._along_x = (shift - shift.T) / (2 * dx)
        self._along_y = self._along_x.T.copy()
        rates, self._waves = linalg.eigh(-second)
        rates = rates[:, None] + rates
        rates[0, 0] = np.inf  # the mean moves nothing
        self._inverse_rates = 1 / rates

    def __call__(self, states: Array) -> Array:
        rates = [self._jacobian(self._stream(w), w) for w in self._blocks(states)]
        return np.concatenate(rates).reshape(states.shape)

    def adjoint(self, states: Array, costates: Array) -> Array:
        """costates·∂/∂ω, from the fact that ∫a·J(b, c) changes sign with any swap of a, b, c."""
        products = [
            self._jacobian(p, self._stream(w)) + self._stream(self._jacobian(w, p))
            for w, p in zip(self._blocks(states), self._blocks(costates), strict=True)
        ]
        return np.concatenate(products).reshape(states.shape)

    def _blocks(self, rows: Array) -> list[Array]:
        """The rows as squares, a few at a time: work that fits the cache is much quicker."""
        squares, size = rows.reshape(-1, *self._waves.shape), max(_CACHED // rows.shape[1], 1)
        return [squares[i : i + size] for i in range(0, max(len(rows), 1), size)]

    def _stream(self, vorticity: Array) -> Array:
        waves = self._waves
        return waves @ (waves.T @ vorticity @ waves * self._inverse_rates) @ waves.T

    def _jacobian(self, a: Array, b: Array) -> Array:
        """a_x·b_y − a_y·b_x, as the mean of its three centred forms."""
        by_x, by_y = self._along_x, self._along_y
        a_x, a_y, b_x, b_y = by_x @ a, a @ by_y, by_x @ b, b @ by_y
        return (a_x * b_y - a_y * b_x + by_x @ (a * b_y - b * a_y) + (b * a_x - a * b_x) @ by_y) / 3


def _stirrers(places: Array, count: int) -> Array:
    """(d, m): round vortices, each less its mean, since a periodic flow has no net circulation."""
    # Evenly spaced in x and by the golden ratio in y, so that no symmetry hides a mode from them.
    turns = np.stack([(np.arange(count) + 0.5) / count, (0.1 + 0.618034 * np.arange(count)) % 1])
    closeness = np.cos(places[:, :, None] - 2 * np.pi * turns[:, None]).sum(axis=0) - 2
    bumps = np.exp(closeness / _STIRRER_WIDTH**2)
    return bumps - bumps.mean(axis=0)
