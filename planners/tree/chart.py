"""The few coordinates in which a level's nodes are a round cloud of size one."""

from typing import NamedTuple

import numpy as np

from planners.core.pod import pod
from tsa_gym.arrays import Array

THIN = 0.01  # of the longest direction: a shorter one is left out
_ROUNDING = 1e-9  # of an entry: a smaller spread is no direction


class Chart(NamedTuple):
    """x = (y − centre)·axes has unit variance over the nodes."""

    centre: Array  # (d,)
    axes: Array  # (d, r)
    lengths: Array  # (r,): the nodes' standard deviations in the gauge, descending

    def __call__(self, states: Array) -> Array:
        return (states - self.centre) @ self.axes

    @property
    def metric(self) -> Array:
        """Scales x for distances: half way between the gauge and the nodes' own shape."""
        return np.sqrt(np.maximum(self.lengths / self.lengths[:1], THIN))

    def states(self, points: Array) -> Array:
        """The states nearest to the centre that have these coordinates."""
        return self.centre + points @ np.linalg.pinv(self.axes)

    def places(self, states: Array) -> Array:
        """The coordinates in which distances are Euclidean."""
        return self(states) * self.metric


def chart_of(
    states: Array, gauge: Array | None, most: int, weights: Array | None = None, thin: float = THIN
) -> Chart:
    """The chart of (w, d) nodes, with at most `most` directions.

    A `gauge` says what a change in the state amounts to: (d, q) axes, or (d,) factors. With None,
    each entry is measured against its own spread.
    """
    weights = np.full(len(states), 1 / len(states)) if weights is None else weights / weights.sum()
    centre = weights @ states
    centred = (states - centre) * np.sqrt(weights)[:, None]
    if gauge is None:
        spreads = np.sqrt(np.einsum("ij,ij->j", centred, centred))
        gauge = 1 / np.where(spreads > _ROUNDING * np.abs(centre), spreads, np.inf)
    measured = centred * gauge if gauge.ndim == 1 else centred @ gauge
    directions, lengths = _leading_directions(measured, most, thin)
    rounding = _ROUNDING * np.linalg.norm(centre * gauge if gauge.ndim == 1 else centre @ gauge)
    kept = lengths > rounding
    directions, lengths = directions[:, kept] / lengths[kept], lengths[kept]
    axes = gauge[:, None] * directions if gauge.ndim == 1 else gauge @ directions
    return Chart(centre, axes, lengths)


def _leading_directions(rows: Array, most: int, thin: float) -> tuple[Array, Array]:
    """Orthonormal columns, and the length of the rows along each."""
    if not 0 < (size := np.abs(rows).max(initial=0.0)) < np.inf:
        return np.zeros((rows.shape[1], 0)), np.zeros(0)
    rows, span = rows / size, None
    if rows.shape[1] > 2 * most + 6:  # a few rows from all over are a sketch of the rest
        sketch = rows[np.linspace(0, len(rows) - 1, most + 6).astype(int)]
        span = np.linalg.qr(rows.T @ (rows @ sketch.T))[0]
        rows = rows @ span
    vectors, lengths = pod(rows, thin, most)
    return vectors.T if span is None else span @ vectors.T, size * lengths
