"""The Kuramoto–Sivashinsky equation on a periodic interval."""

from typing import Any

import numpy as np

from tsa_gym import checks
from tsa_gym.grid import Grid
from tsa_gym.pdes.stencils import convection, gaussian_actuators, laplacian
from tsa_gym.problem import Problem


def kuramoto_sivashinsky(
    *,
    dt: float = 0.4,
    horizon: float = 24.0,
    grid_points: int = 64,
    scheme: str = "crank_nicolson",
    control_bounds: Any = (-0.3, 0.3),
    discount: float = 0.0,
    actuators: int = 4,
    length: float = 22.0,
    hyperviscosity: float = 1.0,
    control_weight: float = 0.1,
) -> Problem:
    """Quell chaos: y_t + y·y_x + y_xx + hyperviscosity·y_xxxx = Σ bⱼ(x)·uⱼ, periodic in x.

    `tsa_gym/KuramotoSivashinsky-v0`. With θ = 2πx/length the start is y₀ = 0.5 cos θ + sin(2θ + 1)
    + cos 3θ. At the default length three wavenumbers are unstable, the free motion is chaotic with
    a Lyapunov time of about 22, and the cost has several local minima.

    | | |
    |---|---|
    | Action | u₁ … uₘ, with [−1, 1] mapped onto `control_bounds` |
    | Observation | y at each grid point, then the elapsed fraction of the horizon |
    | Reward | −dt·(∫y² + control_weight·Σu²); the last step also pays ∫y² |
    | End | `terminated` at the horizon, or if the state diverges |

    | Argument | Default | Meaning |
    |---|---|---|
    | `dt`, `horizon` | 0.4, 24.0 | the step, and the length of an episode |
    | `grid_points` | 64 | unknowns, at x = 0, dx, … |
    | `scheme` | `crank_nicolson` | or `semi_implicit`, `euler`, `heun`, `rk4` |
    | `control_bounds` | (−0.3, 0.3) | (low, high) of each control |
    | `discount` | 0.0 | the discount rate |
    | `actuators` | 4 | m, the number of Gaussian bumps bⱼ, each less its mean |
    | `length` | 22.0 | the period |
    | `hyperviscosity` | 1.0 | the coefficient of y_xxxx |
    | `control_weight` | 0.1 | the price of control |

    `ControlEnv` describes the keywords for noise, sensors, discrete actions and rendering.
    """
    length = checks.positive("length", length)
    grid = Grid.periodic(grid_points, length)
    angle = 2 * np.pi * grid.x / length
    second = laplacian(len(angle), grid.weight, periodic=True)
    bumps = sum(gaussian_actuators(grid.x + k * length, actuators, length) for k in (-1, 0, 1))
    return Problem.semilinear(
        A=-second - checks.positive("hyperviscosity", hyperviscosity) * (second @ second),
        # Nothing damps the mean of y, so an actuator that fed it would make the pattern race.
        B=bumps - np.mean(bumps, axis=0),
        **convection(grid.weight, periodic=True),
        Q=grid.weight,
        R=checks.non_negative("control_weight", control_weight),
        Qf=grid.weight,
        initial_state=0.5 * np.cos(angle) + np.sin(2 * angle + 1) + np.cos(3 * angle),
        scheme=scheme,
        dt=dt,
        horizon=horizon,
        control_bounds=control_bounds,
        discount=discount,
        grid=grid,
    )
