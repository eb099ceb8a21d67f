"""Follow episodes through their observations, each row of a batch by itself."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from planners.core.compiled import planning
from planners.estimators.belief import Belief
from planners.estimators.filter import Filter
from planners.estimators.forecast import Forecast
from tsa_gym import checks
from tsa_gym.actions import ActionMap
from tsa_gym.arrays import Array
from tsa_gym.plant import Plant

_ALARM = 18.0  # of the summed evidence; a sound filter passes it once in e¹⁸ steps at most


class EstimatorWarning(UserWarning):
    """The readings contradict the filter's estimate, so actions based on it may be poor."""


class Estimate(NamedTuple):
    """A filter's `mean` for the state, and each entry's standard deviation, its `spread`."""

    mean: Array
    spread: Array


@dataclass
class _Moment:
    """What is known of an episode once the observation at step n is counted."""

    n: int
    observation: Array
    belief: Belief
    evidence: float
    warned: bool
    before: "_Moment | None"  # from which another observation of the same step is counted
    control: Array | None = None  # the planner's answer


class Estimator:
    """A planner's memory of the episodes that it is asked about. `kind` names its filter."""

    def __init__(self, plant: Plant, action_map: ActionMap, kind: str | None) -> None:
        self._filter, self._action_map = Filter(plant, kind), action_map
        self.kind = self._filter.kind
        self._moments: dict[int, _Moment] = {}
        self._start: tuple[int, Array | None] = 0, None

    def start(self, state: Any = None, step: int = 0) -> None:
        """Forget every episode, and say how the next ones begin.

        `state` and `step` are the options that you give to `env.reset`. The defaults stand for
        the environment's usual start.
        """
        problem = self._filter.problem
        known = None if state is None else checks.vector("state", state, problem.state_dim)
        self._start = checks.count("step", step, least=0, most=problem.n_steps - 1), known
        self._moments = {}

    def observe(self, observations: Array, steps: list[int]) -> list[Belief]:
        """Count a batch of observations without their clocks: all of them, or none."""
        with planning():
            moments = [
                self._count(self._moments.get(row), observation, n)
                for row, (observation, n) in enumerate(zip(observations, steps, strict=True))
            ]
        self._moments.update(enumerate(moments))
        return [moment.belief for moment in moments]

    def answered(self, controls: Array) -> None:
        """Note the planner's controls, which an observation of the whole state does not report."""
        for row, control in enumerate(controls):
            self._moments[row].control = control

    def _count(self, last: _Moment | None, observation: Array, n: int) -> _Moment:
        first, state = self._start
        if last is not None and n == last.n:
            if np.array_equal(observation, last.observation):
                return last
            last = last.before
        if n == first:
            return self._correct(self._filter.prior(state), observation, n, None)
        if last is None or n != last.n + 1:
            expected = f"step {first}" + ("" if last is None else f" or step {last.n + 1}")
            raise ValueError(
                f"This observation is from step {n}, but the filter expected {expected}: one was "
                "skipped, or is out of order. Pass every observation of an episode to act or "
                "estimate, in the same row of a batch. If episodes start late, call "
                "planner.estimator.start(state, step) with the options of env.reset."
            )
        ahead = self._filter.forecast(last.belief, self._applied(last, observation), last.n)
        return self._correct(ahead, observation, n, replace(last, before=None))

    def _correct(
        self, ahead: Forecast, observation: Array, n: int, last: _Moment | None
    ) -> _Moment:
        belief, inputs, bend = ahead
        sensors = self._filter.sensors
        readings = observation if sensors is None else observation[: sensors.shape[0]]
        earlier, warned = (0.0, False) if last is None else (last.evidence, last.warned)
        if not belief.is_within(self._filter.limit):
            (belief, inputs, bend), earlier = self._filter.prior(None), np.inf
        after, evidence = self._filter.corrected(belief, readings, bend)
        if sensors is None and evidence > 0:  # the caller may have applied another action
            after, evidence = self._filter.corrected(belief.plus(inputs), readings, bend)
        evidence = max(earlier + evidence, 0.0)
        if evidence > _ALARM:
            if not warned:
                warnings.warn(
                    "The filter has lost the state: the readings are far from what it expected. "
                    "It widens its spread to recover. Check that the planner was made on an "
                    "environment with this one's model, noise and start.",
                    EstimatorWarning,
                    stacklevel=2,
                )
            wide = self._filter.widened(belief, readings, n)
            after, evidence, warned = self._filter.corrected(wide, readings, bend)[0], 0.0, True
        return _Moment(n, observation, after, evidence, warned, last)

    def _applied(self, last: _Moment, observation: Array) -> Array:
        """The control that led to this observation: as it reports, or else as the planner chose."""
        actions, inputs = self._action_map, self._filter.problem.control_dim
        if self._filter.sensors is not None:
            control = observation[-inputs:]
        else:
            control = np.zeros(inputs) if last.control is None else last.control
        # As the environment clips or rounds, which also undoes the rounding to float32.
        if actions.control_set is not None:
            return actions.control_set[actions.actions(control[None])[0]]
        return control.clip(actions.low, actions.high)
