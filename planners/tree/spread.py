"""Merge a level's children by distance until they fit a width, most finely where they rank best."""

import numpy as np

from planners.core.compiled import kernel
from tsa_gym.arrays import Array

_BLOCK = 32  # children whose distances are updated together
_OUTERMOST = 8  # one node in this many is kept for its place alone
_FINEST = 0.01  # the share of the children, best first, that is merged most finely


def merged(points: Array, ranks: Array, width: int, focus: float = 1.0) -> Array:
    """At most `width` rows of the (k, r) points, in order. `ranks` must be ascending.

    The level is cut into cells, and each keeps its first row. At the quantile q of the ranks the
    cells' density goes as (q + 0.01)^(−focus), so at a focus of 1 each decade of q gets as many.
    The outermost rows are kept too, which moves the edge of what is reachable while nothing
    rewards that.
    """
    if not points.shape[1]:
        return np.zeros(1, int)
    order = points[:, 0].argsort(kind="stable")
    columns, keep = np.ascontiguousarray(points[order].T), np.zeros(len(points), bool)
    best = int(order.argmin())
    if outer := width // _OUTERMOST:
        keep[order[furthest_points(columns, np.ones(len(order)), best, outer + 1)[0]]] = True
    quantiles = np.searchsorted(ranks, ranks[order]) / len(ranks)
    weights = (quantiles + _FINEST) ** (-2 * focus / max(points.shape[1], 2))
    centres, cells = furthest_points(columns, weights, best, width - outer)
    firsts = np.full(len(centres), len(order))
    np.minimum.at(firsts, cells, order)
    keep[firsts] = True
    return np.flatnonzero(keep)


def spread(points: Array, width: int, weights: Array | None = None) -> Array:
    """At most `width` rows of the (k, r) points, in order: all but those that lie closest.

    The first row is always among them. Squared distances are multiplied by the `weights`.
    """
    if not points.shape[1]:
        return np.zeros(1, int)
    order = points[:, 0].argsort(kind="stable")
    columns, first = np.ascontiguousarray(points[order].T), int(order.argmin())
    weights = np.ones(len(order)) if weights is None else weights[order]
    return np.sort(order[furthest_points(columns, weights, first, width)[0]])


@kernel
def furthest_points(columns: Array, weights: Array, first: int, count: int) -> tuple[Array, Array]:
    """Up to `count` of the (r, k) points, and for every point which of those is nearest.

    Each is the one whose squared distance from those before it, times its weight, is greatest.
    The points must be sorted by their first coordinate, so that distant blocks can be skipped.
    """
    rank, size = columns.shape
    blocks = (size + _BLOCK - 1) // _BLOCK
    gaps, cells = np.full(size, np.inf), np.zeros(size, np.int64)
    widest, scores, leaders = np.full(blocks, np.inf), np.zeros(blocks), np.zeros(blocks, np.int64)
    chosen, squares, latest, least = np.empty(count, np.int64), np.empty(_BLOCK), first, 0.0
    for c in range(count):
        chosen[c], x, best, following = latest, columns[0, latest], least, -1
        for block in range(blocks):
            start, stop = block * _BLOCK, min(block * _BLOCK + _BLOCK, size)
            apart = max(columns[0, start] - x, x - columns[0, stop - 1], 0.0)
            if apart * apart < widest[block]:
                for i in range(stop - start):
                    squares[i] = 0.0
                for j in range(rank):
                    row, along = columns[j, start:stop], columns[j, latest]
                    for i in range(len(row)):
                        squares[i] += (row[i] - along) ** 2
                wide, score, leader = 0.0, 0.0, start
                for i in range(start, stop):
                    if squares[i - start] < gaps[i]:
                        gaps[i], cells[i] = squares[i - start], c
                    wide = max(wide, gaps[i])
                    if gaps[i] * weights[i] > score:
                        score, leader = gaps[i] * weights[i], i
                widest[block], scores[block], leaders[block] = wide, score, leader
            if scores[block] > best:
                best, following = scores[block], leaders[block]
        if following < 0:
            return chosen[: c + 1], cells
        if c == 0:
            least = 1e-18 * best  # points that differ only by rounding are one
        latest = following
    return chosen, cells
