"""Finite-horizon LQR for the stepped problem."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from planners.base import ModelPlanner
from planners.baselines.linearisation import Linearisation
from tsa_gym import Problem
from tsa_gym.arrays import Array
from tsa_gym.limits import MAX_DENSE_UNKNOWNS


class LQRPlanner(ModelPlanner):
    """Time-varying Riccati feedback, u = offsets[n] − gains[n]·y, clipped or rounded.

    It is optimal on a linear-quadratic problem while no bound binds. Any other problem is
    linearised along its uncontrolled path, and `linearised` is then True. State constraints are
    ignored. All the work is done here, once.
    """

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        problem, size = self.problem, self.problem.state_dim
        self.linearised: bool = not problem.is_linear_quadratic
        self.gains = np.zeros((problem.n_steps, problem.control_dim, size))
        self.offsets = np.zeros((problem.n_steps, problem.control_dim))
        sweep = _sweep_by_products if _products_are_quicker(problem) else _sweep_by_matrices
        with np.errstate(all="ignore"):
            model = Linearisation(problem)
            costate = model.gradient(problem.n_steps, np.zeros(size))[:size]
            for n, rows in sweep(model, self.gains):
                slope = model.gradient(n, problem.step_discount * costate)
                if not (np.isfinite(rows).all() and np.isfinite(slope).all()):
                    raise ValueError(
                        "LQR cannot linearise this problem: the model overflows or is undefined "
                        "near the uncontrolled path. Shorten the horizon, or use another planner."
                    )
                inverse = _convex_inverse(rows[:, size:], problem)
                gain = self.gains[n] = inverse @ rows[:, :size]
                state, control = np.split(model.points[n], [size])
                self.offsets[n] = control - inverse @ slope[size:] + gain @ state
                costate = slope[:size] - slope[size:] @ gain

    def _control(self, state: Array, n: int, row: int) -> Array:
        return self.offsets[n] - self.gains[n] @ state


def _sweep_by_matrices(model: Linearisation, gains: Array) -> Iterator[tuple[int, Array]]:
    """For n = N − 1 … 0, the control's rows of the Hessian of the cost to go, by (y, u).

    The caller fills in gains[n] before it asks for the next.
    """
    steps, inputs, size = gains.shape
    weight = model.cost_hessian(steps)[:size, :size]
    for n in reversed(range(steps)):
        if n == steps - 1 or not model.problem.is_linear_quadratic:
            cost, moves = model.cost_hessian(n), model.push(np.eye(size + inputs), n)
        total = cost + model.problem.step_discount * moves @ weight @ moves.T
        yield n, total[size:]
        closed = total[:size] - gains[n].T @ total[size:]
        weight = closed[:, :size] - closed[:, size:] @ gains[n]
        weight = (weight + weight.T) / 2


def _sweep_by_products(model: Linearisation, gains: Array) -> Iterator[tuple[int, Array]]:
    """The same with no d × d matrix: follow each input's impulse to the end, and pull it back."""
    steps, inputs, size = gains.shape
    for n in reversed(range(steps)):
        changes = {n: np.eye(inputs, size + inputs, size)}
        for k in range(n + 1, steps + 1):
            moved = model.push(changes[k - 1], k - 1)
            changes[k] = np.hstack([moved, -moved @ gains[min(k, steps - 1)].T])
        costates = model.pull(changes[steps], steps, np.zeros((inputs, size)))[:, :size]
        for k in reversed(range(n, steps)):
            rows = model.pull(changes[k], k, model.problem.step_discount * costates)
            costates = rows[:, :size] - rows[:, size:] @ gains[k]
        yield n, rows


def _products_are_quicker(problem: Problem) -> bool:
    """Matrices take N·d³ operations, and products N²·m·d."""
    size = problem.state_dim
    if problem.jacobians is None:
        if size > MAX_DENSE_UNKNOWNS:
            raise ValueError(
                f"Without jacobians, LQR takes at most {MAX_DENSE_UNKNOWNS:,} unknowns, "
                f"got {size:,}. Give the Problem its jacobians, or coarsen the grid."
            )
        return False
    per_product = 1e6 + 500 * problem.control_dim * size  # the calls' overhead, and the entries
    return size > MAX_DENSE_UNKNOWNS or problem.n_steps * per_product < size**3


def _convex_inverse(curvature: Array, problem: Problem) -> Array:
    """The inverse on the inputs that can move, with negative curvature taken as positive."""
    low, high = problem.control_bounds
    ranges = np.outer(high - low, high - low)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 * ranges)
    kept = np.abs(values) > 1e-13 * np.abs(values).max()
    return (vectors[:, kept] / np.abs(values[kept])) @ vectors[:, kept].T * ranges
