"""Set wild readings aside, until they persist and so show that the state has jumped."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from planners.estimators.evidence import WILD, evidence
from planners.estimators.filter import Correction
from tsa_gym.arrays import Array

_MOST_WILD = 3  # readings of one step that are set aside singly; with more, all of them are
_GROWTH = 3.0  # of a miss between two readings. A jump in a speed doubles it
_LONGEST_RUN = 3  # wild readings in a row from one sensor that are believed, however they differ


def is_wild(correction: Correction) -> bool:
    """Whether the readings were too far from the forecast for noise."""
    belief, surprise, freedom = correction
    return not evidence(surprise / belief.tolerance, freedom) <= WILD


def screened(
    readings: Array, correct: Callable[[Array], Correction], wildest: Callable[[Array], int]
) -> tuple[Array, Correction]:
    """Readings that contradict the forecast, with NaN for the wild ones, and their correction."""
    kept = readings.copy()
    for _ in range(_MOST_WILD):
        kept[wildest(kept)] = np.nan
        if not is_wild(correction := correct(kept)):
            return kept, correction
    kept[:] = np.nan
    return kept, correct(kept)


class Doubts(NamedTuple):
    """For each sensor, how many of its latest readings were wild, and the last one's miss."""

    runs: Array
    misses: Array

    def then(self, readings: Array, kept: Array, misses: Array) -> tuple["Doubts | None", bool]:
        """The doubts after one more step, if any, and whether a sensor has confirmed a jump."""
        silent = np.isnan(readings)
        wild = np.isnan(kept) & ~silent
        runs = np.where(silent, self.runs, wild * (self.runs + 1))
        growth = misses / self.misses
        repeated = (runs > 1) & (growth > 1 / _GROWTH) & (growth < _GROWTH)
        jumped = bool((wild & (repeated | (runs >= _LONGEST_RUN))).any())
        if jumped:  # until a sensor agrees with the filter again, it is believed at once
            return Doubts(np.full(len(runs), _LONGEST_RUN), misses), True
        if not runs.any():
            return None, False
        return Doubts(runs, np.where(wild, misses, self.misses)), False


NO_DOUBTS = Doubts(np.zeros(1, dtype=int), np.zeros(1))
