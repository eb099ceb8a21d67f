"""Interpolate a level's values with smoothed cubic radial basis functions.

SciPy's `RBFInterpolator` puts a centre on every node and solves anew for each set of values. Here
some of the nodes are centres, and one least-squares factorisation serves all the fits of a level
and gives their leave-one-out errors. `scripts/benchmark_feedback.py kernels` times the two.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from planners.core.compiled import kernel
from tsa_gym.arrays import Array

_MOST_CENTRES = 160  # below 256, since `_evaluate` keeps a centre's index in a byte
_SMOOTHING = 1e-3  # the weight of the spline's bending energy
_KNEES = np.array([0.0, 1.0, 0.1])  # in medians of the values above the least; 0 is a linear scale
_NEIGHBOURS = 8  # for each coordinate: the nodes around a centre that set its floor
_MARGIN = 0.25  # how far past its own nodes a centre vouches for, at least


class Surface(NamedTuple):
    """A quadratic + Σ weightsᵢ·|metric·x − centreᵢ|³, on a linear or a logarithmic scale.

    A search seeks out wherever a fit is too low, and a sweep would then spread the error. So each
    centre has a floor, a little below the nodes around it, which rises where there are no nodes.
    """

    metric: Array  # (k,): scales the first k coordinates
    centres: Array  # (k, c)
    weights: Array  # (c,)
    tail: Array  # 1, then for each j: xⱼ, and xᵢxⱼ for i ≤ j
    scale: Array  # (3,): the least value, the knee, and the values' range
    floors: Array  # (3, c): its height, how far from the centre it is level, and its slope beyond

    def __call__(self, points: Array) -> Array:
        return _evaluate(points, *self)


class Fitter:
    """Fits surfaces to values at fixed (w, r) nodes, whose coordinates are of size one.

    Node i and node i + w/2 are twins, which met the same noise under different controls. Their sum
    and their difference are fitted, since it is the difference that decides a control. A
    `wary` fit has tighter floors, for nodes whose children may well lie beyond the next level's.
    """

    def __init__(self, nodes: Array, metric: Array, wary: bool = False) -> None:
        count = len(nodes)
        placed = np.ascontiguousarray(nodes[:, : len(metric)] * metric)
        rows = _centres(placed, min(max(count // 5, 1), _MOST_CENTRES))
        self._metric, self._centres = metric, np.ascontiguousarray(placed[rows].T)
        features = _features(nodes, metric, self._centres)
        terms = self._terms = features.shape[1] - len(rows)
        cubes = features[:, terms:]
        self._find_neighbours(cubes.T, wary)
        self._natural = _natural_combinations(self._centres)
        features[:, terms:] = cubes @ self._natural
        energy = self._natural.T @ features[rows, terms:]
        self._trust = _trust(nodes)
        features = self._trust[:, None] * _paired(features)
        gram = features.T @ features
        gram[terms:, terms:] += _SMOOTHING * energy
        gram.flat[:: len(gram) + 1] += 1e-10 * gram.diagonal() + 1e-8
        # Gram–Schmidt, in effect: every leading block of the columns is a smaller fit.
        self._inverse = lapack.dtrtri(np.linalg.cholesky(gram), lower=1)[0]
        self._columns = blas.dtrmm(1.0, self._inverse, features.T, lower=1).T
        self._sizes = terms + len(rows) * np.array([0, 2, 4]) // 4
        self._blocks = np.arange(len(gram))[:, None] < self._sizes
        self._freedom = np.maximum(1 - self._columns**2 @ self._blocks, 1e-6)

    def __call__(self, values: Array) -> Surface:
        """The fit, among several scales and numbers of centres, that predicts left-out nodes best.

        Errors count for less where the value is high, since good policies seldom go there.
        """
        least, trust = values.min(), self._trust[:, None]
        above = values - least
        typical = np.partition(above, len(above) // 2)[len(above) // 2] or above.max() or 1e-100
        knees = typical * _KNEES
        targets = np.column_stack([above, np.log1p(above[:, None] / knees[1:])])
        rows = trust * _paired(targets)
        parts = self._columns.T @ rows
        nested = (parts[:, :, None] * self._blocks[:, None]).reshape(len(parts), -1)
        misfit = (self._columns @ nested).reshape(*rows.shape, -1) - rows[:, :, None]
        mean = np.tile(above.reshape(2, -1).mean(axis=0), 2)[:, None]
        slopes = np.where(knees > 0, mean + knees, 1.0) / (mean + typical)
        errors = (np.abs(misfit) * slopes[:, :, None] / self._freedom[:, None]).sum(axis=0).T
        block, scale = divmod(int(errors.argmin()), len(knees))
        size, terms = self._sizes[block], self._terms
        solved = parts[:size, scale] @ self._inverse[:size, :size]
        weights = self._natural[:, : size - terms] @ solved[terms:]
        around = np.sort(above[self._near], axis=1)
        low, middle, high = around[:, 0], around[:, around.shape[1] // 3], around[:, -1]
        heights = np.maximum(low - 1.5 * (middle - low) - 0.02 * typical, -0.005 * typical)
        floors = np.array([heights, self._cells, (high - low) / self._reach])
        limits = np.array([least, knees[scale], above.max()])
        return Surface(self._metric, self._centres, weights, solved[:terms], limits, floors)

    def _find_neighbours(self, cubes: Array, wary: bool) -> None:
        """From the (c, w) cubed distances: each centre's closest nodes, and how far its own go."""
        count = min(_NEIGHBOURS * max(len(self._metric), 2) // (4 if wary else 1), cubes.shape[1])
        self._near = np.argpartition(cubes, count - 1, axis=1)[:, :count]
        self._reach = np.cbrt(cubes[np.arange(len(cubes)), self._near[:, -1]]) + 1e-3
        furthest = np.zeros(len(cubes))
        np.maximum.at(furthest, cubes.argmin(axis=0), cubes.min(axis=0))
        self._cells = np.cbrt(furthest) + (0 if wary else max(_MARGIN, 0.6 * self._reach.mean()))


def _trust(nodes: Array) -> Array:
    """The weight of each twins' sum, which is less far out, and of their difference.

    What the fit cannot express is nearly the same for twins that lie close, and so cancels.
    """
    squares = (_paired(nodes) ** 2).sum(axis=1).reshape(2, -1) / max(nodes.shape[1], 1)
    central = 1 / (1 + squares.sum(axis=0) / 4)
    return np.append(central, central / np.clip(np.sqrt(squares[1] / 2), 0.2, 1.0))


def _paired(rows: Array) -> Array:
    first, second = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    return np.concatenate([first + second, first - second])


def _natural_combinations(centres: Array) -> Array:
    """Weights that are orthogonal to linear functions, so that far away the cubes cancel.

    Column j uses only centre j and the first few, which keeps the fits nested.
    """
    linear = np.vstack([np.ones(centres.shape[1]), centres])
    first, combinations = linear[:, : 2 * len(linear)], np.eye(centres.shape[1])
    if first.shape == linear.shape:
        return 0 * combinations
    combinations[: first.shape[1]] -= np.linalg.lstsq(first, linear, rcond=1e-9)[0]
    return combinations


@kernel
def _centres(points: Array, count: int) -> Array:
    """Rows taken by turns: the furthest from those so far, and the next in their random order."""
    chosen, gaps = np.empty(count, np.int64), np.full(len(points), np.inf)
    following = 0
    for c in range(count):
        row = int(gaps.argmax())
        if gaps[row] < 1e-6:
            return chosen[:c]
        while following < len(points) and gaps[following] < 0.02 * gaps[row]:
            following += 1
        if c % 2 and following < len(points):
            row = following
        chosen[c] = row
        for i in range(len(points)):
            squared = 0.0
            for j in range(points.shape[1]):
                squared += (points[i, j] - points[row, j]) ** 2
            gaps[i] = min(gaps[i], squared)
    return chosen


@kernel
def _fill(points: Array, p: int, metric: Array, centres: Array, tail: Array, cubes: Array) -> None:
    """Write point p's terms of the quadratic and its radial terms."""
    tail[0], term = 1.0, 1
    for j in range(points.shape[1]):
        tail[term] = points[p, j]
        for i in range(j + 1):
            tail[term + 1 + i] = points[p, i] * points[p, j]
        term += j + 2
    for c in range(len(cubes)):
        cubes[c] = 0.0
    for j in range(len(metric)):
        along = metric[j] * points[p, j]
        for c in range(len(cubes)):
            cubes[c] += (along - centres[j, c]) ** 2
    for c in range(len(cubes)):
        cubes[c] *= np.sqrt(cubes[c])


@kernel
def _features(points: Array, metric: Array, centres: Array) -> Array:
    terms = (points.shape[1] + 1) * (points.shape[1] + 2) // 2
    features = np.empty((len(points), terms + centres.shape[1]))
    for p in range(len(points)):
        _fill(points, p, metric, centres, features[p, :terms], features[p, terms:])
    return features


@kernel
def _evaluate(
    points: Array,
    metric: Array,
    centres: Array,
    weights: Array,
    tail: Array,
    scale: Array,
    floors: Array,
) -> Array:
    least, knee = scale[0], scale[1]
    highest = np.log1p(2 * scale[2] / knee)
    values, terms, cubes = np.empty(len(points)), np.empty(len(tail)), np.empty(len(weights))
    bits = cubes.view(np.int64)  # ordered as the floats are, and their minimum vectorises
    for p in range(len(points)):
        _fill(points, p, metric, centres, terms, cubes)
        total, closest = 0.0, np.iinfo(np.int64).max
        for i in range(len(tail)):
            total += tail[i] * terms[i]
        for c in range(len(weights)):
            total += weights[c] * cubes[c]
        for c in range(len(weights)):
            closest = min(closest, (bits[c] >> 8 << 8) + c)
        c = closest & 255
        floor = floors[0, c]
        if cubes[c] > floors[1, c] ** 3:
            floor += floors[2, c] * (np.cbrt(cubes[c]) - floors[1, c])
        if not np.isfinite(total):
            floor = np.inf
        elif knee > 0:
            total = knee * (np.exp(min(total, highest)) - 1)
        values[p] = least + (total if total > floor else floor)
    return values
