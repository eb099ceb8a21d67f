"""The few coordinates in which a level's nodes are a round cloud of size one."""

from typing import NamedTuple

import numpy as np

from planners.core.compiled import kernel
from tsa_gym.arrays import Array

_MOST_DIRECTIONS = 14
_THIN = 0.01  # of the cloud's size: a direction shorter than this is left out
_ROUNDING = 1e-5  # of the state: no cloud counts as smaller, since observations are float32
_GAP = 2.0  # in the leading three coordinates: the furthest that a covered state is from a node


class Chart(NamedTuple):
    """x = (y − centre)·axes: the POD of the nodes, each direction in its own standard deviation."""

    centre: Array  # (d,)
    units: Array  # (d,): of each entry, before the POD
    axes: Array  # (d, r)
    lengths: Array  # (r,): the standard deviations, in `units`
    limits: Array  # (2,): of a covered state's |x|, and of the length that x leaves out

    def __call__(self, states: Array) -> Array:
        return (states - self.centre) @ self.axes

    def states(self, points: Array) -> Array:
        """The states that have these coordinates, and nothing besides."""
        return self.centre + (points * self.lengths**2) @ self.axes.T * self.units**2

    def covers(self, state: Array, nodes: Array) -> bool:
        """Whether the state lies among the nodes, which are given in these coordinates."""
        return _covers(state, nodes, *self)


def chart_of(states: Array, mixed_units: bool, relative_units: Array | float = 1.0) -> Chart:
    """The chart of (w, d) nodes. It has few enough directions for a quadratic to be fitted."""
    (count, size), centre = states.shape, states.mean(axis=0)
    centred = states - centre
    squares = np.maximum(np.einsum("ij,ij->j", centred, centred) / count, (_ROUNDING * centre) ** 2)
    squares /= relative_units**2
    least = 1e-24 * squares.max() or 1e-200
    units = relative_units * np.sqrt(
        np.maximum(squares, least) if mixed_units else np.full(size, squares.mean() + least)
    )
    scaled = centred / units
    most = min(_MOST_DIRECTIONS, max(int(np.sqrt(count / 2) - 1.5), 1))
    directions, lengths = _leading_directions(scaled, most)
    kept = lengths > _THIN * np.sqrt(size)
    directions, lengths = directions[:, kept], lengths[kept]
    along = scaled @ directions
    left_out = np.einsum("ij,ij->i", scaled, scaled) - np.einsum("ij,ij->i", along, along)
    radius = np.linalg.norm(along / lengths, axis=1).max()
    limits = np.array([1.5 * radius, max(2 * np.sqrt(abs(left_out.max())), 0.1 * np.sqrt(size))])
    axes = np.ascontiguousarray(directions / lengths / units[:, None])
    return Chart(centre, units, axes, lengths, limits)


def _leading_directions(rows: Array, most: int) -> tuple[Array, Array]:
    """Orthonormal columns, and the root mean square of the rows along each."""
    span = np.eye(rows.shape[1])
    if rows.shape[1] > 2 * most:  # the rows are in random order, so the first few are a sketch
        span = np.linalg.qr(rows.T @ (rows @ rows[: -most - 7 : -1].T))[0]
    projected = rows @ span
    energies, vectors = np.linalg.eigh(projected.T @ projected / len(rows))
    leading = slice(None, -most - 1, -1)
    return span @ vectors[:, leading], np.sqrt(np.abs(energies[leading]))


@kernel
def _covers(
    state: Array,
    nodes: Array,
    centre: Array,
    units: Array,
    axes: Array,
    lengths: Array,
    limits: Array,
) -> bool:
    x, left_out, squared = np.zeros(len(lengths)), 0.0, 0.0
    for k in range(len(state)):
        left_out += ((state[k] - centre[k]) / units[k]) ** 2
        for j in range(len(x)):
            x[j] += (state[k] - centre[k]) * axes[k, j]
    for j in range(len(x)):
        left_out -= (x[j] * lengths[j]) ** 2
        squared += x[j] ** 2
    if not (squared <= limits[0] ** 2 and left_out <= limits[1] ** 2):  # NaN fails this too
        return False
    for i in range(len(nodes)):  # a curved cloud leaves much of its ball empty
        gap = 0.0
        for j in range(min(len(x), 3)):
            gap += (x[j] - nodes[i, j]) ** 2
        if gap <= _GAP**2:
            return True
    return False
