"""The directions of the state that matter: those that move, and that the problem then feels.

This is empirical balanced truncation (Lall, Marsden and Glavaški, 2002). The states that paths
reach give one Gramian, and the slopes of later costs, constraints and endings give the other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from planners.core.model import Model, advance_finite
from planners.core.pod import pod
from tsa_gym.arrays import Array

FEW = 4  # entries, up to which all are kept: a level's nodes can cover that many
_MOST_EXPLORED = 256  # directions, each of which takes a row of differences
_UNEXPLORED = 1e-5  # of the longest direction
_FAINT = 2e-3  # of the strongest direction
_BUNDLES = 12  # of paths along which slopes are taken
_RESTARTS = 4  # of half of those, so that slopes are taken early and late
_MISSED = 0.05  # of what a move does to the outputs: the most that its unfelt part may do


class Felt(NamedTuple):
    """A change δ in the state matters as much as δ·gauge is long."""

    gauge: Array  # (d, q), the strongest first
    units: Array  # (d,)
    explored: Array  # (e, d): orthonormal rows, in `units`, that span what the paths reached

    def unexplored(self, change: Array) -> float:
        """The length of what no path reached, where a typical change in an entry is one."""
        if len(self.explored) == len(self.units):
            return 0.0
        change = change / self.units
        return float(np.linalg.norm(change - self.explored @ change @ self.explored))


def felt_directions(
    model: Model,
    start: int,
    states: Array,
    controls: Array,
    one_field: bool,
) -> Felt:
    """From sample paths: (H + 1, k, d) states and (H, k, m) controls, which noise may have moved.

    The result does not depend on the entries' units, origin or rotation. In `one_field` the
    entries share a unit, so that a direction that hardly moves is not looked at.
    """
    size, precision = states.shape[2], model.precision
    changes = (states - np.median(states, axis=1, keepdims=True)).reshape(-1, size)
    units = _units(changes, np.abs(np.median(states, axis=1)).max(axis=0), one_field, precision)
    cloud = _tamed(changes / units)
    cloud = cloud[:: len(cloud) * min(size, 512) // 2**19 + 1]
    explored, lengths = pod(cloud / np.sqrt(len(cloud)), _UNEXPLORED, _MOST_EXPLORED)
    explored, lengths = explored[lengths > _UNEXPLORED], lengths[lengths > _UNEXPLORED]
    axes, moves = (explored / units).T / lengths, lengths[:, None] * explored * units
    if size <= FEW or not len(lengths):
        return Felt(axes, units, explored)
    slopes = _slopes(model, start, states, controls, 100 * np.sqrt(precision) * moves, precision)
    energies, mixes = np.linalg.eigh(slopes.T @ slopes)
    strengths, mixes = np.sqrt(np.abs(energies[::-1])), mixes[:, ::-1]
    strengths /= strengths[0] or 1.0
    faint = strengths <= _FAINT
    if _matters(model, start, states, controls, axes @ mixes[:, faint], mixes[:, faint].T @ moves):
        # A jump has no slope. What is left then counts by how far it moves.
        rest = mixes[:, faint] @ mixes[:, faint].T * lengths / lengths[0]
        return Felt(axes @ np.hstack([(mixes * strengths)[:, ~faint], rest]), units, explored)
    return Felt(axes @ (mixes * strengths)[:, ~faint], units, explored)


def _units(changes: Array, sizes: Array, one_field: bool, precision: float) -> Array:
    """Each entry's spread. One that does not move gets a unit that its rounding is far below."""
    spreads = np.sqrt(np.quantile(changes**2, 0.75, axis=0, method="higher"))
    spreads = np.where(spreads > 0, spreads, np.abs(changes).max(axis=0))
    if one_field:
        spreads, sizes = np.full_like(spreads, spreads.max()), np.full_like(sizes, sizes.max())
    units = np.maximum(spreads, max(1e3 * precision / _UNEXPLORED, 1e-5) * sizes)
    return np.where(units > 0, units, 1e-3 * units.max() or 1.0)


def _tamed(rows: Array) -> Array:
    """Paths that have run away count for no more than a long one that has not."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    longest = 2 * np.quantile(lengths, 0.75) or lengths.max() or 1.0
    return rows / np.maximum(lengths / longest, 1.0)


def _outputs(model: Model, states: Array, controls: Array, n: int, last: bool) -> list[Array]:
    """The next states, and in columns all that the problem says of the step."""
    after, costs = advance_finite(model, states, controls, n)
    columns = [costs[:, None]]
    if model.is_constrained:
        columns.append(model.step_residuals(states, controls, after, n))
    if model.until is not None:
        columns.append(model.ending_values(after, n + 1)[:, None])
    if last or model.until is not None:
        columns.append(model.final_cost(after)[:, None])
    return [after, np.hstack(columns)]


def _beside(
    model: Model, start: int, states: Array, controls: Array, moves: Callable[[int], Array]
) -> list[tuple[Array, Array]]:
    """Move some paths by each of `moves(level)`, (bundles, e, d), and carry the changes along.

    Gives each step's (bundles, e, c) changes in the outputs, and their (bundles, 1, c) sizes.
    """
    depth, found = len(controls), []
    paths = np.linspace(0, states.shape[1] - 1, _BUNDLES).astype(int)
    period = np.where(np.arange(_BUNDLES) % 2, max(depth // _RESTARTS, 1), depth)
    changes = np.array(moves(0))
    longest = 100 * np.abs(changes).max() or np.inf
    for level in range(depth):
        fresh = (level + np.arange(_BUNDLES) * depth // _BUNDLES) % period == 0
        changes[fresh] = moves(level)[fresh]
        rows = states[level, paths, None] + np.pad(changes, ((0, 0), (1, 0), (0, 0)))
        taken = np.repeat(controls[level, paths], rows.shape[1], axis=0)
        flat = rows.reshape(len(taken), -1)
        parts = _outputs(model, flat, taken, start + level, level + 1 == depth)
        after, outputs = (part.reshape(*rows.shape[:2], -1) for part in parts)
        changes = np.nan_to_num(after[:, 1:] - after[:, :1], posinf=0.0, neginf=0.0)
        changes /= np.maximum(np.abs(changes).max(axis=(1, 2), keepdims=True) / longest, 1.0)
        moved = np.nan_to_num(outputs[:, 1:] - outputs[:, :1], posinf=0.0, neginf=0.0)
        found.append((moved, np.nan_to_num(np.abs(outputs[:, :1]), posinf=0.0)))
    return found


def _slopes(
    model: Model, start: int, states: Array, controls: Array, moves: Array, precision: float
) -> Array:
    """Rows of length one: by the moves, the slope of each output at each later step."""
    each = np.broadcast_to(moves, (_BUNDLES, *moves.shape))
    rows = []
    for moved, sizes in _beside(model, start, states, controls, lambda level: each):
        lengths = np.linalg.norm(moved, axis=1, keepdims=True)
        clear = lengths > 1e4 * precision * sizes  # a flat cost's slope is only rounding
        unit = np.where(clear, moved / np.where(clear, lengths, 1.0), 0.0)
        # However many constraints there are, together they count as much as the cost.
        unit[..., 1:] /= np.sqrt(max(unit.shape[2] - 1, 1))
        rows.append(unit.transpose(0, 2, 1).reshape(-1, len(moves)))
    return np.vstack(rows)


def _matters(
    model: Model, start: int, states: Array, controls: Array, axes: Array, directions: Array
) -> bool:
    """Whether whole moves from path to path still change the outputs, along these directions."""
    if not len(directions):
        return False
    paths = np.linspace(0, states.shape[1] - 1, _BUNDLES).astype(int)

    def moves(level: int) -> Array:
        level = max(level, 1)  # all paths may start alike
        whole = states[level, np.roll(paths, 1)] - states[level, paths]
        return np.stack([whole, whole @ axes @ directions], axis=1)

    found = _beside(model, start, states, controls, moves)
    whole, part = np.sum([np.abs(moved[..., 0]) for moved, _ in found], axis=0).T
    return bool(np.sum(part / np.where(whole > 0, whole, np.inf)) > _MISSED * _BUNDLES)
