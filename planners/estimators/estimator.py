"""Follow episodes through their observations, each row of a batch by itself."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from planners.core.compiled import planning
from planners.estimators.belief import Belief
from planners.estimators.evidence import (
    ALARM,
    EstimatorWarning,
    evidence,
    suspected,
    warn_of_wrong_model,
)
from planners.estimators.filter import Correction, Filter
from planners.estimators.forecast import Forecast
from planners.estimators.joint import Fit, JointBelief, JointFilter, pooled
from planners.estimators.outliers import NO_DOUBTS, Doubts, is_wild, screened
from planners.estimators.shapes import Shapes, shapes_along
from planners.estimators.unknowns import Unknowns
from tsa_gym import checks
from tsa_gym.actions import ActionMap
from tsa_gym.arrays import Array
from tsa_gym.plant import Plant
from tsa_gym.problem import Problem

_OVER = -2  # the step of an episode that nothing may follow
_ECHO = 0.1  # of a jump: smaller misses may be what the filter has yet to find of it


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
    before: "_Moment | None"  # from which another observation of the same step is counted
    evidence: float = 0.0  # that the state is lost
    suspicion: float = 0.0  # the evidence that the model is wrong
    jump: float = 0.0  # the largest miss that was believed to be one
    doubts: Doubts | None = None
    warned: bool = False
    control: Array | None = None  # the planner's answer

    @property
    def convicts(self) -> bool:
        """Whether the model is wrong. With unknowns, that is whatever their values."""
        if isinstance(self.belief, JointBelief):
            return self.belief.tolerance > 1
        return self.suspicion > ALARM


class Estimator:
    """A planner's memory of the episodes that it is asked about. `kind` names its filter.

    With `unknowns` it estimates those too. If observations are then the state itself and no filter
    is asked for, it is `exact`: it believes them, and takes them in any order.
    """

    def __init__(
        self,
        plant: Plant,
        action_map: ActionMap,
        kind: str | None,
        unknowns: Unknowns | None = None,
    ) -> None:
        self._filter = JointFilter(plant, kind, unknowns) if unknowns else Filter(plant, kind)
        self._planned = Filter(plant, kind, self._filter.problem) if unknowns else self._filter
        self.kind, self._action_map = self._filter.kind, action_map
        self.exact = kind is None and plant.sensors is None and not plant.has_sensor_noise
        self._start: tuple[int, Array | None] = 0, None
        self._moments: dict[int, _Moment] = {}
        self._convicted = False

    def start(self, state: Any = None, step: int = 0) -> None:
        """Forget every episode, and say how the next ones begin.

        `state` and `step` are the options that you give to `env.reset`. The defaults stand for
        the environment's usual start.
        """
        problem = self._filter.problem
        known = None if state is None else checks.vector("state", state, problem.state_dim)
        self._start = checks.count("step", step, least=0, most=problem.n_steps - 1), known
        self._moments = {
            row: replace(moment, n=_OVER, before=None) for row, moment in self._moments.items()
        }

    def forget(self) -> None:
        """Forget all that observations have told, of parameters too. What `start` said stays."""
        self._moments, self._convicted = {}, False

    def shapes(self, states: Array, controls: Array, n0: int) -> Shapes:
        """The covariances along a path of H + 1 `states` and H `controls` from step `n0`.

        They depend on the planner's model and on the path, and on no episode.
        """
        with planning():
            return shapes_along(self._planned, states, controls, n0)

    def use(self, problem: Problem) -> None:
        """Take note of the model that the planner now plans with."""
        self._planned = self._planned.on(problem)
        if not isinstance(self._filter, JointFilter):
            self._filter = self._planned

    def observe(self, observations: Array, steps: list[int]) -> list[Belief]:
        """Count a batch of observations without their clocks: all of them, or none."""
        with planning():
            moments = [
                self._count(self._moments.get(row), observation, n)
                for row, (observation, n) in enumerate(zip(observations, steps, strict=True))
            ]
        self._moments.update(enumerate(moments))
        if not self._convicted and any(moment.convicts for moment in moments):
            self._convicted = True
            warn_of_wrong_model()
        return [moment.belief for moment in moments]

    def parameters(self) -> tuple[Fit, bool]:
        """The fit of the unknowns, and whether it rests on an episode that has run its course."""
        moments, last = self._moments.values(), self._filter.problem.n_steps - 1
        beliefs = [each.belief for each in moments if isinstance(each.belief, JointBelief)]
        anew = (each.before is not None and each.before.n > each.n for each in moments)
        ended = any(each.n >= max(last, 1) for each in moments) or (not self.exact and any(anew))
        return pooled(beliefs), ended

    def answered(self, controls: Array) -> None:
        """Note the planner's controls, which an observation of the whole state does not report."""
        for row, control in enumerate(controls):
            self._moments[row].control = control

    def _count(self, last: _Moment | None, observation: Array, n: int) -> _Moment:
        first, state = self._start
        if last is not None and n == last.n:
            if np.array_equal(observation, last.observation, equal_nan=True):
                return last
            last = last.before
        follows = last is not None and n == last.n + 1 and n != first
        if self.exact and not (follows and last and last.control is not None):
            first, state = n, observation
        before = last and replace(last, before=None)
        if n == first:
            ahead = self._filter.prior(state, last.belief if last else None)
            moment = _Moment(n, observation, ahead.belief, before)
            moment.suspicion = last.suspicion if last else 0.0
        elif last and follows:
            ahead = self._filter.forecast(last.belief, self._applied(last, observation), last.n)
            moment = replace(last, n=n, observation=observation, before=before, control=None)
        else:
            running = last is not None and last.n != _OVER
            expected = f"step {first}" + (f" or step {last.n + 1}" if last and running else "")
            raise ValueError(
                f"This observation is from step {n}, but the filter expected {expected}: one was "
                "skipped, or is out of order. Pass every observation of an episode to act or "
                "estimate, in the same row of a batch, with NaN for readings that are missing. If "
                "episodes start late, call planner.estimator.start(state, step) with the options "
                "of env.reset."
            )
        self._correct(moment, ahead)
        if self.exact and isinstance(self._filter, JointFilter):
            moment.belief = self._filter.observed(moment.belief, observation)
        return moment

    def _correct(self, moment: _Moment, ahead: Forecast) -> None:
        """Count the moment's readings, but for the wild ones, and recover if the state is lost."""
        kalman, sensors = self._filter, self._filter.sensors
        readings = moment.observation[: None if sensors is None else sensors.shape[0]]
        diverged = not ahead.belief.is_within(kalman.limit)
        if diverged:
            ahead = kalman.prior(None, moment.belief)
        kept, result = readings, self._corrected(ahead, readings)
        if is_wild(result) and not diverged:
            kept, result = screened(
                readings,
                lambda rest: self._corrected(ahead, rest),
                lambda rest: kalman.wildest(ahead.belief, rest, ahead.bend),
            )
        jumped, misses = False, kalman.miss(ahead.belief, readings)
        if moment.doubts is not None or kept is not readings:
            moment.doubts, jumped = (moment.doubts or NO_DOUBTS).then(readings, kept, misses)
        # A glitch says nothing of the model, and nor does the dying echo of a jump.
        found = np.inf if jumped or diverged else evidence(result.surprise, result.freedom)
        miss = float(np.abs(misses).max(initial=0.0, where=~np.isnan(readings)))
        # If widening has just failed, the jump was in something that the sensors see only faintly.
        times = 1 + min(moment.suspicion, ALARM) * (miss >= moment.jump / 2 > 0)
        if found < 0 or miss >= _ECHO * moment.jump:
            moment.suspicion = suspected(moment.suspicion, found)
        moment.jump = max(moment.jump, miss * jumped)
        found = evidence(result.surprise / result.belief.tolerance, result.freedom)
        moment.belief, moment.evidence = result.belief, max(moment.evidence + found, 0.0)
        if jumped or diverged or moment.evidence > ALARM:
            self._recover(moment, ahead, readings if jumped else kept, times)

    def _corrected(self, ahead: Forecast, readings: Array) -> Correction:
        belief, inputs, bend = ahead
        result = self._filter.corrected(belief, readings, bend)
        if self._filter.sensors is None and len(inputs) and evidence(*result[1:]) > 0:
            # The caller may have applied another action.
            return self._filter.corrected(belief.plus(inputs), readings, bend)
        return result

    def _recover(self, moment: _Moment, ahead: Forecast, readings: Array, times: float) -> None:
        if not (moment.warned or self.exact):
            warnings.warn(
                "The filter has lost the state: the readings are far from what it expected. It "
                "widens its spread to recover. If the state did not jump, check that the planner "
                "was made on an environment with this one's equation, noise and start.",
                EstimatorWarning,
                stacklevel=2,
            )
        wide = self._filter.widened(ahead.belief, readings, moment.n, times)
        moment.belief = self._filter.corrected(wide, readings, ahead.bend).belief
        moment.evidence, moment.warned = 0.0, True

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
