"""The offsets of a parent's children, in runs that can share one search for their neighbours."""

from typing import NamedTuple

import numpy as np

from tsa_gym.arrays import Array

_RUN_LENGTH = 8  # in tolerances; a longer run meets more nodes than the saved searches are worth
_WORTHWHILE = 4  # children per run, on average
_STRAIGHT = 1e-12  # of the tolerance: far too little to break a tie between two nodes


class Siblings(NamedTuple):
    """A run is a stretch of successive offsets that differ only along `axis`."""

    offsets: Array  # (M, d)
    axis: Array  # (d,): of length one, or zero if every offset is a run of its own
    along: Array  # (M,): each offset's distance along the axis from the middle of its run
    ends: Array  # (M,): the index after each offset's run


def without_runs(offsets: Array) -> Siblings:
    """Each offset by itself."""
    count, size = offsets.shape
    return Siblings(offsets, np.zeros(size), np.zeros(count), np.arange(1, count + 1))


def in_runs(offsets: Array, tolerance: float) -> Siblings:
    """Runs along the line through the first two offsets, which on a grid is the last input's."""
    spacing = np.linalg.norm(offsets[1] - offsets[0]) if len(offsets) > 1 else 0.0
    if not 0 < spacing < _RUN_LENGTH * tolerance:
        return without_runs(offsets)
    axis = (offsets[1] - offsets[0]) / spacing
    along, moves = (offsets - offsets[0]) @ axis, np.diff(offsets, axis=0)
    sideways = np.linalg.norm(moves - np.outer(moves @ axis, axis), axis=1)
    stretch = along // (_RUN_LENGTH * tolerance)
    joined = (np.diff(stretch) == 0) & (sideways <= _STRAIGHT * tolerance)
    firsts = np.flatnonzero(np.append(True, ~joined))
    if _WORTHWHILE * len(firsts) > len(offsets):
        return without_runs(offsets)
    counts = np.diff(firsts, append=len(offsets))
    middles = (np.minimum.reduceat(along, firsts) + np.maximum.reduceat(along, firsts)) / 2
    return Siblings(offsets, axis, along - middles.repeat(counts), (firsts + counts).repeat(counts))
