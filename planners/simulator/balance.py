"""Feedback that keeps away from a fall, which the slopes of the true cost cannot see coming."""

from dataclasses import replace
from typing import Any

import numpy as np

from planners.core.budget import Deadline
from planners.core.controls import ControlSpace
from planners.core.frame import Frame
from planners.core.model import Wrapped
from planners.core.path import Path, replay
from planners.polish.descent import Accuracy
from planners.polish.polish import Polished
from planners.simulator.local import polished
from planners.simulator.model import SimulatorModel, running
from tsa_gym.arrays import Array

_SETTLING = 30  # steps: a drift counts as the distance that it would cover in so many
_FALLEN = 10 * _SETTLING**2  # more than any step that stays up


def balances(model: SimulatorModel, path: Path) -> bool:
    """Whether all of the path's steps pay the same, and a fall would pay less."""
    costs = path.costs[:-1][running(path)[1:]]
    return bool(costs.size and np.ptp(costs) == 0 and model.falls(len(path.controls)))


def before_its_fall(model: SimulatorModel, path: Path) -> Path | None:
    """The first two thirds of a path that falls, which may yet be saved."""
    last = running(path)[1:].sum()
    left, kept = len(path.controls) - last - 1, 2 * last // 3
    if left < 1 or not kept or path.costs[last] <= path.costs[:last].mean() * (left + 1):
        return None
    costs = np.append(path.costs[:kept], 0.0)
    return Path(
        path.start, path.states[: kept + 1], path.controls[:kept], costs, 0 * costs[1:], 1.0
    )


def steadied(
    model: SimulatorModel,
    space: ControlSpace,
    frame: Frame,
    path: Path,
    deadline: Deadline,
    accuracy: Accuracy,
) -> Polished | None:
    """The path brought to rest, at its true cost, with a feedback that holds it there."""
    steady: Any = _Steady(model, frame, path, space.rest)
    found = polished(steady, space, frame, steady.guess, deadline, accuracy)
    if found is None or found.quadratic is None:
        return None
    gains = found.quadratic.terms.gain
    gains[len(gains) // 4 :] = gains[len(gains) // 4]  # later ones look too few steps ahead to hold
    (true,) = replay(model, path.states[0], path.start, found.path.controls[None])
    # The slopes and the curvature are not the true value's.
    found.quadratic.terms.gradient[:] = found.quadratic.terms.hessian[:] = 0.0
    return found._replace(path=true, trouble="")


class _Steady(Wrapped):
    """A simulator whose cost is its motion, its effort and its distance from a path's start.

    That is least at the nearest state that can be held.
    """

    def __init__(self, model: Any, frame: Frame, path: Path, rest: Array) -> None:
        super().__init__(model)
        self._frame, self._path, self._rest = frame, path, rest

    @property
    def guess(self) -> Path:
        """The path, at this cost."""
        path = self._path
        costs = self._costs(path.states[:-1], path.controls, path.states[1:], np.array(path.steps))
        return replace(path, costs=np.append(costs, 0.0))

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
        after = self._model.next_states(states, controls, n)
        return after, self._costs(states, controls, after, n)

    def _costs(self, states: Array, controls: Array, after: Array, n: Array | int) -> Array:
        """The last step counts as much as all, so that the path ends at rest."""
        frame, steps, fallen = self._frame, self._path.steps, after[:, -1]
        parts = (
            (states - self._path.states[0]) @ frame.coordinates,
            (after - states) @ frame.coordinates * _SETTLING,
            (controls - self._rest) / frame.span,
        )
        squares = sum((part**2).sum(axis=1) for part in parts)
        weights = np.where(n == steps[-1], len(steps), 1)
        return weights * ((1 - fallen) * squares + fallen * _FALLEN)
