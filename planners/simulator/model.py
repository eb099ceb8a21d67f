"""A simulator as a `Model`: cost is minus the reward, and the episode's end is absorbing."""

from collections import deque

import numpy as np

from planners.core.frame import SMALL_STATE
from planners.core.path import Path
from planners.simulator.actions import as_actions
from planners.simulator.state.twin import Discovery, Twin
from planners.simulator.state.variables import Layout
from tsa_gym.arrays import Array, Gradients
from tsa_gym.model_base import ModelBase

# A part that steps change and then change back shows only if the copy is looked at in between. So
# the first searches, which random runs have told little, are looked at after each such share of
# their steps, until that comes to `_LOOK_EVERY`.
_LOOK_SHARE, _LOOK_EVERY = 1 / 16, 2000
# Many environments draw numbers that change nothing. So steps are taken again with other draws:
# all of a plan's first few hundred, and then one in so many.
_ALL_TESTED, _TEST_EVERY = 256, 16
_ENDINGS = 256  # the latest steps that ended an episode, which outline where it may fall


def running(path: Path) -> Array:
    """(H + 1,): at which of a simulator's path's rows the episode may still go on."""
    return path.states[:, -1] < 1


class RandomStepError(Exception):
    """Other draws gave a step another outcome, so the plan must be made for the expectation."""


class SimulatorModel(ModelBase):
    """Its states are a layout's rows. `advance` raises `Discovery` if they prove incomplete."""

    step_discount = dt = 1.0
    autonomous = False
    precision = float(np.finfo(float).eps)
    lumpy = False

    def __init__(self, twin: Twin, layout: Layout) -> None:
        self.twin, self.layout = twin, layout
        self.least_costs = np.full(2, np.inf)  # seen of a step that goes on, and of one that ends
        self.endings: deque[tuple[Array, float]] = deque(maxlen=_ENDINGS)  # rows, and their costs
        self.counted = np.append(layout.relevant[:-1], True)  # the columns that tell rows apart
        self._between_looks = self._until_look = self._taken = 0

    @property
    def draws(self) -> bool:
        """Whether its steps draw random numbers."""
        return bool(self.twin.original.streams)

    @property
    def is_large(self) -> bool:
        """Whether its state has too many real numbers for trees and differences to be cheap."""
        return int(self.layout.real.sum()) > SMALL_STATE

    def falls(self, left: int) -> list[Array]:
        """The latest rows whose step ended the episode, at more than `left` more steps cost."""
        return [row for row, cost in self.endings if cost > self.least_costs[0] * (left + 1)]

    def key(self, row: Array, n: int) -> bytes:
        """Equal for rows that differ only in bookkeeping, and at any step unless that matters."""
        return (row[self.counted] + 0.0).tobytes() + (b"%d" % n if self.layout.timed else b"")

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
        after, costs = np.zeros(states.shape), np.zeros(len(states))
        after[:, -1] = states[:, -1]
        running = (states[:, -1] == 0).nonzero()[0].tolist()
        actions = as_actions(self.twin.original.env.action_space, controls)
        for i in running:
            costs[i] = self._step(states[i], actions[i], n, after[i])
        for i in running if self.draws else ():
            self._taken += 1
            if self._taken < _ALL_TESTED or not self._taken % _TEST_EVERY:
                sample = range(self._taken, self._taken + 1)
                (row,), (cost,) = self.outcomes(states[i], controls[i], n, sample)
                if np.isfinite(cost + costs[i]) and (
                    cost != costs[i] or self.layout.disagreements(row, after[i])
                    or row[-1] != after[i, -1]
                ):  # fmt: skip
                    raise RandomStepError
        return after, costs

    def outcomes(self, row: Array, control: Array, n: int, samples: range) -> tuple[Array, Array]:
        """The rows after one step under each of these samples of the draws, and its costs."""
        after, costs = np.zeros((len(samples), len(row))), np.zeros(len(samples))
        actions = as_actions(self.twin.original.env.action_space, np.tile(control, (len(costs), 1)))
        try:
            for i, self.twin.draws.sample in enumerate(samples):
                costs[i] = self._step(row, actions[i], n, after[i])
        finally:
            self.twin.draws.sample = 0
        return after, costs

    def _step(self, row: Array, action: object, n: int, after: Array) -> float:
        _, reward, ended = self.twin.step_from(self.layout, row, action, n, after)
        if ended:
            self.endings.append((row.copy(), -reward))
        if -reward < self.least_costs[int(ended)]:
            self.least_costs[int(ended)] = -reward
        self._until_look -= 1
        if self._until_look < 0:
            self.look()
        return -reward

    def look(self) -> None:
        """Raise `Discovery` if the steps so far have changed anything that rows do not restore."""
        original = self.twin.original
        original.searched += self._between_looks - self._until_look
        self._between_looks = min(int(_LOOK_SHARE * original.searched), _LOOK_EVERY)
        self._until_look = self._between_looks
        if self.twin.note_changes() | self.twin.note_draws():
            raise Discovery

    def next_states(self, states: Array, controls: Array, n: int) -> Array:
        return self.advance(states, controls, n)[0]

    def step_cost(
        self, states: Array, controls: Array, n: int, after: Array | None = None
    ) -> Array:
        return self.advance(states, controls, n)[1]

    def final_cost(self, states: Array) -> Array:
        return np.zeros(len(states))

    def pull_back(self, states: Array, controls: Array, n: int, costates: Array) -> Gradients:
        raise TypeError("A simulator has no Jacobians.")

    def final_gradient(self, states: Array) -> Array:
        return np.zeros_like(states)


class ExpectedModel(SimulatorModel):
    """A random simulator's mean step. A row's last entry is the chance that the episode has ended.

    Whole numbers have no mean that the environment could take. They are those of the most central
    sample, and `lumpy` says whether that has ever left another outcome out.
    """

    def __init__(self, twin: Twin, layout: Layout, samples: int) -> None:
        super().__init__(twin, layout)
        self.samples = samples

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
        after, costs = np.zeros(states.shape), np.zeros(len(states))
        after[:, -1] = 1.0
        for i in np.flatnonzero(states[:, -1] < 1).tolist():
            rows, paid = self.outcomes(states[i], controls[i], n, range(self.samples))
            alive, rows = 1 - states[i, -1], rows[rows[:, -1] == 0]
            costs[i] = alive * paid.mean()
            if len(rows):
                after[i] = self._mean(rows)
                after[i, -1] = 1 - alive * len(rows) / self.samples
        return after, costs

    def _mean(self, rows: Array) -> Array:
        varied = self.layout.relevant & (rows != rows[0]).any(axis=0)
        real = varied & self.layout.numeric & (rows % 1 != 0).any(axis=0)
        row = rows[0]
        if (whole := rows[:, varied & ~real]).size:
            self.lumpy = True
            row = rows[np.abs(whole - np.median(whole, axis=0)).sum(axis=1).argmin()]
            rows = rows[(rows == row)[:, ~self.layout.numeric & self.layout.relevant].all(axis=1)]
        return np.where(real, rows.mean(axis=0), row)
