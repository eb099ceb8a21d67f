"""Interpolate a level's values by taking the nearest node's."""

from functools import cached_property
from typing import Any

import numpy as np

from tsa_gym.arrays import Array


class Nearest:
    """Distances are the states' own: `lengths` undoes the scaling of the (w, r) nodes' chart."""

    def __init__(self, nodes: Array, lengths: Array, values: Array) -> None:
        self.nodes, self.lengths, self.values = nodes, lengths, values

    def __call__(self, points: Array) -> Array:
        values, finite = np.full(len(points), np.inf), np.isfinite(points).all(axis=1)
        if not len(self.lengths):
            values[:] = self.values[0]
        elif finite.any():
            rows = self._index.query(points[finite] * self.lengths, return_distance=False)
            values[finite] = self.values[rows[:, 0]]
        return values

    @cached_property
    def _index(self) -> Any:
        from sklearn.neighbors import KDTree  # slow to import, and seldom needed

        return KDTree(self.nodes * self.lengths)
