"""The Schrödinger equation for a particle in a box, under an electric field."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

from tsa_gym import checks
from tsa_gym.arrays import Array, Gradients
from tsa_gym.derivatives import Jacobians
from tsa_gym.grid import Grid
from tsa_gym.limits import MAX_UNKNOWNS
from tsa_gym.pdes.stencils import complex_grid, to_complex, to_real
from tsa_gym.problem import Problem

_DENSE_POINTS = 128  # up to here, one matrix product is quicker than two sine transforms


def schrodinger(
    *,
    dt: float = 0.01,
    horizon: float = 1.0,
    grid_points: int = 24,
    control_bounds: Any = (-50.0, 50.0),
    discount: float = 0.0,
    level: int = 2,
    mass: float = 1.0,
    control_weight: float = 1e-5,
) -> Problem:
    """Excite a particle in a box: i·ψ_t = −ψ_xx/(2·mass) − u·(x − ½)·ψ, ψ complex.

    `tsa_gym/Schrodinger-v0`, on [0, 1] with ψ = 0 at both ends. The particle starts in the ground
    state φ₀, where φₖ = √2·sin((k + 1)πx). The field u should leave it in the state φ of the chosen
    `level`, with any phase. The step is Strang splitting in the sine basis, which is of second
    order and conserves ∫ψψ̄.

    The control is bilinear, and only the end of the episode says how well it went. At an even
    `level` the field cannot reach the target directly, but only by way of an odd one. Doing nothing
    is then a true local minimum, of cost 1, which a gradient method started from rest never leaves.
    At `level=1` rest is only a saddle. Higher levels, and shorter horizons, need stronger fields.

    | | |
    |---|---|
    | Action | u, with [−1, 1] mapped onto `control_bounds` |
    | Observation | Re ψ on the grid, then Im ψ, then the elapsed fraction of the horizon |
    | Reward | −dt·control_weight·u²; the last step also pays the probability of any other level |
    | End | `terminated` at the horizon |

    | Argument | Default | Meaning |
    |---|---|---|
    | `dt`, `horizon` | 0.01, 1.0 | the step, and the length of an episode |
    | `grid_points` | 24 | points inside the interval; the unknowns are twice as many |
    | `control_bounds` | (−50.0, 50.0) | (low, high) of the field |
    | `discount` | 0.0 | the discount rate |
    | `level` | 2 | the state to reach; 0 is the ground state |
    | `mass` | 1.0 | the particle's mass |
    | `control_weight` | 0.00001 | the price of control |

    `ControlEnv` describes the keywords for noise, sensors, discrete actions and rendering.
    """
    points = checks.count("grid_points", grid_points, most=MAX_UNKNOWNS // 2)
    line, dt = Grid.interval(points), checks.positive("dt", dt)
    level = checks.count("level", level, least=0, most=points - 1)
    price = checks.non_negative("control_weight", control_weight)
    ground, goal = np.sqrt(2) * np.sin(np.pi * np.outer([1, level + 1], line.x))
    energies = (np.pi * np.arange(1, points + 1)) ** 2 / (2 * checks.positive("mass", mass))
    step, adjoint = _strang_splitting(_free_flight(np.exp(-1j * dt * energies)), line.x - 0.5, dt)

    def elsewhere(states: Array) -> Array:
        """ψ less its part along the goal. Unlike 1 − overlap², its square is never negative."""
        parts = states.reshape(-1, points)
        return (parts - line.weight * np.outer(parts @ goal, goal)).reshape(states.shape)

    return Problem(
        step=step,
        running_cost=lambda y, u, t: price * u[:, 0] ** 2,
        terminal_cost=lambda y: line.weight * (elsewhere(y) ** 2).sum(axis=1),
        jacobians=Jacobians(
            step=adjoint,
            running_cost=lambda y, u, t: (np.zeros_like(y), 2 * price * u),
            terminal_cost=lambda y: 2 * line.weight * elsewhere(y),
        ),
        initial_state=to_real(ground),
        dt=dt,
        horizon=horizon,
        control_bounds=checks.bounds(control_bounds, 1),
        discount=discount,
        autonomous=True,
        grid=complex_grid(line.x, line.weight, line.modes),
        target=lambda t: to_real(goal),
    )


def _free_flight(phases: Array) -> Callable[[Array], Array]:
    """Turns each sine mode of a batch of fields by its phase."""

    def by_transforms(fields: Array) -> Array:
        return fft.idst(phases * fft.dst(fields, type=1), type=1)

    if len(phases) > _DENSE_POINTS:
        return by_transforms
    matrix = by_transforms(np.eye(len(phases)))
    return lambda fields: fields @ matrix


def _strang_splitting(fly: Callable, dipole: Array, dt: float) -> tuple[Callable, Callable]:
    """Half a step of the field, a step of free flight, and the field's other half."""
    turn = 0.5j * dt * dipole

    def step(states: Array, controls: Array, t: float) -> Array:
        kick = np.exp(controls * turn)
        return to_real(kick * fly(kick * to_complex(states)))

    def adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        # Each factor is a symmetric matrix, so the conjugate costate goes through the same step.
        kick = np.exp(controls * turn)
        kicked, late = kick * to_complex(states), kick * to_complex(costates).conj()
        early = fly(late)
        by_control = ((late * fly(kicked) + early * kicked) @ turn).real
        return to_real((kick * early).conj()), by_control[:, None]

    return step, adjoint
