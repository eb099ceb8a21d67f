"""Interpolate a level's values by local quadratics, blended by radial weights.

This is the modified quadratic Shepard method (Franke and Nielson, 1980), by least squares. A patch
needs a few times as many nodes as a quadratic has terms. So in one or two directions there are many
small patches, which follow a steep charge, and in a dozen there are a few that span the level.
"""

from typing import NamedTuple

import numpy as np

from planners.core.compiled import kernel
from planners.feedback.neighbours import nearest_rows, strip_bounds, strip_order
from tsa_gym.arrays import Array

MOST_DIRECTIONS = 14  # a quadratic then has 120 terms
_NODES_A_TERM = 2.5
_CORE = 26  # a patch of s nodes stands for (s/26)³: in up to three directions each has its own
_BLENDED = 3  # patches that answer for a point
_NEAR = 0.05  # of the squared radius: a node's weight falls as 1/(distance² + this)
_RIDGE = 1e-4
_REACH = 1.25  # radii, within which a patch is trusted
_PENALTY = 16.0  # over r²: the misfits by which a patch is raised at its radius
_EXACT, _ROUGH = 0.005, 0.05  # misfits, in lower terciles
_KNEES = (0.0, 2.0, 0.3)  # in lower terciles of the values above the least; 0 is a linear scale
HEAD = 5  # columns before a patch's coefficients


class Patches(NamedTuple):
    """Quadratics in (x − centre)/radius, each on a linear or a logarithmic scale.

    A search seeks out wherever a fit is too low, and a sweep would then spread the error. So each
    patch has a floor: the least of its closest nodes, or less if it fits well. Beyond its
    nodes its value only rises.
    """

    metric: Array  # (r,): scales the coordinates for distances
    centres: Array  # (c, r): so scaled, and sorted by the first
    table: Array  # (c, 5 + terms): radius, least value, knee, floor, range; then coefficients

    def __call__(self, points: Array) -> Array:
        return _evaluate(points, *self)

    @classmethod
    def zero(cls, metric: Array) -> "Patches":
        """The function that is zero everywhere."""
        return cls(metric, np.zeros((1, len(metric))), np.zeros((1, HEAD)))


def capped(values: Array) -> Array:
    """With what is undefined made worse than all the rest, but finite, so that it can be fitted."""
    finite = np.abs(values) < 1e100
    if finite.all() or not finite.any():
        return np.where(finite, values, 1e100)
    worst = values[finite].max()
    return np.where(finite, values, worst + (np.ptp(values[finite]) or abs(worst) or 1.0))


def directions_for(nodes: int) -> int:
    """The most directions in which so many nodes determine a patch."""
    return int(np.clip(np.sqrt(2 * nodes / _NODES_A_TERM) - 1.5, 1, MOST_DIRECTIONS))


class Fitter:
    """Fits values at fixed (w, r) points. For `nearest`, each has a constant patch of its own."""

    def __init__(self, points: Array, metric: Array, interpolation: str = "rbf") -> None:
        self._metric, self._terms = metric, (len(metric) + 1) * (len(metric) + 2) // 2
        self._order = strip_order(points) if len(metric) else np.zeros(1, int)
        self._centres = places = points[self._order] * metric
        self._constant = interpolation == "nearest" or not len(metric)
        if not self._constant:
            size = min(int(_NODES_A_TERM * self._terms) + 1, len(points))
            self._core = int(np.clip((size / _CORE) ** 3, 1, size / 4 + 1))
            rows, near, radii = _neighbourhoods(places, self._order.argsort(), size, self._core)
            kept = strip_order(places[rows])
            self._centres, self._near, self._radii = places[rows[kept]], near[kept], radii[kept]
            self._bases, self._factors = _factorised(places, metric, self._near, self._radii)

    def __call__(self, values: Array) -> Patches:
        """The interpolant of finite values."""
        values = values[self._order]
        if self._constant:
            table = np.zeros((len(values), HEAD))
            table[:, 1] = values
        else:
            table = _fit(values[self._near], self._bases, self._factors, self._metric, self._core)
            table[:, 0] = self._radii
        return Patches(self._metric, self._centres, table)


@kernel
def _neighbourhoods(
    places: Array, turns: Array, size: int, core: int
) -> tuple[Array, Array, Array]:
    """Each node in turn becomes a centre, unless it is already among the `core` nearest to one.

    Gives the centres, their nearest nodes from themselves on, and the distance to the furthest.
    """
    count, bounds = len(places), strip_bounds(places)
    most = 1 if size == count else min(2 * count // core, count)
    centres, near, radii = (
        np.empty(most, np.int64),
        np.empty((most, size), np.int64),
        np.empty(most),
    )
    served, squares, made = np.zeros(count, np.bool_), np.empty(size), 0
    for centre in turns:
        if made < most and not served[centre]:
            nearest_rows(places, bounds, places[centre], near[made], squares)
            for i in range(core):
                served[near[made, i]] = True
            centres[made], radii[made] = centre, max(np.sqrt(squares[-1]), 1e-9)
            made += 1
    return centres[:made], near[:made], radii[:made]


@kernel
def _factorised(places: Array, metric: Array, near: Array, radii: Array) -> tuple[Array, Array]:
    """Each patch's weighted terms at its nodes, and the Cholesky factor of its normal equations."""
    (count, size), rank = near.shape, len(metric)
    terms = (rank + 1) * (rank + 2) // 2
    bases, factors = np.empty((count, terms, size)), np.empty((count, terms, terms))
    for c in range(count):
        for i in range(size):
            square, term = 0.0, 1 + rank
            for j in range(rank):
                along = (places[near[c, i], j] - places[near[c, 0], j]) / radii[c]
                square, bases[c, 1 + j, i] = square + along**2, along / metric[j]
            # In many directions all other nodes are far, and the centre must not outweigh them.
            root = bases[c, 0, i] = (1 + _NEAR) / (_NEAR + max(square, rank**2 / 50 * (i == 0)))
            for j in range(rank):
                for k in range(j + 1):
                    bases[c, term, i] = root * bases[c, 1 + j, i] * bases[c, 1 + k, i]
                    term += 1
            for j in range(rank):
                bases[c, 1 + j, i] *= root
        for a in range(terms):
            for b in range(a + 1):
                total = 0.0
                for i in range(size):
                    total += bases[c, a, i] * bases[c, b, i]
                if a == b and a:  # a ridge flattens what the nodes leave open
                    total += 1e-10 * total + _RIDGE * (1.0 if a > rank else 0.01)
                for k in range(b):
                    total -= factors[c, a, k] * factors[c, b, k]
                factors[c, a, b] = (
                    1 / np.sqrt(max(total, 1e-12)) if a == b else total * factors[c, b, b]
                )
    return bases, factors


@kernel
def _fit(values: Array, bases: Array, factors: Array, metric: Array, core: int) -> Array:
    """`Patches.table` but for the radii, from each patch's (size,) values, nearest first."""
    (count, terms, size), rank = bases.shape, len(metric)
    table, solved = np.empty((count, HEAD + terms)), np.empty(terms)
    above, targets, penalty = np.empty(size), np.empty(size), _PENALTY / max(rank, 2) ** 2
    for c in range(count):
        least, highest, close, mass = np.inf, -np.inf, np.inf, 0.0
        for i in range(size):
            least, highest = min(least, values[c, i]), max(highest, values[c, i])
            close, mass = least if i < 4 * core else close, mass + bases[c, 0, i] ** 2
        for i in range(size):
            above[i] = values[c, i] - least
        tercile = max(_ranked(above, size // 3), 1e-4 * (highest - least), 1e-300)
        smallest = np.inf
        for share in _KNEES:
            knee = share * tercile
            for i in range(size):
                targets[i] = bases[c, 0, i] * (np.log(1 + above[i] / knee) if knee else above[i])
            _solve(bases[c], factors[c], targets, solved)
            # Errors count for less where the value is high, since good policies seldom go there.
            error, misfit = 0.0, 0.0
            for i in range(size):
                slope = (above[i] + knee if knee else 1.0) / (above[i] + tercile)
                error, misfit = error + (targets[i] * slope) ** 2, misfit + targets[i] ** 2
            if error < smallest or not share:
                smallest, table[c, 2] = error, knee
                for a in range(terms):
                    table[c, HEAD + a] = solved[a]
                term = HEAD + 1 + rank
                for j in range(rank):  # a poor fit is raised, away from its centre
                    table[c, term + j] += penalty * np.sqrt(misfit / mass) * metric[j] ** 2
                    term += j + 1
            if smallest < _EXACT**2 * mass:
                break
        # In few directions some node lies near every hollow. In many, none does.
        trust = max(1 - np.sqrt(smallest / mass) / _ROUGH, 0.0) if rank > 3 else 0.0
        trust = 1.0 if smallest < _EXACT**2 * mass and not table[c, 2] else trust
        table[c, 1], table[c, 4] = least, highest - least
        table[c, 3] = (1 - trust) * (close - least) - trust * tercile
    return table


@kernel
def _ranked(values: Array, place: int) -> float:
    """The value that has `place` others below it."""
    found = 0.0
    for value in values:
        below = 0
        for other in values:
            below += other < value
        if below <= place:
            found = max(found, value)
    return found


@kernel
def _solve(basis: Array, factor: Array, targets: Array, solved: Array) -> None:
    """Least squares, which leaves the residuals in `targets`. The diagonal is stored inverted."""
    for a in range(len(basis)):
        total = 0.0
        for i in range(len(targets)):
            total += basis[a, i] * targets[i]
        for b in range(a):
            total -= factor[a, b] * solved[b]
        solved[a] = total * factor[a, a]
    for a in range(len(basis) - 1, -1, -1):
        solved[a] *= factor[a, a]
        for b in range(a):
            solved[b] -= factor[a, b] * solved[a]
        for i in range(len(targets)):
            targets[i] -= solved[a] * basis[a, i]


@kernel
def _evaluate(points: Array, metric: Array, centres: Array, table: Array) -> Array:
    rank, constant = len(metric), table.shape[1] == HEAD
    values, x, offset = np.empty(len(points)), np.empty(rank), np.empty(rank)
    wanted = 1 if constant else min(_BLENDED + 1, len(centres))
    near, squares = np.zeros(wanted, np.int64), np.empty(wanted)
    highest, bounds = -np.inf, strip_bounds(centres) if rank else np.zeros((0, 2))
    for c in range(len(table)):
        highest = max(highest, table[c, 1] + table[c, 4])
    for p in range(len(points)):
        length = 0.0
        for j in range(rank):
            x[j] = points[p, j] * metric[j]
            length += x[j] ** 2
        if not length < 1e200:  # NaN fails this too
            values[p] = np.inf
            continue
        if rank:
            nearest_rows(centres, bounds, x, near, squares)
        if constant:
            values[p] = table[near[0], 1]
            continue
        # A patch's weight vanishes as it ceases to be among the nearest, so the blend has no jump.
        edge = squares[-1] if wanted > _BLENDED else 2 * squares[-1]
        total, weights = 0.0, 0.0
        for i in range(min(wanted, _BLENDED)):
            c = near[i]
            radius, knee, extent = table[c, 0], table[c, 2], table[c, 4]
            for j in range(rank):
                offset[j] = (x[j] - centres[c, j]) / (radius * metric[j])
            linear, square, term = 0.0, 0.0, HEAD + 1 + rank
            for j in range(rank):
                linear += table[c, HEAD + 1 + j] * offset[j]
                row = 0.0
                for k in range(j + 1):
                    row += table[c, term + k] * offset[k]
                square, term = square + row * offset[j], term + j + 1
            height, out = table[c, HEAD] + linear + square, squares[i] / (_REACH * radius) ** 2
            rise = 0.0
            if out > 1:
                out = np.sqrt(out)
                inside, rise = (
                    table[c, HEAD] + linear / out + square / out**2,
                    extent * (1 - 1 / out),
                )
                if knee:
                    height = inside
                else:
                    height, rise = max(height, max(inside, table[c, 3]) + rise), 0.0
            if knee:
                height = min(knee * (np.exp(min(height, 50.0)) - 1), 3 * extent)
            weight = (edge - squares[i]) / (squares[i] + 0.1 * radius**2) + 1e-100
            total += weight * (table[c, 1] + max(height, table[c, 3]) + rise)
            weights += weight
        values[p] = min(total / weights, highest)
    return values
