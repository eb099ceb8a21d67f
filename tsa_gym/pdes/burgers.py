"""The viscous Burgers equation."""

from typing import Any

import numpy as np

from tsa_gym import checks
from tsa_gym.grid import Grid
from tsa_gym.pdes.stencils import convection, gaussian_actuators, laplacian
from tsa_gym.problem import Problem


def burgers(
    *,
    dt: float = 0.02,
    horizon: float = 1.0,
    grid_points: int = 99,
    scheme: str = "semi_implicit",
    control_bounds: Any = (-2.0, 2.0),
    discount: float = 0.0,
    actuators: int = 2,
    viscosity: float = 0.02,
    control_weight: float = 0.01,
) -> Problem:
    """Calm a steepening front: y_t + y·y_x = viscosity·y_xx + Σ bⱼ(x)·uⱼ.

    `tsa_gym/Burgers-v0`, on [0, 1] with y = 0 at both ends, from y₀ = sin 2πx + 0.5 sin πx. The two
    halves run into each other and form a moving front. The differences are centred.

    | | |
    |---|---|
    | Action | u₁ … uₘ, with [−1, 1] mapped onto `control_bounds` |
    | Observation | y at each grid point, then the elapsed fraction of the horizon |
    | Reward | −dt·(∫y² + control_weight·Σu²); the last step also pays ∫y² |
    | End | `terminated` at the horizon, or if the state diverges |

    | Argument | Default | Meaning |
    |---|---|---|
    | `dt`, `horizon` | 0.02, 1.0 | the step, and the length of an episode |
    | `grid_points` | 99 | unknowns inside the interval |
    | `scheme` | `semi_implicit` | or `crank_nicolson`, `euler`, `heun`, `rk4` |
    | `control_bounds` | (−2.0, 2.0) | (low, high) of each control |
    | `discount` | 0.0 | the discount rate |
    | `actuators` | 2 | m, the number of evenly spaced Gaussian bumps bⱼ |
    | `viscosity` | 0.02 | the coefficient of y_xx |
    | `control_weight` | 0.01 | the price of control |

    `semi_implicit` and `crank_nicolson` take y·y_x explicitly, so lower dt with the viscosity.

    `ControlEnv` describes the keywords for noise, sensors, discrete actions and rendering.
    """
    grid = Grid.interval(grid_points)
    angle = np.pi * grid.x
    return Problem.semilinear(
        A=checks.non_negative("viscosity", viscosity) * laplacian(len(angle), grid.weight),
        B=gaussian_actuators(grid.x, actuators),
        **convection(grid.weight),
        Q=grid.weight,
        R=checks.non_negative("control_weight", control_weight),
        Qf=grid.weight,
        initial_state=np.sin(2 * angle) + 0.5 * np.sin(angle),
        scheme=scheme,
        dt=dt,
        horizon=horizon,
        control_bounds=control_bounds,
        discount=discount,
        grid=grid,
    )
