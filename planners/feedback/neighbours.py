"""Find nearest points inside compiled loops, which SciPy's trees cannot be called from.

The points are cut into about √k strips along their first coordinate, and sorted within each strip
along their second. A search goes outwards from the query in both.
"""

import numpy as np

from planners.core.compiled import kernel
from tsa_gym.arrays import Array


def strip_order(points: Array) -> Array:
    """The order in which (k, r) points must be, to be searched."""
    strips = np.empty(len(points), np.int64)
    strips[points[:, 0].argsort(kind="stable")] = np.arange(len(points)) // _length(len(points))
    return np.lexsort((points[:, min(1, points.shape[1] - 1)], strips))


@kernel
def _length(count: int) -> int:
    return int(2 * np.sqrt(count)) + 1


@kernel
def strip_bounds(points: Array) -> Array:
    """(strips, 2): the least and the most first coordinate in each."""
    length = _length(len(points))
    bounds = np.empty(((len(points) + length - 1) // length, 2))
    for strip in range(len(bounds)):
        low, high = np.inf, -np.inf
        for i in range(strip * length, min(strip * length + length, len(points))):
            low, high = min(low, points[i, 0]), max(high, points[i, 0])
        bounds[strip, 0], bounds[strip, 1] = low, high
    return bounds


@kernel
def nearest_rows(points: Array, bounds: Array, x: Array, rows: Array, squares: Array) -> None:
    """Fill in the rows nearest to x, in order, and their squared distances."""
    length, last, key = _length(len(points)), len(rows) - 1, min(1, len(x) - 1)
    for i in range(len(rows)):
        rows[i], squares[i] = 0, np.inf
    home = 0
    for strip in range(1, len(bounds)):
        home += bounds[strip, 0] <= x[0]
    for way in (-1, 1):
        strip = home if way < 0 else home + 1
        while 0 <= strip < len(bounds):
            apart = max(bounds[strip, 0] - x[0], x[0] - bounds[strip, 1], 0.0) ** 2
            if apart >= squares[last]:
                break
            start, stop = strip * length, min(strip * length + length, len(points))
            middle, left = start, stop - start
            while left > 1:
                half = left // 2
                middle, left = middle + half * (points[middle + half, key] <= x[key]), left - half
            for side in (-1, 1):
                row = middle if side < 0 else middle + 1
                while start <= row < stop:
                    along = (points[row, key] - x[key]) ** 2
                    if along + apart * key >= squares[last] and row != middle:
                        break
                    square = 0.0
                    for j in range(len(x)):
                        square += (points[row, j] - x[j]) ** 2
                    if square < squares[last]:
                        i = last
                        while i and squares[i - 1] > square:
                            rows[i], squares[i] = rows[i - 1], squares[i - 1]
                            i -= 1
                        rows[i], squares[i] = row, square
                    row += side
            strip += way
