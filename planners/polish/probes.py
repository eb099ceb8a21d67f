"""Evaluate a model beside several paths at once, at the points that differences need."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.frame import Frame
from planners.core.path import Path
from tsa_gym.arrays import Array

_BLOCK = 1 << 16  # coordinates evaluated at once

Function = Callable[..., Array]  # (states, controls, n, *more rows) -> (rows, columns)


class Probes(NamedTuple):
    """Points beside each level of a path, and what to make of a function's values there."""

    path: Path
    frame: Frame
    moves: Array  # (P, r + m) or (H, P, r + m), in the frame
    read: Callable[[Array, slice], tuple[Array, ...]]  # (levels, P, columns), and which levels
    costates: Callable[[slice], Array] | None = None  # (levels, P, d), for `pull_back`


def across(function: Function, autonomous: bool, start: int, *arrays: Array) -> Array:
    """The function at (levels, P, ·) states and controls: one call, unless it depends on time."""
    levels, count, size = arrays[0].shape
    if not autonomous:
        by_level = (_call(function, start + i, [a[i] for a in arrays], size) for i in range(levels))
        return np.stack(list(by_level))
    rows = [array.reshape(levels * count, -1) for array in arrays]
    return _call(function, start, rows, size).reshape(levels, count, -1)


def _call(function: Function, n: int, rows: list[Array], size: int) -> Array:
    most = max(8, 2 * _BLOCK // size)
    if len(rows[0]) <= most:
        return function(rows[0], rows[1], n, *rows[2:])
    parts = ([a[first : first + most] for a in rows] for first in range(0, len(rows[0]), most))
    return np.concatenate([_call(function, n, part, size) for part in parts])


def evaluate(
    function: Function, autonomous: bool, space: ControlSpace, batch: list[Probes]
) -> list[tuple[Array, ...]]:
    """What each of the batch reads off the function's values, joined over the levels."""
    path, counts = batch[0].path, [probes.moves.shape[-2] for probes in batch]
    depth, ends = len(path.controls), np.cumsum(counts).tolist()
    together = _BLOCK // (ends[-1] * path.states.shape[1])
    sources = [_points(probes, space) for probes in batch]
    blocks = []
    for first in range(0, depth, together or 1):
        levels = slice(first, min(first + (together or 1), depth))
        parts = zip(*(source(levels) for source in sources), strict=True)
        arrays = (part[0] if len(part) == 1 else np.concatenate(part, axis=1) for part in parts)
        values = across(function, autonomous, path.start + first, *arrays)
        shares = zip(batch, counts, ends, strict=True)
        blocks.append([p.read(values[:, end - count : end], levels) for p, count, end in shares])
    if len(blocks) == 1:
        return blocks[0]
    return [tuple(map(np.concatenate, zip(*own, strict=True))) for own in zip(*blocks, strict=True)]


def _points(probes: Probes, space: ControlSpace) -> Callable[[slice], list[Array]]:
    """The probes' rows at some levels. They stay within the bounds, as a function may need."""
    path, frame, moves = probes.path, probes.frame, probes.moves
    rank = len(frame.directions)
    changes = moves[..., rank:] * (frame.span * space.movable)
    lowest, highest = space.low - changes.min(axis=-2), space.high - changes.max(axis=-2)
    controls = np.minimum(np.maximum(path.controls, lowest), highest)[:, None]
    shared = moves[:, :rank] @ frame.directions if moves.ndim == 2 else None

    def points(levels: slice) -> list[Array]:
        if shared is None:
            moved, changed = moves[levels, :, :rank] @ frame.directions, changes[levels]
        else:
            moved, changed = shared, changes
        rows = [path.states[levels, None] + moved, controls[levels] + changed]
        return rows if probes.costates is None else [*rows, probes.costates(levels)]

    return points
