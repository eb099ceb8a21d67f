"""The heat equation with one distributed control."""

from typing import Any

from tsa_gym import checks
from tsa_gym.grid import Grid
from tsa_gym.pdes.stencils import laplacian
from tsa_gym.problem import Problem


def heat(
    *,
    dt: float = 0.05,
    horizon: float = 1.0,
    grid_points: int = 99,
    scheme: str = "implicit_euler",
    control_bounds: Any = (-1.0, 0.0),
    discount: float = 0.0,
    diffusivity: float = 0.15,
    control_weight: float = 0.01,
    min_temperature: Any = None,
) -> Problem:
    """Cool a rod: y_t = diffusivity·y_xx + y₀(x)·u on [0, 1], y = 0 at both ends, y₀ = x − x²."""
    grid = Grid.interval(grid_points)
    shape = grid.x - grid.x**2
    floor = None if min_temperature is None else checks.number("min_temperature", min_temperature)
    return Problem.linear_quadratic(
        A=checks.non_negative("diffusivity", diffusivity) * laplacian(len(shape), grid.weight),
        B=shape,
        Q=grid.weight,
        R=checks.non_negative("control_weight", control_weight),
        Qf=grid.weight,
        initial_state=shape,
        constraint=None if floor is None else lambda y, t: 4 * floor * shape - y,
        autonomous=True,
        scheme=scheme,
        dt=dt,
        horizon=horizon,
        control_bounds=control_bounds,
        discount=discount,
        grid=grid,
    )
