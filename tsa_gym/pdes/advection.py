"""Advection with a bilinear control."""

from typing import Any

import numpy as np
from scipy.linalg import blas

from tsa_gym import checks
from tsa_gym.arrays import Array, Gradients
from tsa_gym.derivatives import Jacobians
from tsa_gym.grid import Grid
from tsa_gym.problem import Problem
from tsa_gym.schemes.explicit import EXPLICIT_SCHEMES
from tsa_gym.schemes.stepper import Stepper


def advection(
    *,
    dt: float = 0.025,
    horizon: float = 1.0,
    grid_points: int = 300,
    scheme: str = "implicit_euler",
    control_bounds: Any = (0.0, 1.0),
    discount: float = 0.0,
    speed: float = 1.5,
) -> Problem:
    """Keep a travelling pulse's height: y_t + speed·y_x = y·u on [0, 3], with no inflow.

    `tsa_gym/Advection-v0`. The start y₀ is sin πx on [0, 1] and 0 elsewhere. Upwind differences
    flatten the pulse, and the control makes up for it. The control is bilinear and free of charge,
    and the cost depends on time.

    | | |
    |---|---|
    | Action | u, with [−1, 1] mapped onto `control_bounds` |
    | Observation | y at each grid point, then the elapsed fraction of the horizon |
    | Reward | −dt·∫(y − y₀(x − speed·t))²; the last step also pays that integral |
    | End | `terminated` at the horizon, or if the state diverges |

    | Argument | Default | Meaning |
    |---|---|---|
    | `dt`, `horizon` | 0.025, 1.0 | the step, and the length of an episode |
    | `grid_points` | 300 | unknowns, at x = dx … 3 |
    | `scheme` | `implicit_euler` | or `crank_nicolson`, `euler`, `heun`, `rk4` |
    | `control_bounds` | (0.0, 1.0) | (low, high) of each control |
    | `discount` | 0.0 | the discount rate |
    | `speed` | 1.5 | the speed of the flow, to the right |

    `ControlEnv` describes the keywords for noise, sensors, discrete actions and rendering.
    """
    grid = Grid.interval(grid_points, 3.0, right_end=True)
    dx, speed = grid.weight, checks.non_negative("speed", speed)

    def target(t: float) -> Array:
        x = grid.x - speed * t
        return np.where((x >= 0) & (x <= 1), np.sin(np.pi * x), 0.0)

    def mismatch(states: Array, t: float) -> Array:
        error = states - target(t)
        return dx * np.einsum("ij,ij->i", error, error)

    stepper = _upwind(scheme, speed / dx, checks.positive("dt", dt))
    assert stepper.adjoint is not None
    return Problem(
        step=stepper,
        running_cost=lambda y, u, t: mismatch(y, t),
        terminal_cost=lambda y: mismatch(y, horizon),
        jacobians=Jacobians(
            step=stepper.adjoint,
            running_cost=lambda y, u, t: (2 * dx * (y - target(t)), np.zeros_like(u)),
            terminal_cost=lambda y: 2 * dx * (y - target(horizon)),
        ),
        initial_state=target(0.0),
        dt=dt,
        horizon=horizon,
        control_bounds=checks.bounds(control_bounds, 1),
        discount=discount,
        grid=grid,
        target=target,
    )


def _upwind(scheme: str, rate: float, dt: float) -> Stepper:
    """Steps ẏᵢ = rate·(yᵢ₋₁ − yᵢ) + u·yᵢ."""

    def slope(states: Array, controls: Array, t: float) -> Array:
        result = (controls - rate) * states
        result[:, 1:] += rate * states[:, :-1]
        return result

    def slope_adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        by_state = slope(costates[:, ::-1], controls, t)[:, ::-1]
        return by_state, np.einsum("ij,ij->i", states, costates)[:, None]

    implicit_shares = {"implicit_euler": 1.0, "crank_nicolson": 0.5}
    if checks.choice("scheme", scheme, [*implicit_shares, *EXPLICIT_SCHEMES]) in EXPLICIT_SCHEMES:
        return EXPLICIT_SCHEMES[scheme](slope, dt, slope_adjoint)
    share = implicit_shares[scheme]

    def solve(rows: Array, controls: Array) -> Array:
        # The matrix depends on u but is bidiagonal, so the whole batch is one triangular solve.
        diagonal = 1 + share * dt * (rate - controls)
        scaled = rows / diagonal
        broken = np.flatnonzero(~np.isfinite(scaled).all(axis=1))
        scaled[broken] = 0.0  # or NaN would run on into the next row
        band = np.empty((*rows.shape, 2))
        band[..., 1] = -share * dt * rate / diagonal
        band[broken] = band[:, -1] = 0.0
        solved = blas.dtbsv(1, band.reshape(-1, 2).T, scaled.ravel(), lower=1, diag=1)
        solved = solved.reshape(rows.shape)
        solved[broken] = np.nan
        return solved

    def step(states: Array, controls: Array, t: float) -> Array:
        midway = solve(states, controls)
        return midway if share == 1 else 2 * midway - states

    def adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        solved = solve(costates[:, ::-1], controls)[:, ::-1]
        by_control = dt * np.einsum("ij,ij->i", solved, solve(states, controls))[:, None]
        return (solved if share == 1 else 2 * solved - costates), by_control

    return Stepper(step, adjoint, "left" if share == 1 else "trapezoid")
