"""The Van der Pol oscillator: two unknowns, so that a tree can be drawn."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.problem import Problem


def van_der_pol(
    *,
    dt: float = 0.1,
    horizon: float = 5.0,
    scheme: str = "rk4",
    control_bounds: Any = (-1.0, 1.0),
    discount: float = 0.0,
    damping: float = 1.0,
    control_weight: float = 0.1,
    obstacle: Any = None,
) -> Problem:
    """Bring an oscillator to rest: ẍ = damping·(1 − x²)·ẋ − x + u, from (x, ẋ) = (2, 0).

    `tsa_gym/VanDerPol-v0`. The origin is unstable, and the start is close to the limit cycle. There
    is no grid, so noise is independent in the two entries.

    | | |
    |---|---|
    | Action | u, with [−1, 1] mapped onto `control_bounds` |
    | Observation | x and ẋ, then the elapsed fraction of the horizon |
    | Reward | −dt·(x² + ẋ² + control_weight·u²); the last step also pays x² + ẋ² |
    | End | `terminated` at the horizon, or if the state diverges |

    | Argument | Default | Meaning |
    |---|---|---|
    | `dt`, `horizon` | 0.1, 5.0 | the step, and the length of an episode |
    | `scheme` | `rk4` | or `euler`, `heun`, `semi_implicit`, `crank_nicolson` |
    | `control_bounds` | (−1.0, 1.0) | (low, high) of each control |
    | `discount` | 0.0 | the discount rate |
    | `damping` | 1.0 | the strength of the nonlinear term |
    | `control_weight` | 0.1 | the price of control |
    | `obstacle` | None | (x, ẋ, radius): a disc that the state must stay out of |

    `obstacle=(1.0, -0.6, 0.2)` lies across the path that is best without it. The constraint holds
    at the steps, not between them.

    `ControlEnv` describes the keywords for noise, sensors, discrete actions and rendering.
    """
    damping = checks.number("damping", damping)

    def f(y: Array) -> Array:
        drag = np.zeros_like(y)
        drag[:, 1] = -damping * y[:, 0] ** 2 * y[:, 1]
        return drag

    def f_adjoint(y: Array, costates: Array) -> Array:
        return -damping * costates[:, 1:] * y[:, :1] * y[:, ::-1] * [2.0, 1.0]

    return Problem.semilinear(
        A=[[0.0, 1.0], [-1.0, damping]],
        B=[0.0, 1.0],
        f=f,
        f_adjoint=f_adjoint,
        Q=1.0,
        R=checks.non_negative("control_weight", control_weight),
        Qf=1.0,
        initial_state=[2.0, 0.0],
        constraint=None if obstacle is None else _outside_disc(obstacle),
        autonomous=True,
        scheme=scheme,
        dt=dt,
        horizon=horizon,
        control_bounds=control_bounds,
        discount=discount,
    )


def _outside_disc(obstacle: Any) -> Callable[[Array, float], Array]:
    """How deep each state lies in the disc."""
    disc = checks.vector("obstacle=(x, y, radius)", obstacle, 3)
    radius = checks.positive("The obstacle's radius", disc[2])
    return lambda y, t: radius - np.hypot(y[:, 0] - disc[0], y[:, 1] - disc[1])
