"""Derivatives of batched functions, by central differences."""

from collections.abc import Callable

import numpy as np

from tsa_gym import Problem
from tsa_gym.arrays import Array
from tsa_gym.probes import DOUBLE

Function = Callable[[Array], Array]  # one result, or row of results, per row of its argument

_BATCH_ENTRIES = 2_000_000


def coarseness(problem: Problem, root: int) -> float:
    """How many times larger than in float64 a nudge must be to stand clear of the rounding.

    The best nudge is the third `root` of the precision for a slope, and the fourth for a curvature.
    """
    return (problem.precision / DOUBLE) ** (1 / root)


def directional(function: Function, point: Array, directions: Array, nudge: Array) -> Array:
    """The derivative along each row of `directions`, moving entry i by at most nudge[i]."""
    lengths = np.abs(directions / nudge).max(axis=1, keepdims=True)
    moves = directions / np.where(lengths > 0, lengths, 1.0)
    ahead, behind = np.split(function(np.vstack([point + moves, point - moves])), 2)
    return ((ahead - behind).T * lengths[:, 0] / 2).T


def partials(function: Function, point: Array, nudge: Array) -> Array:
    """The derivative by each entry, one per row: a gradient, or a transposed Jacobian."""
    size = len(point)
    rows = max(1, _BATCH_ENTRIES // size)
    blocks = (np.eye(min(rows, size - first), size, first) for first in range(0, size, rows))
    return np.concatenate([directional(function, point, block, nudge) for block in blocks])


def hessian(function: Function, point: Array, nudge: Array, guess: Array | None = None) -> Array:
    """A scalar function's second derivatives.

    All pairs of entries take d² evaluations, so `guess` and then the diagonal alone are tried
    against the curvature in a few random directions first.
    """
    centre = function(point[None])[0]

    def curvature(moves: Array) -> Array:
        return function(point + moves) + function(point - moves) - 2 * centre

    probes = nudge * np.random.default_rng(0).uniform(-1, 1, (4, len(point)))
    measured = curvature(probes)
    tolerance = 1e-6 * np.abs(measured).max() + 1e-14 * len(point) * abs(centre)

    def fits(matrix: Array) -> bool:
        return bool(np.abs((probes @ matrix * probes).sum(axis=1) - measured).max() <= tolerance)

    if guess is not None and fits(guess):
        return guess
    axes = np.diag(nudge)
    along = curvature(axes)
    result = np.diag(along / nudge**2)
    if not fits(result):
        for i in range(1, len(point)):
            mixed = (curvature(axes[i] + axes[:i]) - along[i] - along[:i]) / 2
            result[i, :i] = result[:i, i] = mixed / (nudge[i] * nudge[:i])
    return result
