"""Smoothed cubic radial basis functions with a quadratic tail, in a level's leading directions."""

from typing import NamedTuple

import numpy as np

from planners.core.compiled import kernel
from tsa_gym.arrays import Array

DIMENSIONS = 3
_SMOOTHINGS = np.array([1e-3, 1e-1, 10.0])  # tried; the coordinates are of size one
_THIN = 0.05  # a direction this much shorter than the longest is left out
_FADE = 4.0
_WORTHWHILE = 0.3  # a fit's leave-one-out error must be below this share of the values themselves
_PAIRS = np.tril_indices(DIMENSIONS)
_TERMS = 10  # of the tail
_RIDGE = 1e-6  # on the tail, for terms that the points leave open


class Interpolant(NamedTuple):
    """|x|²·(Σ weightsᵢ·|x − centresᵢ|³ + a quadratic in x), where x = axes·δ.

    The factor |x|² keeps the value and the slope at the origin zero, as they are known to be, so
    that errors of the fit cannot move the plan. x is held within `box`, and away from the
    nodes, beyond the box or off the axes, the function fades to zero.
    """

    axes: Array  # (3, r)
    box: Array  # (2, 3)
    centres: Array  # (w, 3)
    weights: Array  # (w,)
    tail: Array  # (10,): 1, then x, then xᵢxⱼ for i ≤ j

    @classmethod
    def zero(cls, nodes: int, rank: int, *levels: int) -> "Interpolant":
        """The zero function, or a stack of them."""
        shapes = (DIMENSIONS, rank), (2, DIMENSIONS), (nodes, DIMENSIONS), (nodes,), (_TERMS,)
        return cls(*(np.zeros((*levels, *shape)) for shape in shapes))

    def __call__(self, points: Array) -> Array:
        return evaluate(points, *self)


def fit(points: Array, values: Array) -> Interpolant:
    """The interpolant of values at (w, r) points, smoothed as leave-one-out errors suggest.

    It has only as many dimensions as the points fill, so one point, repeated points and points on
    a line are all ordinary. It is zero unless a fit predicts the values well.
    """
    count = len(points)
    result = Interpolant.zero(count, points.shape[1])
    axes = _leading_axes(points)
    if len(axes) == 0 or count < 3:
        return result
    result.axes[: len(axes)] = axes
    x = np.matmul(points, result.axes.T, out=result.centres)
    result.box[0], result.box[1] = x.min(axis=0), x.max(axis=0)
    systems, ratios = _equations(x, values)
    inverses = np.linalg.inv(systems)
    coefficients = inverses[:, :, :count] @ ratios
    left_out = coefficients[:, :count] / inverses.diagonal(axis1=1, axis2=2)[:, :count]
    errors = np.abs(left_out).sum(axis=1)
    best = errors.argmin()
    if errors[best] < _WORTHWHILE * np.abs(ratios).sum():
        result.weights[:], result.tail[:] = coefficients[best, :count], coefficients[best, count:]
    return result


def _leading_axes(points: Array) -> Array:
    """The directions that the points fill, scaled so that coordinates have mean square one.

    Not `quick_pod`, which drops the energies and whose checks and QR slow a fit by a tenth or more.
    """
    count, rank = points.shape
    wide = rank > count  # either product gives the directions; the smaller is quicker
    energies, vectors = np.linalg.eigh(points @ points.T if wide else points.T @ points)
    used = min(int((energies > max(_THIN**2 * energies[-1], 1e-300)).sum()), DIMENSIONS)
    while used > 1 and (used + 1) * (used + 2) > count:  # two points for each term of the tail
        used -= 1
    leading = slice(-1, -used - 1, -1)
    scaled = (vectors[:, leading] / np.sqrt(energies[leading] / count)).T
    return scaled @ points / np.sqrt(energies[leading, None]) if wide else scaled


def _equations(x: Array, values: Array) -> tuple[Array, Array]:
    """The matrix for the weights and the tail at each smoothing, and the values over |x|²."""
    count, products = len(x), x @ x.T
    sizes = products.diagonal()
    squared = np.abs(sizes[:, None] + sizes - 2 * products)
    systems = np.zeros((len(_SMOOTHINGS), count + _TERMS, count + _TERMS))
    systems[:, :count, :count] = squared * np.sqrt(squared)
    tail = np.vstack([np.ones(count), x.T, x.T[_PAIRS[0]] * x.T[_PAIRS[1]]])
    systems[:, :count, count:], systems[:, count:, :count] = tail.T, tail
    diagonals = np.einsum("kii->ki", systems)
    diagonals[:, :count], diagonals[:, count:] = _SMOOTHINGS[:, None], -_RIDGE
    return systems, values * sizes / (sizes**2 + 1e-4)  # 0 at the origin


@kernel
def evaluate(
    points: Array, axes: Array, box: Array, centres: Array, weights: Array, tail: Array
) -> Array:
    """An `Interpolant`'s values at (k, r) points."""
    values, x = np.zeros(len(points)), np.empty(DIMENSIONS)
    stretches = np.array([np.dot(axes[j], axes[j]) for j in range(DIMENSIONS)])
    if stretches[0] == 0:
        return values
    for p in range(len(points)):
        total, term, size, outside = tail[0], 1 + DIMENSIONS, 0.0, 0.0
        for k in range(points.shape[1]):
            outside += stretches[0] * points[p, k] ** 2
        for j in range(DIMENSIONS):
            along = 0.0
            for k in range(points.shape[1]):
                along += axes[j, k] * points[p, k]
            x[j] = min(max(along, box[0, j]), box[1, j])
            if stretches[j] > 0:
                outside += (along - x[j]) ** 2 - along**2 * stretches[0] / stretches[j]
            size += x[j] ** 2
            total += tail[1 + j] * x[j]
            for i in range(j + 1):
                total += tail[term] * x[i] * x[j]
                term += 1
        for c in range(len(centres)):
            squared = 0.0
            for j in range(DIMENSIONS):
                squared += (x[j] - centres[c, j]) ** 2
            total += weights[c] * squared * np.sqrt(squared)
        values[p] = size * total / (1 + _FADE * outside)
    return values
