"""An unstable reaction–diffusion equation, controlled at its boundary."""

from typing import Any

import numpy as np
from scipy import sparse

from tsa_gym import checks
from tsa_gym.grid import Grid
from tsa_gym.pdes.stencils import laplacian
from tsa_gym.problem import Problem


def reaction_diffusion(
    *,
    dt: float = 0.025,
    horizon: float = 1.5,
    grid_points: int = 99,
    scheme: str = "implicit_euler",
    control_bounds: Any = (-1.0, 1.0),
    discount: float = 0.0,
    actuators: int = 1,
    diffusivity: float = 0.2,
    reaction: float = 4.0,
    control_weight: float = 0.01,
) -> Problem:
    """Stabilise a rod from its end: y_t = diffusivity·y_xx + reaction·y on [0, 1], y(1) = u₁.

    `tsa_gym/ReactionDiffusion-v0`, from y₀ = 0.4 sin πx + 0.3 sin 2πx. Left alone, the first mode
    grows at the rate reaction − diffusivity·π², about 2. The problem is linear-quadratic, with
    bounds that bind: once y is too large, no admissible control brings it back.

    | | |
    |---|---|
    | Action | u₁ … uₘ, with [−1, 1] mapped onto `control_bounds` |
    | Observation | y at each grid point, then the elapsed fraction of the horizon |
    | Reward | −dt·(∫y² + control_weight·Σu²); the last step also pays ∫y² |
    | End | `terminated` at the horizon, or if the state diverges |

    | Argument | Default | Meaning |
    |---|---|---|
    | `dt`, `horizon` | 0.025, 1.5 | the step, and the length of an episode |
    | `grid_points` | 99 | unknowns inside the interval |
    | `scheme` | `implicit_euler` | or `crank_nicolson`, `exact`, `euler` |
    | `control_bounds` | (−1.0, 1.0) | (low, high) of each control |
    | `discount` | 0.0 | the discount rate |
    | `actuators` | 1 | 1 holds y(0) = 0; 2 makes y(0) = u₂ |
    | `diffusivity`, `reaction` | 0.2, 4.0 | the coefficients of the equation |
    | `control_weight` | 0.01 | the price of control |

    `ControlEnv` describes the keywords for noise, sensors, discrete actions and rendering.
    """
    grid = Grid.interval(grid_points)
    points, angle = len(grid.x), np.pi * grid.x
    diffusivity = checks.positive("diffusivity", diffusivity)
    growth = checks.number("reaction", reaction) * sparse.eye_array(points)
    # An end's value enters through the second difference at the unknown next to it.
    ends = np.zeros((points, 2))
    ends[-1, 0] = ends[0, 1] = diffusivity / grid.weight**2
    return Problem.linear_quadratic(
        A=diffusivity * laplacian(points, grid.weight) + growth,
        B=ends[:, : checks.count("actuators", actuators, most=2)],
        Q=grid.weight,
        R=checks.non_negative("control_weight", control_weight),
        Qf=grid.weight,
        initial_state=0.4 * np.sin(angle) + 0.3 * np.sin(2 * angle),
        scheme=scheme,
        dt=dt,
        horizon=horizon,
        control_bounds=control_bounds,
        discount=discount,
        grid=grid,
    )
