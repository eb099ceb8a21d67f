"""The heat equation with one distributed control."""

from typing import Any

from tsa_gym import checks
from tsa_gym.arrays import Array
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
    """Cool a rod: y_t = diffusivity·y_xx + y₀(x)·u on [0, 1], y = 0 at both ends.

    `tsa_gym/Heat-v0`. The start is y₀ = x − x², and the differences are centred. The problem is
    linear-quadratic and the default bounds never bind, so LQR solves it exactly.

    | | |
    |---|---|
    | Action | u, with [−1, 1] mapped onto `control_bounds` |
    | Observation | y at each grid point, then the elapsed fraction of the horizon |
    | Reward | −dt·(∫y² + control_weight·u²); the last step also pays ∫y² |
    | End | `terminated` at the horizon, or if the state diverges |

    | Argument | Default | Meaning |
    |---|---|---|
    | `dt`, `horizon` | 0.05, 1.0 | the step, and the length of an episode |
    | `grid_points` | 99 | unknowns inside the interval |
    | `scheme` | `implicit_euler` | or `crank_nicolson`, `exact`, `euler` |
    | `control_bounds` | (−1.0, 0.0) | (low, high) of each control |
    | `discount` | 0.0 | the discount rate |
    | `diffusivity` | 0.15 | the coefficient of y_xx |
    | `control_weight` | 0.01 | the price of control |
    | `min_temperature` | None | keep y above this: a number, an array or a function of x |

    The ends are held at zero, so a uniform positive `min_temperature` binds next to them, and must
    be small: 0.001 binds on the default grid. A profile means the same on any grid, and
    `min_temperature=lambda x: 0.04 * np.sin(np.pi * x)` binds too.

    `ControlEnv` describes the keywords for noise, sensors, discrete actions and rendering.
    """
    grid = Grid.interval(grid_points)
    shape = grid.x - grid.x**2
    floor = None if min_temperature is None else _profile(min_temperature, grid.x)
    return Problem.linear_quadratic(
        A=checks.non_negative("diffusivity", diffusivity) * laplacian(len(shape), grid.weight),
        B=shape,
        Q=grid.weight,
        R=checks.non_negative("control_weight", control_weight),
        Qf=grid.weight,
        initial_state=shape,
        constraint=None if floor is None else lambda y, t: floor - y,
        autonomous=True,
        scheme=scheme,
        dt=dt,
        horizon=horizon,
        control_bounds=control_bounds,
        discount=discount,
        grid=grid,
    )


def _profile(floor: Any, x: Array) -> Array:
    values = checks.vector("min_temperature", floor(x.copy()) if callable(floor) else floor)
    return values if values.size == 1 else checks.vector("min_temperature", values, len(x))
