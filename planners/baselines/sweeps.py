"""The backward Riccati sweep over a linearised problem.

Unlike the polish's, it works on the whole state, keeps no step's d × d matrix, and takes a singular
or indefinite cost.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from planners.baselines.linearisation import Linearisation
from tsa_gym import Problem
from tsa_gym.arrays import Array
from tsa_gym.limits import MAX_DENSE_UNKNOWNS


class Feedback(NamedTuple):
    """u = controls − gains·(y − path), with a row for each step up to the horizon."""

    controls: Array
    gains: Array
    path: Array


def sweep_back(model: Linearisation, bounded: bool = False) -> Feedback | None:
    """The feedback that minimises the model's cost; None if the model overflows.

    With `bounded`, an input that would pass a bound on the path is held there, without feedback.
    """
    problem, size, first = model.problem, model.problem.state_dim, model.first
    low, high = problem.control_bounds
    gains = np.zeros((problem.n_steps, problem.control_dim, size))
    path, controls = model.points[:-1, :size], model.points[:-1, size:].copy()
    sweep = _sweep_by_products if _products_are_quicker(problem) else _sweep_by_matrices
    with np.errstate(all="ignore"):
        costate = model.gradient(problem.n_steps, np.zeros(size))[:size]
        for n, rows in sweep(model, gains):
            slope = model.gradient(n, problem.step_discount * costate)
            if not (np.isfinite(rows).all() and np.isfinite(slope).all()):
                return None
            curvature, free, wanted = rows[:, size:], low < high, low
            while True:
                held = np.where(free, 0.0, np.clip(wanted, low, high) - controls[n])
                inverse = _convex_inverse(curvature, free)
                move = held - inverse @ (slope[size:] + curvature @ held)
                wanted = controls[n] + move
                passing = free & ((wanted < low) | (wanted > high))
                if not (bounded and passing.any()):
                    break
                free = free & ~passing
            gains[n], controls[n] = inverse @ rows[:, :size], wanted
            slope += held @ rows
            costate = slope[:size] - slope[size:] @ gains[n]
    return Feedback(controls[first:], gains[first:], path[first:])


def _sweep_by_matrices(model: Linearisation, gains: Array) -> Iterator[tuple[int, Array]]:
    """For n = N − 1 … 0, the control's rows of the Hessian of the cost to go, by (y, u).

    The caller fills in gains[n] before it asks for the next.
    """
    steps, inputs, size = gains.shape
    weight = model.cost_hessian(steps)[:size, :size]
    for n in reversed(range(model.first, steps)):
        if n == steps - 1 or not model.problem.is_linear_quadratic:
            cost, moves = model.cost_hessian(n), model.push(np.eye(size + inputs), n)
        total = cost + model.problem.step_discount * moves @ weight @ moves.T
        yield n, total[size:]
        closed = total[:size] - gains[n].T @ total[size:]
        weight = closed[:, :size] - closed[:, size:] @ gains[n]
        weight = (weight + weight.T) / 2


def _sweep_by_products(model: Linearisation, gains: Array) -> Iterator[tuple[int, Array]]:
    """The same with no d × d matrix: follow each input's impulse to the end, and pull it back.

    On heat with 1,000 points this takes 0.02 s, where matrices take 2 s.
    """
    steps, inputs, size = gains.shape
    for n in reversed(range(model.first, steps)):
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
            remedy = "Give Problem.semilinear an f_adjoint"
            if problem.A is None:
                remedy = "Give the Problem its jacobians, use Problem.semilinear with an f_adjoint"
            raise ValueError(
                f"Without jacobians, LQR takes at most {MAX_DENSE_UNKNOWNS:,} unknowns, "
                f"got {size:,}. {remedy}, or coarsen the grid."
            )
        return False
    per_product = 1e6 + 500 * problem.control_dim * size  # the calls' overhead, and the entries
    return size > MAX_DENSE_UNKNOWNS or problem.n_steps * per_product < size**3


def _convex_inverse(curvature: Array, free: Array) -> Array:
    """The inverse on the free inputs, with negative curvature taken as positive."""
    roots = np.sqrt(np.abs(np.diag(curvature)))
    units = np.divide(free, roots, out=np.zeros_like(roots), where=roots > 0)
    scale = np.outer(units, units)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 * scale)
    kept = np.abs(values) > 1e-13 * np.abs(values).max()
    return (vectors[:, kept] / np.abs(values[kept])) @ vectors[:, kept].T * scale
