"""Find the entries that a step wraps, such as angles, and measure differences round the circle."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tsa_gym.arrays import Array, Matrix
from tsa_gym.problem import Problem

_MOST_ENTRIES = 64  # each takes a call of the step; larger states are fields
_LADDER = 2.0 ** np.arange(-10, 13)  # shifts of an entry, relative to its size or to 1
_SECTIONS, _ROUNDS = 32, 7  # narrow a jump down to 32⁻⁷ of the period


@dataclass(frozen=True, eq=False)
class Periods:
    """Each of the `entries` lies between its `low` and that plus its `length`."""

    entries: Array
    lows: Array
    lengths: Array

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The entries that the step wraps. No scheme for a differential equation wraps any."""
        searched = problem.scheme is None and problem.state_dim <= _MOST_ENTRIES
        with np.errstate(all="ignore"):
            ranges = {i: _range(problem, i) for i in range(problem.state_dim if searched else 0)}
        found = np.array([(i, *each) for i, each in ranges.items() if each]).reshape(-1, 3)
        return cls(found[:, 0].astype(int), found[:, 1], found[:, 2])

    def read_by(self, sensors: Matrix) -> "Periods":
        """The periods of the readings: of each that any wrap changes by the same amount."""
        if sensors is None or not len(self.entries):
            return self
        jumps = np.abs(sensors[:, self.entries].toarray()) * self.lengths
        most = jumps.max(axis=1)
        alike = ((jumps == 0) | np.isclose(jumps, most[:, None])).all(axis=1)
        rows = np.flatnonzero(alike & (most > 0))
        return Periods(rows, -most[rows] / 2, most[rows])

    def shortest(self, differences: Array) -> Array:
        """Differences taken the short way round."""
        return self._from(differences, -self.lengths / 2)

    def wrapped(self, states: Array) -> Array:
        """The same states, in the range that the step keeps them in."""
        return self._from(states, self.lows)

    def _from(self, values: Array, lows: Array) -> Array:
        if not len(self.entries):
            return values
        values = values.copy()
        turns = np.floor((values[..., self.entries] - lows) / self.lengths)
        values[..., self.entries] -= turns * self.lengths
        return values


def _range(problem: Problem, entry: int) -> tuple[float, float] | None:
    """The low end and the period, if raising the entry makes it drop by a period of the step."""
    start, control = problem.initial_state, problem.sample_controls()[2]

    def stepped(shifts: Array) -> Array:
        states = np.tile(start, (len(shifts), 1))
        states[:, entry] += shifts
        return problem.guarded().next_states(states, np.tile(control, (len(shifts), 1)), 0)

    shifts = np.append(0.0, max(abs(start[entry]), 1.0) * _LADDER)
    values = stepped(shifts)[:, entry]
    drops = np.flatnonzero(np.diff(values) < 0)
    if not len(drops) or (drops[0] == 0 and len(drops) == len(_LADDER)):
        return None
    at = drops[0]
    for _ in range(_ROUNDS):
        shifts = np.linspace(shifts[at], shifts[at + 1], _SECTIONS + 1)
        values = stepped(shifts)[:, entry]
        at = np.diff(values).argmin()
    low, length = values[at + 1], values[at] - values[at + 1]
    trials = shifts[at] + length * np.array([0.3, 0.6])
    here, there = stepped(trials), stepped(trials + length)
    turned = np.allclose(here[:, entry], low + length * np.array([0.3, 0.6]), 0, length / 4)
    repeats = np.allclose(here, there, 1e-4, 1e-4 * length)  # float32 steps pass too
    return (low, length) if length > 1e-4 * abs(shifts[at]) and turned and repeats else None
