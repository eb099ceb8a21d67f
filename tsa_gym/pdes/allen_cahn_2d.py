"""The Allen–Cahn equation on a square."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.grid import Grid
from tsa_gym.limits import MAX_INPUTS
from tsa_gym.pdes.stencils import bistable_reaction, gaussian_actuators, laplacian
from tsa_gym.problem import Problem


def allen_cahn_2d(
    *,
    dt: float = 0.05,
    horizon: float = 2.0,
    grid_points: int = 50,
    scheme: str = "semi_implicit",
    control_bounds: Any = (-3.0, 3.0),
    discount: float = 0.0,
    actuators: int = 4,
    diffusivity: float = 0.02,
    reaction: float = 3.0,
    control_weight: float = 0.01,
) -> Problem:
    """Hold an unstable zero state: y_t = diffusivity·Δy + reaction·(y − y³) + Σ bⱼ(x)·uⱼ.

    `tsa_gym/AllenCahn2D-v0`, on the unit square with y = 0 on its edges and the five-point
    Laplacian. The start is a lopsided mix of five sine modes. Left alone, y settles near ±1.

    | | |
    |---|---|
    | Action | u₁ … uₘ, with [−1, 1] mapped onto `control_bounds` |
    | Observation | y on the grid, flattened in C order, then the elapsed fraction of the horizon |
    | Reward | −dt·(∫y² + control_weight·Σu²); the last step also pays ∫y² |
    | End | `terminated` at the horizon, or if the state diverges |

    | Argument | Default | Meaning |
    |---|---|---|
    | `dt`, `horizon` | 0.05, 2.0 | the step, and the length of an episode |
    | `grid_points` | 50 | points along each side; the unknowns are its square |
    | `scheme` | `semi_implicit` | or `crank_nicolson`, `euler`, `heun`, `rk4` |
    | `control_bounds` | (−3.0, 3.0) | (low, high) of each control |
    | `discount` | 0.0 | the discount rate |
    | `actuators` | 4 | m, the number of Gaussian bumps bⱼ, laid out in about √m rows |
    | `diffusivity`, `reaction` | 0.02, 3.0 | the coefficients of the equation |
    | `control_weight` | 0.01 | the price of control |

    `ControlEnv` describes the keywords for noise, sensors, discrete actions and rendering.
    """
    grid = Grid.square(grid_points)
    second = laplacian(len(grid.x), math.sqrt(grid.weight))
    first_modes = np.sin(np.pi * np.outer([1, 2, 3], grid.x))
    amplitudes = np.array([[0.8, 0.3, 0.0], [-0.4, 0.5, 0.0], [0.3, 0.0, 0.0]])
    return Problem.semilinear(
        A=checks.non_negative("diffusivity", diffusivity) * sparse.kronsum(second, second),
        B=_actuators_in_rows(grid.x, checks.count("actuators", actuators, most=MAX_INPUTS)),
        **bistable_reaction(reaction),
        Q=grid.weight,
        R=checks.non_negative("control_weight", control_weight),
        Qf=grid.weight,
        initial_state=(first_modes.T @ amplitudes @ first_modes).ravel(),
        scheme=scheme,
        dt=dt,
        horizon=horizon,
        control_bounds=control_bounds,
        discount=discount,
        grid=grid,
    )


def _actuators_in_rows(x: Array, actuators: int) -> Array:
    """(d, m): bumps in about √m rows along the first axis, each row evenly filled."""
    rows = np.array_split(np.arange(actuators), round(math.sqrt(actuators)))
    across = gaussian_actuators(x, len(rows))
    return np.hstack(
        [np.kron(across[:, [i]], gaussian_actuators(x, len(row))) for i, row in enumerate(rows)]
    )
