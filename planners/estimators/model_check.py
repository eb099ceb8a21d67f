"""Notice a wrong model from observations of the whole state, where no filter would."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from planners.core.compiled import planning
from planners.estimators.evidence import ALARM, evidence, suspected, warn_of_wrong_model
from planners.estimators.filter import ROUNDING
from planners.estimators.periods import Periods
from tsa_gym.actions import ActionMap
from tsa_gym.arrays import Array
from tsa_gym.plant import Plant
from tsa_gym.problem import Problem

# Actions between two looks at most. A look takes as long as some 300 of the quickest actions,
# and a prime does not keep falling on the same step of an episode.
_LONGEST_REST = 4093
_ITERATIONS = 8  # of Gauss–Newton for a control that explains a step; one is enough if it is linear
_PROBES = 8  # random errors of an observation, where it has more entries than this
_TINY = float(np.finfo(np.float32).tiny)


class _Forecast(NamedTuple):
    """Where step n should lead, and the errors that are allowed for in each entry."""

    n: int
    state: Array
    control: Array
    after: Array
    measured: Array  # from those of the observation before it
    disturbed: Array


class ModelCheck:
    """Looks at one step, and goes on looking for as long as there is evidence against the model.

    Otherwise it rests for a quarter of the actions so far, so that an `act` seldom pays for it.
    """

    def __init__(self, plant: Plant, action_map: ActionMap) -> None:
        self._noise, self._sensor_noise = plant.noise, plant.sensor_noise
        self._action_map = action_map
        self.use(plant.problem)

    def use(self, problem: Problem) -> None:
        """Begin again, with this model."""
        self._problem, self._suspicion = problem, 0.0
        self._rest: float = 0
        self._actions = self._row = self._repeats = 0
        self._forecast: _Forecast | None = None

    def note(self, observations: Array, actions: Array) -> None:
        """Takes one observation and the base environment's action for it, or a batch of each."""
        self._rest -= 1
        if self._rest < 0 and len(observations):
            if observations.ndim > 1:
                row = self._row % len(observations)
                observations, actions = observations[row], actions[row]
            with planning():
                self._look(np.asarray(observations, dtype=float), actions)
            if self._suspicion > ALARM:
                self._rest, self._suspicion = math.inf, 0.0
                warn_of_wrong_model()

    def _look(self, observation: Array, action: Array) -> None:
        state, n = observation[:-1], round(observation[-1] * self._problem.n_steps)
        last, self._forecast = self._forecast, None
        self._actions += 1
        if last is not None:
            self._repeats = self._repeats + 1 if n == last.n else 0
            if n == last.n + 1:
                self._suspicion = suspected(self._suspicion, self._evidence(last, state))
            elif n:  # these observations are no episode
                self._suspicion *= n == last.n and self._repeats < 3
            if not self._suspicion and self._repeats not in (1, 2):  # `act` may be asked again
                self._rest, self._repeats = min(self._actions // 4, _LONGEST_REST), 0
                self._actions, self._row = self._actions + int(self._rest), self._row + 1
                return
        if n < self._problem.n_steps:
            self._forecast = self._foresee(state, self._action_map.controls(action)[0], n)

    def _foresee(self, state: Array, control: Array, n: int) -> _Forecast:
        """At once, since the model's functions may read something that changes by the next step."""
        size, grid = len(state), self._problem.grid
        sizes = np.abs(state) if grid is None else np.abs(state).max()
        errors = ROUNDING * sizes * _probes(size)
        if np.any(self._sensor_noise):
            shapes = _probes(size) if grid is None else grid.modes
            errors = np.vstack([errors, self._sensor_noise * shapes])
        states = np.vstack([state, state + errors])
        after = self._stepped(states, np.tile(control, (len(states), 1)), n)
        moves = after[1:] - after[0]  # a wrap among them only allows more
        moves = np.vstack([moves[np.isfinite(moves).all(axis=1)], errors])
        measured = np.linalg.norm(moves, axis=0)
        if self._problem.fit is not None:  # a fitted model has owned up to errors of this size
            measured += self._problem.fit.largest_misses
        return _Forecast(n, state, control, after[0], measured, self._disturbed(state, control, n))

    def _evidence(self, forecast: _Forecast, state: Array) -> float:
        """From a step that led to `state`. The caller may have applied any other action."""
        n, before, control = forecast[:3]
        found = _evidence(self._misfits(forecast, (state - forecast.after)[None]))[0]
        if not found > 0:  # NaN where the model is undefined, which its planner will say
            return float(np.nan_to_num(found))

        def misfits(controls: Array) -> Array:
            noisy = forecast._replace(disturbed=self._disturbed(before, controls[0], n))
            after = self._stepped(np.tile(before, (len(controls), 1)), controls, n)
            return self._misfits(noisy, self._periods.shortest(state - after))

        if (members := self._action_map.control_set) is not None:
            chunks = np.array_split(members, 1 + len(members) * len(state) // 10**6)
            weighed = np.concatenate([_evidence(misfits(chunk)) for chunk in chunks])
            control = members[np.nan_to_num(weighed, nan=np.inf).argmin()]
        else:
            control = self._explaining(misfits, control)
        return float(min(found, _evidence(misfits(control[None]))[0]))

    def _explaining(self, misfits: Callable[[Array], Array], control: Array) -> Array:
        """The admissible control with the least misfit, by Gauss–Newton from the planner's."""
        (low, high), (least, most) = self._problem.control_bounds, self._problem.working_bounds
        free = low < high
        for _ in range(_ITERATIONS if free.any() else 0):
            nudges = 1e-4 * np.where(control - least < most - control, most - least, least - most)
            values = misfits(np.vstack([control, control + np.diag(nudges)[free]]))
            if not np.isfinite(values).all() or _evidence(values[:1])[0] < 0:
                break
            values = values.reshape(len(values), -1)
            slopes = (values[1:] - values[0]).T / nudges[free]
            room = (low - control)[free], (high - control)[free]
            control = control.copy()
            control[free] += lsq_linear(slopes, -values[0], room, "bvls").x
        return control

    def _misfits(self, forecast: _Forecast, misses: Array) -> Array:
        """(k, 2, d): misses in units of their errors; whole, and less what the noise could add."""
        sizes = (
            np.abs(forecast.after) if self._problem.grid is None else np.abs(forecast.after).max()
        )
        floor = forecast.measured + ROUNDING * (sizes + forecast.disturbed) + _TINY
        misfits = np.zeros((len(misses), 2, len(floor)))
        misfits[:, 0] = misses / np.hypot(floor, forecast.disturbed)
        if self._span is not None:
            misfits[:, 1] = (misses - misses @ self._span @ self._span.T) / floor.max()
        return misfits

    def _disturbed(self, state: Array, control: Array, n: int) -> Array:
        """The standard deviation of each entry's noise."""
        noise = self._noise
        draws = np.ones((1, noise.count)) if noise.shapes is None else np.eye(noise.count)
        rows = (len(draws), 1)
        if not noise.count:
            return np.zeros_like(state)
        kicks = noise.kicks(np.tile(state, rows), np.tile(control, rows), n, draws)
        return np.linalg.norm(kicks, axis=0)

    def _stepped(self, states: Array, controls: Array, n: int) -> Array:
        return self._problem.guarded().next_states(states, controls, n)

    @cached_property
    def _periods(self) -> Periods:
        return Periods.of(self._problem)

    @cached_property
    def _span(self) -> Array | None:
        """Orthonormal columns that hold all the noise, if it has a few fixed shapes."""
        noise = self._noise
        if not noise.count or noise.shapes is None or not noise.additive:
            return None
        return np.linalg.qr((noise.sizes * noise.shapes).T)[0]


def _evidence(misfits: Array) -> Array:
    """Entries' errors may be correlated in any way, so their mean square counts as one error's."""
    return np.array([evidence(each, 1) for each in np.mean(misfits**2, axis=2).max(axis=1)])


@cache
def _probes(size: int) -> Array:
    """Rows whose covariance is the identity: exactly if they can be few, and else on average."""
    if size <= _PROBES:
        return np.eye(size)
    return np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, size)) / math.sqrt(_PROBES)
