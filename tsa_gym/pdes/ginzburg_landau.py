"""The complex Ginzburg–Landau equation, the standard model of an unstable open flow."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from tsa_gym import checks
from tsa_gym.arrays import Array, Matrix
from tsa_gym.limits import MAX_INPUTS, MAX_UNKNOWNS
from tsa_gym.pdes.stencils import complex_grid, real_operator, to_complex, to_real
from tsa_gym.problem import Problem

_HALF_LENGTH = 25.0
_CONVECTION, _DIFFUSION = 2 + 0.4j, 1 - 1j
_WIDTH = 0.4  # the standard deviation of an actuator's or a sensor's Gaussian


def ginzburg_landau(
    *,
    dt: float = 0.5,
    horizon: float = 40.0,
    grid_points: int = 99,
    scheme: str = "crank_nicolson",
    control_bounds: Any = (-3.0, 3.0),
    discount: float = 0.0,
    actuator_positions: Any = (-1.0,),
    growth: float = 0.41,
    cubic: float = 0.0,
    control_weight: float = 0.02,
) -> Problem:
    """Damp waves in a flow: q_t = −νq_x + γq_xx + μ(x)q − cubic·|q|²q + Σ bⱼ(x)·uⱼ, q complex.

    `tsa_gym/GinzburgLandau-v0`, on [−25, 25] with q = 0 at both ends and differences of fourth
    order. The coefficients are ν = 2 + 0.4i, γ = 1 − i and μ = growth − 0.04 − 0.005x². A wave
    packet starts upstream, at x = −7, and grows as it passes through the middle. Each actuator bⱼ
    is a Gaussian of width 0.4 with a complex amplitude uⱼ, so it takes two real controls.

    Unless you pass other values, the environment has `process_noise=0.01`, `sensor_noise=0.01` and
    one sensor: a Gaussian average of q around x = 1, which gives a real and an imaginary reading.
    `sensors=None` shows the whole state.

    The leading eigenvalue is growth − 0.3977 − 0.6478i. The default is therefore just unstable,
    and at `growth=0.38` the flow is stable but still amplifies what comes from upstream. With
    `cubic=0` the problem is linear-quadratic and the default bounds do not bind, so LQG is optimal;
    bounds of ±0.2 do bind. With `cubic=1` the free flow settles on a limit cycle, like a wake.

    | | |
    |---|---|
    | Action | Re u₁ … Re uₘ, Im u₁ … Im uₘ, with [−1, 1] mapped onto `control_bounds` |
    | State | Re q on the grid, then Im q |
    | Observation | the readings, the last control, then the elapsed fraction of the horizon |
    | Reward | −dt·(∫qq̄ + control_weight·Σuū); the last step also pays ∫qq̄ |
    | End | `terminated` at the horizon, or if the state diverges |

    | Argument | Default | Meaning |
    |---|---|---|
    | `dt`, `horizon` | 0.5, 40.0 | the step, and the length of an episode |
    | `grid_points` | 99 | points inside the interval; the unknowns are twice as many |
    | `scheme` | `crank_nicolson` | or `exact`, `implicit_euler`, `euler`; see `cubic` |
    | `control_bounds` | (−3.0, 3.0) | (low, high) of each control |
    | `discount` | 0.0 | the discount rate |
    | `actuator_positions` | (−1.0,) | the centre of each actuator |
    | `growth` | 0.41 | μ₀, which plays the part of the Reynolds number |
    | `cubic` | 0.0 | above 0, the other schemes are `semi_implicit`, `euler`, `heun`, `rk4` |
    | `control_weight` | 0.02 | the price of control |

    `ControlEnv` describes the keywords for noise, sensors, discrete actions and rendering.
    """
    points = checks.count("grid_points", grid_points, least=3, most=MAX_UNKNOWNS // 2)
    dx = 2 * _HALF_LENGTH / (points + 1)
    x = dx * np.arange(1, points + 1) - _HALF_LENGTH
    packets = np.exp(-(((x - np.arange(-10, 11, 5)[:, None]) / 3) ** 2))
    bumps = _gaussians(x, _read_positions(actuator_positions)).T
    arguments: dict[str, Any] = {
        "A": real_operator(_linear_part(x, dx, checks.number("growth", growth))),
        "B": linalg.block_diag(bumps, bumps),
        "Q": dx,
        "R": checks.non_negative("control_weight", control_weight),
        "Qf": dx,
        "initial_state": to_real(0.1 * np.exp(-(((x + 7) / 3) ** 2) - 0.2j * (x + 7))),
        "scheme": scheme,
        "dt": dt,
        "horizon": horizon,
        "control_bounds": control_bounds,
        "discount": discount,
        "grid": complex_grid(x, dx, packets),
    }
    if checks.non_negative("cubic", cubic) == 0:
        return Problem.linear_quadratic(**arguments)
    return Problem.semilinear(**arguments, **_saturation(cubic))


def environment_defaults(problem: Problem) -> dict[str, Any]:
    """One noisy sensor just downstream of the actuator, and disturbances for it to detect."""
    assert problem.grid is not None
    weights = _gaussians(problem.grid.x, np.ones(1))
    sensor = np.kron(np.eye(2), weights / weights.sum())
    return {"sensors": sensor, "sensor_noise": 0.01, "process_noise": 0.01}


def _linear_part(x: Array, dx: float, growth: float) -> Matrix:
    """Second-order differences would miss the eigenvalue by more than its distance from zero."""
    first = np.array([1, -8, 0, 8, -1]) / (12 * dx)
    second = np.array([-1, 16, -30, 16, -1]) / (12 * dx**2)
    stencil = _DIFFUSION * second - _CONVECTION * first
    moving = sparse.diags_array(list(stencil), offsets=range(-2, 3), shape=(len(x), len(x)))
    return sparse.csr_array(moving + sparse.diags_array(growth - 0.04 - 0.005 * x**2))


def _saturation(cubic: float) -> dict[str, Any]:
    """`f` and `f_adjoint` for −cubic·|q|²q."""

    def f(states: Array) -> Array:
        q = to_complex(states)
        return to_real(-cubic * q * q.conj() * q)

    def f_adjoint(states: Array, costates: Array) -> Array:
        q, p = to_complex(states), to_complex(costates)
        return to_real(-cubic * q * (2 * q.conj() * p + q * p.conj()))

    return {"f": f, "f_adjoint": f_adjoint}


def _gaussians(x: Array, centres: Array) -> Array:
    return np.exp(-(((x - centres[:, None]) / _WIDTH) ** 2) / 2)


def _read_positions(positions: Any) -> Array:
    centres = checks.vector("actuator_positions", positions)
    checks.count("The number of actuator_positions", len(centres), most=MAX_INPUTS // 2)
    if np.abs(centres).max() >= _HALF_LENGTH:
        raise ValueError(f"actuator_positions must lie between −25 and 25, got {positions!r:.60}.")
    return centres
