"""A heated rod in a fluctuating draught, with a steep charge for overheating."""

from typing import Any

import numpy as np
from scipy import sparse

from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.derivatives import Jacobians
from tsa_gym.pdes.stencils import gaussian_actuators, insulated_interval
from tsa_gym.problem import Problem
from tsa_gym.schemes.linear import linear_scheme
from tsa_gym.schemes.rounding import warn_of_rounding


def hot_rod(
    *,
    dt: float = 0.05,
    horizon: float = 2.0,
    grid_points: int = 32,
    scheme: str = "implicit_euler",
    control_bounds: Any = (0.0, 4.0),
    discount: float = 0.0,
    actuators: int = 2,
    diffusivity: float = 0.1,
    cooling: float = 1.0,
    setpoint: float = 1.0,
    limit: float = 1.05,
    overheat_weight: float = 200.0,
    control_weight: float = 0.001,
) -> Problem:
    """Keep a rod hot but not overheated: y_t = diffusivity·y_xx − cooling·y + Σ bⱼ(x)·uⱼ.

    `tsa_gym/HotRod-v0`, on [0, 1] with insulated ends, from y₀ = 0.8 + 0.1 cos πx. The rod should
    stay at `setpoint`, and any part of it above `limit` is charged steeply. The environment has
    `process_noise=0.2` unless you pass another value.

    The problem is convex, and easy without noise. With noise, a controller that aims at the
    setpoint overheats often, and the best policy runs cooler. The gain from doing so grows with
    `overheat_weight` and the noise, and vanishes once `limit` is about 0.2 above `setpoint`.

    | | |
    |---|---|
    | Action | the heaters' powers u₁ … uₘ, with [−1, 1] mapped onto `control_bounds` |
    | Observation | y in each cell, then the elapsed fraction of the horizon |
    | Reward | −dt·(H + control_weight·Σu²); the last step also pays dt·H |
    | H | ∫(y − setpoint)² + overheat_weight·∫max(y − limit, 0)² |
    | End | `terminated` at the horizon, or if the state diverges |

    | Argument | Default | Meaning |
    |---|---|---|
    | `dt`, `horizon` | 0.05, 2.0 | the step, and the length of an episode |
    | `grid_points` | 32 | cells of equal width |
    | `scheme` | `implicit_euler` | or `crank_nicolson`, `euler` |
    | `control_bounds` | (0.0, 4.0) | (low, high) of each control; a heater cannot cool |
    | `discount` | 0.0 | the discount rate |
    | `actuators` | 2 | m, the number of evenly spaced Gaussian heaters bⱼ |
    | `diffusivity`, `cooling` | 0.1, 1.0 | the coefficients of the equation |
    | `setpoint`, `limit` | 1.0, 1.05 | the temperature wanted, and where overheating begins |
    | `overheat_weight` | 200.0 | the price of overheating |
    | `control_weight` | 0.001 | the price of control |

    `ControlEnv` describes the keywords for noise, sensors, discrete actions and rendering.
    """
    grid, second = insulated_interval(grid_points)
    dx, dt = grid.weight, checks.positive("dt", dt)
    setpoint, limit = checks.number("setpoint", setpoint), checks.number("limit", limit)
    steepness = checks.non_negative("overheat_weight", overheat_weight)
    price = checks.non_negative("control_weight", control_weight)
    losses = checks.non_negative("cooling", cooling) * sparse.eye_array(grid.size)
    A = sparse.csr_array(checks.non_negative("diffusivity", diffusivity) * second - losses)
    B = gaussian_actuators(grid.x, actuators)
    checks.choice("scheme", scheme, ["implicit_euler", "crank_nicolson", "euler"])
    stepper = linear_scheme(scheme, A, B, dt)
    assert stepper.adjoint is not None
    warn_of_rounding(A, None, grid, checks.positive("horizon", horizon))

    def charge(y: Array) -> Array:
        return dx * ((y - setpoint) ** 2 + steepness * np.maximum(y - limit, 0.0) ** 2).sum(axis=1)

    def charge_gradient(y: Array) -> Array:
        return 2 * dx * (y - setpoint + steepness * np.maximum(y - limit, 0.0))

    return Problem(
        step=stepper,
        running_cost=lambda y, u, t: charge(y) + price * (u * u).sum(axis=1),
        terminal_cost=lambda y: dt * charge(y),
        jacobians=Jacobians(
            step=stepper.adjoint,
            running_cost=lambda y, u, t: (charge_gradient(y), 2 * price * u),
            terminal_cost=lambda y: dt * charge_gradient(y),
        ),
        initial_state=0.8 + 0.1 * np.cos(np.pi * grid.x),
        dt=dt,
        horizon=horizon,
        control_bounds=checks.bounds(control_bounds, B.shape[1]),
        discount=discount,
        autonomous=True,
        grid=grid,
        target=lambda t: np.full(grid.size, setpoint),
    )


def environment_defaults(problem: Problem) -> dict[str, Any]:
    """The draught is part of the task."""
    return {"process_noise": 0.2}
