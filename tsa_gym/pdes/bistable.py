"""A bistable medium that is to be flipped from one stable state to the other."""

from typing import Any

import numpy as np

from tsa_gym import checks
from tsa_gym.pdes.stencils import gaussian_actuators, insulated_interval
from tsa_gym.problem import Problem


def bistable(
    *,
    dt: float = 0.1,
    horizon: float = 5.0,
    grid_points: int = 48,
    scheme: str = "semi_implicit",
    control_bounds: Any = (-2.0, 2.0),
    discount: float = 0.0,
    actuators: int = 2,
    diffusivity: float = 0.02,
    reaction: float = 10.0,
    threshold: float = 0.6,
    control_weight: float = 1.0,
) -> Problem:
    """Flip a medium from 1 to 0: y_t = diffusivity·y_xx + reaction·y(1 − y)(y − θ) + Σ bⱼ(x)·uⱼ.

    `tsa_gym/Bistable-v0`, Nagumo's equation on [0, 1] with no flux through the ends; θ is
    `threshold`. Both y = 1, the start, and y = 0, the goal, are stable. Think of a pest that dies
    out only where its density falls below θ. Above θ = 0.5 a cleared patch spreads by itself, if it
    is large enough.

    The cost has true local minima. A gentle push that leaves the medium near 1 costs 5.90, and is
    where a gradient method started from rest ends. A hard push that flips it costs 2.88. At
    `control_weight=2` the flip gains less and is harder to find, and pushing with one actuator
    alone is a further minimum. At `control_weight=0.25` a gradient method finds the flip too.

    | | |
    |---|---|
    | Action | u₁ … uₘ, with [−1, 1] mapped onto `control_bounds` |
    | Observation | y in each cell, then the elapsed fraction of the horizon |
    | Reward | −dt·(∫y² + control_weight·Σu²); the last step also pays ∫y² |
    | End | `terminated` at the horizon, or if the state diverges |

    | Argument | Default | Meaning |
    |---|---|---|
    | `dt`, `horizon` | 0.1, 5.0 | the step, and the length of an episode |
    | `grid_points` | 48 | cells of equal width |
    | `scheme` | `semi_implicit` | or `crank_nicolson`, `euler`, `heun`, `rk4` |
    | `control_bounds` | (−2.0, 2.0) | (low, high) of each control |
    | `discount` | 0.0 | the discount rate |
    | `actuators` | 2 | m, the number of evenly spaced Gaussian bumps bⱼ |
    | `diffusivity`, `reaction` | 0.02, 10.0 | the coefficients of the equation |
    | `threshold` | 0.6 | θ, the unstable state between the two stable ones |
    | `control_weight` | 1.0 | the price of control |

    `ControlEnv` describes the keywords for noise, sensors, discrete actions and rendering.
    """
    grid, second = insulated_interval(grid_points)
    rate, theta = checks.number("reaction", reaction), checks.number("threshold", threshold)
    return Problem.semilinear(
        A=checks.non_negative("diffusivity", diffusivity) * second,
        B=gaussian_actuators(grid.x, actuators),
        f=lambda y: rate * y * (1 - y) * (y - theta),
        f_adjoint=lambda y, costates: rate * ((2 + 2 * theta - 3 * y) * y - theta) * costates,
        Q=grid.weight,
        R=checks.non_negative("control_weight", control_weight),
        Qf=grid.weight,
        initial_state=np.ones(grid.size),
        scheme=scheme,
        dt=dt,
        horizon=horizon,
        control_bounds=control_bounds,
        discount=discount,
        grid=grid,
    )
