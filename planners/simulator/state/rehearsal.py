"""Run actions on a fresh copy, as the real episode will, and check restored steps against that."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from planners.simulator.state.codec import close
from planners.simulator.state.twin import Discovery, Outcome, StepError, Twin
from planners.simulator.state.variables import Layout
from tsa_gym.arrays import Array


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """What the actions did from step `start`, with nothing set in between, up to any ending."""

    start: int
    actions: Sequence[Any]
    rows: Array
    outcomes: list[Outcome]

    def first_failure(self, twin: Twin, layout: Layout) -> int | None:
        """A level whose step turns out otherwise when it is taken from its row.

        They are taken backwards, so that anything that a row leaves out has moved on meanwhile.
        """
        for level, expected in reversed(list(enumerate(self.outcomes))):
            row, after = self.rows[level], np.zeros(layout.size)
            try:
                found = twin.step_from(layout, row, self.actions[level], self.start + level, after)
            except StepError:
                return level
            if not same_pay(found, expected) or layout.disagreements(after, self.rows[level + 1]):
                return level
        return None


def rehearse(
    twin: Twin, layout: Layout, actions: Sequence[Any], start: int, watch: bool
) -> Rehearsal:
    """With `watch`, raises `Discovery` if a step changes what the layout does not know of."""
    rows, outcomes = np.zeros((len(actions) + 1, layout.size)), []
    layout.read(twin.anchors, start, rows[0])
    for level, action in enumerate(actions):
        outcomes.append(kept(twin.step(action, start + level)))
        if watch and twin.note_changes():
            raise Discovery
        if outcomes[-1].ended:
            rows[level + 1 :, -1] = 1
            break
        layout.read(twin.anchors, start + level + 1, rows[level + 1])
    if watch and twin.note_draws():
        raise Discovery
    return Rehearsal(start, actions, rows, outcomes)


def kept(outcome: Outcome) -> Outcome:
    """With an observation that later steps cannot change, and ended if it has blown up."""
    ended = outcome.ended or not np.isfinite(outcome.reward)
    return Outcome(copy.deepcopy(outcome.obs), outcome.reward, ended)


def same_pay(found: Outcome, expected: Outcome) -> bool:
    """Whether two steps agree in their reward and in ending the episode."""
    if not np.isfinite(expected.reward):
        return not np.isfinite(found.reward)
    return found.ended == expected.ended and (
        found.reward == expected.reward or close(found.reward, expected.reward)
    )
