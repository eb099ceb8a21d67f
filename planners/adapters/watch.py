"""Check wrappers in use: compare a planner's side of each step with the environment's."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from planners.adapters.layers import OuterActions
from tsa_gym.arrays import Array
from tsa_gym.env import Exchange


class Watch:
    """Is told what a planner sees and answers, and judges once the environment has stepped.

    It warns and does not raise, because a caller may change an observation or an action too.
    """

    def __init__(self, actions: OuterActions, read: Callable[[], Any], rounding: float) -> None:
        self._actions, self._read, self._rounding = actions, read, rounding
        self._before: list[Exchange] = []
        self._answers: dict[int, Array] = {}  # by row, to the observation that was really sent
        self._clock, self._confirmed = np.inf, False

    def __call__(self, observations: Array, actions: Array) -> None:
        """Takes one observation and the base environment's action for it, or a batch of each."""
        if not self._actions.suspects:
            return
        seen, given = (
            (observations, actions) if observations.ndim > 1 else ([observations], [actions])
        )
        now = list(self._read())
        now = now if len(now) == len(seen) else []
        if now and [each[:2] for each in now] != [each[:2] for each in self._before]:
            for row, (before, after) in enumerate(zip(self._before, now, strict=False)):
                if after.episode == before.episode and after.step > before.step:
                    self._judge(self._answers.get(row), after.action, after.step - before.step)
            self._before, self._answers = now, {}
        elif not self._confirmed and len(seen) and seen[0][-1] > self._clock:
            self._actions.doubt("Away from its own environment, a planner cannot check wrappers")
        self._clock = seen[0][-1] if len(seen) else np.inf
        for row, exchange in enumerate(now):
            if _same(seen[row], exchange.observation):
                self._answers[row] = given[row].copy()

    def _judge(self, answer: Array | None, received: Any, steps: int) -> None:
        if answer is None:
            self._actions.doubt("The planner did not get the observation that the environment sent")
        elif steps > 1 or not _same(answer, received, self._rounding):
            self._actions.doubt("The environment did not take one step with the planner's action")
        self._confirmed = True

    def __deepcopy__(self, memo: dict[int, Any]) -> "Watch":
        twin = Watch(copy.deepcopy(self._actions, memo), self._read, self._rounding)
        twin._confirmed = self._confirmed
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_read": list, "_before": []}  # pickle leaves the environment behind


def _same(first: Array, second: Any, rounding: float = 0.0) -> bool:
    if second is None:
        return False
    return first.tobytes() == second.tobytes() or np.allclose(first, second, 1e-6, rounding)
