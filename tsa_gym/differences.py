"""Derivatives of batched functions by finite differences.

`partials`, `directional` and `hessian` call the function themselves. A caller that joins many
points in one call evaluates it on a `stencil`, and reads the derivatives from those values.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from tsa_gym.arrays import Array
from tsa_gym.probes import DOUBLE

Function = Callable[..., Array]  # one result, or row of results, for each row of its argument

UNBOUNDED = (-np.inf, np.inf)
_BATCH_ENTRIES = 2_000_000  # held at once: 16 MB


def lengthening(precision: float, root: int) -> float:
    """How many times longer than in float64 a difference must be to stand clear of the rounding.

    The best is the third `root` of the precision for a slope, and the fourth for a curvature.
    """
    return max(precision / DOUBLE, 1.0) ** (1 / root)


def partials(
    function: Function, points: Array, nudges: Any, bounds: Any = UNBOUNDED, *held: Array
) -> Array:
    """Central differences by each entry of one point, (d,), or of several, (k, d).

    The result has the points' shape, and then that of one row's result. Each entry moves by its
    nudge, but not out through `bounds`, past which the function may be undefined. `held` are its
    other arguments, with a row for each point.
    """
    size = points.shape[-1]
    low = np.where(points < bounds[0], -np.inf, bounds[0])
    high = np.where(points > bounds[1], np.inf, bounds[1])
    ends = np.array([np.minimum(points + nudges, high), np.maximum(points - nudges, low)])
    ends, changes = ends.reshape(2, -1), []
    most = max(_BATCH_ENTRIES // (size + sum(each.shape[1] for each in held)), 1)
    for first in range(0, points.size, most):
        part = np.arange(first, min(first + most, points.size))
        rows, entries = np.divmod(np.concatenate([part, part]), size)
        moved = points.reshape(-1, size)[rows]
        moved[np.arange(len(rows)), entries] = ends[:, part].ravel()
        values = function(moved, *(each[rows] for each in held))
        changes.append(values[: len(part)] - values[len(part) :])
    widths = ends[0] - ends[1]
    slopes = (np.concatenate(changes).T / np.where(widths > 0, widths, 1.0)).T
    return slopes.reshape(*points.shape, *slopes.shape[1:])


def directional(function: Function, point: Array, directions: Array, nudge: Array) -> Array:
    """The derivative along each row of `directions`, moving entry i by at most nudge[i]."""
    lengths = np.abs(directions / nudge).max(axis=1, keepdims=True)
    moves = directions / np.where(lengths > 0, lengths, 1.0)
    ahead, behind = np.split(function(np.vstack([point + moves, point - moves])), 2)
    return ((ahead - behind).T * lengths[:, 0] / 2).T


def hessian(function: Function, point: Array, nudge: Array, guess: Array | None = None) -> Array:
    """A scalar function's second derivatives.

    All pairs of entries take d² evaluations, so `guess` and then the diagonal alone are tried
    against the curvature in a few random directions first. The pairs are taken a row at a time,
    since a whole `stencil` has d³/2 entries, which is 4 GB at a thousand unknowns.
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


@cache
def stencil(size: int, apart: int = 0) -> Array:
    """+eᵢ, then −eᵢ, then 0, then eᵢ + eⱼ for i < j unless both are among the first `apart`."""
    unit, (i, j, _) = np.eye(size), _layout(size)
    paired = j >= apart
    return np.vstack([unit, -unit, np.zeros(size), unit[i[paired]] + unit[j[paired]]])


def gradients_from(values: Array, size: int, h: float) -> Array:
    """Central differences of (…, stencil, columns) values: (…, columns, size)."""
    return np.swapaxes(values[..., :size, :] - values[..., size : 2 * size, :], -1, -2) / (2 * h)


def hessians_from(values: Array, size: int, h: float) -> Array:
    """Second differences of (…, stencil) values. Pairs that it leaves out give zeros."""
    values = (values - values[..., 2 * size, None]) / h**2
    forward, (i, j, places) = values[..., :size], _layout(size)
    left_out = len(i) - (values.shape[-1] - 2 * size - 1)
    diagonal, zeros = (
        forward + values[..., size : 2 * size],
        np.zeros((*forward.shape[:-1], left_out)),
    )
    mixed = values[..., 2 * size + 1 :] - forward[..., i[left_out:]] - forward[..., j[left_out:]]
    return np.concatenate([diagonal, zeros, mixed], axis=-1)[..., places]


def hessians_from_gradients(gradients: Array, h: float) -> Array:
    """Hessians from the gradients at 0, then at each +eᵢ."""
    rows = gradients[..., 1:, :] - gradients[..., :1, :]
    return (rows + np.swapaxes(rows, -1, -2)) / (2 * h)


@cache
def _layout(size: int) -> tuple[Array, Array, Array]:
    """The pairs i < j in the order of j, and each entry's place in (the diagonal, the pairs)."""
    j, i = np.tril_indices(size, -1)
    places = np.diag(np.arange(size))
    places[i, j] = places[j, i] = size + np.arange(len(i))
    return i, j, places
