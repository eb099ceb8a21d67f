"""The wave equation, as a first-order system in displacement and velocity."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from tsa_gym import checks
from tsa_gym.grid import Grid
from tsa_gym.limits import MAX_UNKNOWNS
from tsa_gym.pdes.stencils import gaussian_actuators, laplacian
from tsa_gym.problem import Problem


def wave(
    *,
    dt: float = 0.025,
    horizon: float = 2.0,
    grid_points: int = 49,
    scheme: str = "crank_nicolson",
    control_bounds: Any = (-1.0, 1.0),
    discount: float = 0.0,
    actuators: int = 2,
    speed: float = 1.0,
    damping: float = 0.0,
    control_weight: float = 0.01,
) -> Problem:
    """Still a plucked string: y_tt = speed²·y_xx − damping·y_t + Σ bⱼ(x)·uⱼ.

    `tsa_gym/Wave-v0`, on [0, 1] with y = 0 at both ends. The string starts at rest, with a bump
    near x = 0.3. The cost is E = ∫(y_t² + speed²·y_x²), twice its energy, which the default scheme
    conserves when there is no force or damping. The problem is linear-quadratic, with bounds that
    bind.

    | | |
    |---|---|
    | Action | u₁ … uₘ, with [−1, 1] mapped onto `control_bounds` |
    | Observation | y on the grid, then y_t, then the elapsed fraction of the horizon |
    | Reward | −dt·(E + control_weight·Σu²); the last step also pays E |
    | End | `terminated` at the horizon, or if the state diverges |

    | Argument | Default | Meaning |
    |---|---|---|
    | `dt`, `horizon` | 0.025, 2.0 | the step, and the length of an episode |
    | `grid_points` | 49 | points inside the interval; the unknowns are twice as many |
    | `scheme` | `crank_nicolson` | or `exact`, `implicit_euler`, `euler` |
    | `control_bounds` | (−1.0, 1.0) | (low, high) of each control |
    | `discount` | 0.0 | the discount rate |
    | `actuators` | 2 | m, the number of evenly spaced Gaussian bumps bⱼ |
    | `speed`, `damping` | 1.0, 0.0 | the coefficients of the equation |
    | `control_weight` | 0.01 | the price of control |

    `ControlEnv` describes the keywords for noise, sensors, discrete actions and rendering.
    """
    points = checks.count("grid_points", grid_points, most=MAX_UNKNOWNS // 2)
    line, identity = Grid.interval(points), sparse.eye_array(points)
    # A displacement mode is divided by kπ, to carry the energy of its velocity mode at speed 1.
    displacements = line.modes / (np.pi * np.arange(1, len(line.modes) + 1)[:, None])
    modes = linalg.block_diag(displacements, line.modes)
    grid = Grid(line.axes, line.weight, modes, fields=("displacement", "velocity"))
    tension = checks.positive("speed", speed) ** 2 * laplacian(points, grid.weight)
    friction = checks.non_negative("damping", damping) * identity
    energy = grid.weight * sparse.block_diag([-tension, identity])
    forces = gaussian_actuators(grid.x, actuators)
    pluck = 0.3 * np.sin(np.pi * grid.x) * np.exp(-(((grid.x - 0.3) / 0.25) ** 2))
    return Problem.linear_quadratic(
        A=sparse.block_array([[None, identity], [tension, -friction]]),
        B=np.vstack([np.zeros_like(forces), forces]),
        Q=energy,
        R=checks.non_negative("control_weight", control_weight),
        Qf=energy,
        initial_state=np.concatenate([pluck, np.zeros(points)]),
        scheme=scheme,
        dt=dt,
        horizon=horizon,
        control_bounds=control_bounds,
        discount=discount,
        grid=grid,
    )
