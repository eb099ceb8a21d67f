"""Thin a level to a budget: the best node of each cell, with cells as small as will fit."""

import numpy as np

from planners.core.compiled import kernel
from tsa_gym.arrays import Array

_DIRECTIONS = 6  # in which cells are laid out


class Selector:
    """Chooses which children of each level of one tree to keep.

    The share `elite` of a level goes to the best ranked. An eighth goes to the outermost, which
    keeps the edge of what is reachable moving even while nothing rewards it. The rest goes to the
    best of each cell across the level, so that a branch that pays late survives. With
    `mixed_units`, each entry of the state is measured against its own spread.
    """

    def __init__(self, root: Array, elite: float, mixed_units: bool) -> None:
        self._root, self._elite, self._mixed_units = root, elite, mixed_units
        rng, count = np.random.default_rng(0), min(len(root), _DIRECTIONS)
        self._directions = np.linalg.qr(rng.standard_normal((len(root), count)))[0].T.copy()
        self._bearings = rng.standard_normal((count, 32))

    def __call__(self, states: Array, ranks: Array, violated: Array, width: int) -> Array:
        """The rows to keep, best first."""
        states = states - self._root
        if self._mixed_units:
            states /= np.maximum(np.ptp(states, axis=0), 1e-6 * np.abs(states).max(axis=0) + 1e-300)
        # Ranks tie under sparse rewards. Staying near the start is then the safer guess.
        order = np.lexsort((np.einsum("ij,ij->i", states, states), ranks, violated))
        coordinates = _leading_coordinates(states[order], self._directions)
        keep = np.zeros(len(order), bool)
        favoured = max(int(self._elite * width), 1)
        keep[_thin(coordinates[: 2 * favoured], favoured)] = True
        if width >= 16:
            heights = coordinates @ self._bearings[:, : width // 16]
            keep[heights.argmax(axis=0)] = keep[heights.argmin(axis=0)] = True
        # The best row is in every choice, so it does not count against this one.
        keep[_thin(coordinates, width + 1 - int(keep.sum()))] = True
        return order[keep]


@kernel
def _leading_coordinates(states: Array, directions: Array) -> Array:
    """The states, relative to the first, along the level's main directions.

    `directions` holds the previous level's, and gets one step of subspace iteration in place.
    """
    centred = states - states[0]
    centred /= max(np.abs(centred).max(), 1e-300)
    update = np.dot(np.dot(directions, centred.T), centred)
    for i in range(len(directions)):
        # A trace of the old direction keeps it alive where the level has too few dimensions.
        row = update[i] + 1e-6 * (np.sqrt(np.dot(update[i], update[i])) + 1e-9) * directions[i]
        for _ in range(2):
            for j in range(i):
                row -= np.dot(row, directions[j]) * directions[j]
        length = np.sqrt(np.dot(row, row))
        if length > 0:
            for k in range(len(row)):
                directions[i, k] = row[k] / length
    return np.dot(states - states[0], directions.T)


@kernel
def _thin(coordinates: Array, budget: int) -> Array:
    """At most `budget` row indices: the first row in each occupied cell. Rows come best first."""
    spread = np.abs(coordinates).max()
    kept = np.zeros(budget + 1, np.int64)
    if not 0 < spread < np.inf:
        return kept[:1]
    buckets = 4
    while buckets < 4 * budget:
        buckets *= 2
    table = np.empty(buckets, np.uint64)
    fine, coarse = 1e-9 * spread, 4 * spread
    count = _occupy(coordinates, fine, table, kept)
    if count > budget:
        for _ in range(8):
            middle = np.sqrt(fine) * np.sqrt(coarse)
            if _occupy(coordinates, middle, table, kept) > budget:
                fine = middle
            else:
                coarse = middle
        count = _occupy(coordinates, coarse, table, kept)
    return kept[:count]


@kernel
def _occupy(coordinates: Array, cell: float, table: Array, kept: Array) -> int:
    """List each cell's first row in `kept`, and count them; stops once `kept` is full."""
    table[:] = 0
    count, mask = 0, np.uint64(len(table) - 1)
    for i in range(len(coordinates)):
        name = np.uint64(1)
        for k in range(coordinates.shape[1]):
            index = np.uint64(np.int64(np.floor(coordinates[i, k] / cell + 0.5)))
            name = (name ^ index) * np.uint64(0x9E3779B97F4A7C15)
            name ^= name >> np.uint64(29)
        slot, name = name & mask, name | np.uint64(1)
        while table[slot] != 0 and table[slot] != name:
            slot = (slot + np.uint64(1)) & mask
        if table[slot] == 0:
            table[slot], kept[count] = name, i
            count += 1
            if count == len(kept):
                break
    return count
