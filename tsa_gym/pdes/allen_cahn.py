"""The Allen–Cahn equation on an interval."""

from typing import Any

import numpy as np

from tsa_gym import checks
from tsa_gym.grid import Grid
from tsa_gym.pdes.stencils import gaussian_actuators, laplacian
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
    """Hold an unstable zero state: y_t = diffusivity·y_xx + reaction·(y − y³) + Σ bⱼ(x)·uⱼ."""
    grid = Grid.interval(grid_points)
    angle, reaction = np.pi * grid.x, checks.number("reaction", reaction)
    return Problem.semilinear(
        A=checks.non_negative("diffusivity", diffusivity) * laplacian(len(angle), grid.weight),
        B=gaussian_actuators(grid.x, actuators),
        f=lambda y: reaction * (y - y * y * y),
        f_adjoint=lambda y, costates: reaction * (1 - 3 * y * y) * costates,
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
