"""The Allen–Cahn equation on an interval."""

from typing import Any

import numpy as np

from tsa_gym import checks
from tsa_gym.grid import Grid
from tsa_gym.pdes.stencils import bistable_reaction, gaussian_actuators, laplacian
from tsa_gym.problem import Problem


def allen_cahn(
    *,
    dt: float = 0.05,
    horizon: float = 2.0,
    grid_points: int = 63,
    scheme: str = "semi_implicit",
    control_bounds: Any = (-3.0, 3.0),
    discount: float = 0.0,
    actuators: int = 4,
    diffusivity: float = 0.02,
    reaction: float = 3.0,
    control_weight: float = 0.01,
) -> Problem:
    """Hold an unstable zero state: y_t = diffusivity·y_xx + reaction·(y − y³) + Σ bⱼ(x)·uⱼ.

    `tsa_gym/AllenCahn-v0`, on [0, 1] with y = 0 at both ends, from y₀ = 0.8 sin πx − 0.4 sin 2πx +
    0.5 sin 3πx. Left alone, y settles near ±1.

    | | |
    |---|---|
    | Action | u₁ … uₘ, with [−1, 1] mapped onto `control_bounds` |
    | Observation | y at each grid point, then the elapsed fraction of the horizon |
    | Reward | −dt·(∫y² + control_weight·Σu²); the last step also pays ∫y² |
    | End | `terminated` at the horizon, or if the state diverges |

    | Argument | Default | Meaning |
    |---|---|---|
    | `dt`, `horizon` | 0.05, 2.0 | the step, and the length of an episode |
    | `grid_points` | 63 | unknowns inside the interval |
    | `scheme` | `semi_implicit` | or `crank_nicolson`, `euler`, `heun`, `rk4` |
    | `control_bounds` | (−3.0, 3.0) | (low, high) of each control |
    | `discount` | 0.0 | the discount rate |
    | `actuators` | 4 | m, the number of evenly spaced Gaussian bumps bⱼ |
    | `diffusivity`, `reaction` | 0.02, 3.0 | the coefficients of the equation |
    | `control_weight` | 0.01 | the price of control |

    `ControlEnv` describes the keywords for noise, sensors, discrete actions and rendering.
    """
    grid = Grid.interval(grid_points)
    angle = np.pi * grid.x
    return Problem.semilinear(
        A=checks.non_negative("diffusivity", diffusivity) * laplacian(len(angle), grid.weight),
        B=gaussian_actuators(grid.x, actuators),
        **bistable_reaction(reaction),
        Q=grid.weight,
        R=checks.non_negative("control_weight", control_weight),
        Qf=grid.weight,
        initial_state=0.8 * np.sin(angle) - 0.4 * np.sin(2 * angle) + 0.5 * np.sin(3 * angle),
        scheme=scheme,
        dt=dt,
        horizon=horizon,
        control_bounds=control_bounds,
        discount=discount,
        grid=grid,
    )
