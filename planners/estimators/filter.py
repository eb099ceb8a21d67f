"""The steps of a filter, for one problem with its sensors and noise. Nothing here has memory."""

import copy
import math
from typing import NamedTuple, Self

import numpy as np

from planners.estimators.belief import Belief, conditioned, studentised, triangle
from planners.estimators.forecast import Forecast, by_ensemble, by_tangent, entry_sizes, probes
from planners.estimators.periods import Periods
from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.plant import Plant
from tsa_gym.problem import Problem

KINDS = ("kalman", "ensemble")
ROUNDING = 1e-6  # of float32 observations, relative, with a margin

_MOST_DIRECTIONS = 256
_LARGE = 1000  # unknowns; beyond this, no d × d matrix is formed
_FEWEST_MEMBERS = 48
_SMALLEST = float(np.finfo(np.float32).tiny)
_DROPPED = 2e-5  # the share of a belief's spread that compressing it may have dropped
_BENT = 0.5  # the share of a step's curvature that is taken to lie outside the directions


class Measurement(NamedTuple):
    """The readings that are not missing, each scaled by the size of its own error."""

    seen: Array  # (p,) of bool
    errors: Array
    responses: Array  # see `conditioned`
    innovation: Array
    freedom: int


class Correction(NamedTuple):
    """A belief given some readings, whose `surprise` should be chi-squared with `freedom`."""

    belief: Belief
    surprise: float
    freedom: int


class Filter:
    """A square-root Kalman filter, extended or with an ensemble's forecast.

    It takes the noise from `plant`, and keeps no reference to it. A reading of NaN is skipped.
    """

    def __init__(self, plant: Plant, kind: str | None, problem: Problem | None = None) -> None:
        self.problem = problem = (problem or plant.problem).guarded()
        self.sensors, self.noise = plant.sensors, plant.noise
        self._weights = None if plant.sensors is None else abs(plant.sensors)
        self._initial_spread, self._sensor_noise = plant.initial_spread, plant.sensor_noise
        self._grid = grid = plant.problem.grid
        self.periods = Periods.of(problem)
        self._reading_periods = self.periods.read_by(self.sensors)
        size = problem.state_dim
        self._sampled = grid is None and size > _LARGE
        if kind is None:
            large = size > _LARGE and not problem.is_linear_quadratic
            kind = "ensemble" if large or self._sampled else "kalman"
        self.kind = checks.choice("estimator", kind, KINDS)
        if kind == "kalman" and self._sampled:
            raise ValueError(
                f"Without a grid, noise is independent on each of the {size:,} unknowns, and "
                f"estimator='kalman' takes at most {_LARGE:,}. Use estimator='ensemble', or "
                "give the Problem a grid whose modes are the shapes of its noise."
            )
        shapes = 0 if grid is None else max(len(grid.modes), self.noise.count)
        self._most = size if grid is None else max(_MOST_DIRECTIONS, 2 * shapes)
        if kind == "ensemble":
            wanted = min(size, _MOST_DIRECTIONS) if grid is None else 4 * shapes
            self._most = max(wanted, _FEWEST_MEMBERS - 1)
        self._starts = None if plant.starts is None else self._among_starts(plant)
        reach = (
            0.0 if self._starts is None else np.max(abs(self._starts.mean) + self._starts.spread)
        )
        self.limit = plant.state_limits(np.array([[plant.initial_spread, reach]]))[0]

    def on(self, problem: Problem) -> Self:
        """The same filter for another model of the same plant."""
        twin = copy.copy(self)
        twin.problem = problem.guarded()
        return twin

    def prior(self, state: Array | None, earlier: Belief | None = None) -> Forecast:
        """Before the first reading: a given state exactly, or the environment's random start.

        Nothing carries over from the `earlier` episode's last belief.
        """
        start, none = self.problem.initial_state, self._shapes(0.0, 0)
        if state is not None:
            return Forecast(Belief(state, none), none, np.zeros_like(start))
        belief = self._starts or Belief(start, self._shapes(self._initial_spread, 0))
        return Forecast(belief, none, np.zeros_like(start))

    def forecast(self, belief: Belief, control: Array, n: int) -> Forecast:
        """What step n and its disturbance lead to; past `limit` if the model diverges."""
        problem, belief = self.problem, self.compressed(belief)
        ahead = None
        if self.kind == "ensemble":
            ahead = by_ensemble(problem, self.periods, belief, control, n, self._most + 1)
        if ahead is None or not ahead.belief.is_within(self.limit):  # a member may diverge alone
            ahead = by_tangent(problem, self.periods, belief, control, n)
        # Even a reported control is rounded, and an unstable system amplifies that.
        errors = self._disturbances(belief, control, n), ROUNDING * ahead.inputs
        return ahead._replace(belief=ahead.belief.plus(*errors))

    def compressed(self, belief: Belief) -> Belief:
        """With no more directions than this filter keeps."""
        return belief.compressed(self._most)

    def corrected(self, belief: Belief, readings: Array, bend: Array) -> Correction:
        """The belief given the readings."""
        taken = self.measurement(belief, readings, bend)
        rows, moves, misfit = conditioned(
            belief.directions, taken.responses, taken.innovation[None]
        )
        after = Belief(self.periods.wrapped(belief.mean + moves[0]), rows)
        return Correction(after, float(np.vdot(misfit, misfit)), taken.freedom)

    def measurement(self, belief: Belief, readings: Array, bend: Array) -> Measurement:
        """What the readings say of the belief."""
        # No reading is trusted beyond its rounding, or beyond what the directions can describe.
        unseen, sizes = _DROPPED * belief.spread + _BENT * bend, entry_sizes(self.problem, belief)
        responses, noise = self.read(belief.directions), self._sensor_noise
        if self._weights is not None:
            floor = self._weights @ (unseen + ROUNDING * sizes)
        elif self._grid is None:
            floor = unseen + ROUNDING * sizes
        else:  # the noise is a mix of smooth modes, and what is unseen is shared by all entries
            floor = np.linalg.norm(unseen) + ROUNDING * (sizes + noise)
            responses, noise = np.concatenate([responses, self._shapes(noise, 0)]), 0.0
        errors = np.maximum(floor + ROUNDING * np.abs(readings), noise + _SMALLEST)
        seen, miss = ~np.isnan(readings), self.miss(belief, readings)
        noisy = int(np.count_nonzero(seen * noise))
        if not seen.all():
            errors, responses, miss = errors[seen], responses[:, seen], miss[seen]
        freedom = noisy + min(len(errors) - noisy, len(responses) + 1)
        return Measurement(seen, errors, responses / errors, miss / errors, freedom)

    def wildest(self, belief: Belief, readings: Array, bend: Array) -> int:
        """The index of the reading that agrees least with the belief and the other readings."""
        taken = self.measurement(belief, readings, bend)
        worst = np.abs(studentised(taken.responses, taken.innovation)).argmax()
        return int(np.flatnonzero(taken.seen)[worst])

    def widened(self, belief: Belief, readings: Array, n: int, times: float) -> Belief:
        """A belief that is so many `times` as wide as it takes to explain the readings."""
        seen, miss = ~np.isnan(readings), times * np.nan_to_num(self.miss(belief, readings))
        if self.sensors is None and seen.all():
            return belief.plus(miss[None])
        shapes = self._shapes(1.0, n)
        smooth = 2 * np.linalg.norm(miss) / (np.linalg.norm(self.read(shapes)[:, seen]) or np.inf)
        if self.sensors is None:
            return belief.plus(smooth * shapes, miss[None])
        # What the noise's shapes cannot explain is put at the sensors themselves.
        local = self.sensors.toarray()
        local *= 0.2 * (miss / (local**2).sum(axis=1))[:, None]
        return belief.plus(smooth * shapes, local)

    def miss(self, belief: Belief, readings: Array) -> Array:
        """The readings less those of the belief's mean."""
        return self._reading_periods.shortest(readings - self.read(belief.mean))

    def read(self, states: Array) -> Array:
        """What perfect sensors would read."""
        return states if self.sensors is None else (self.sensors @ states.T).T

    def _among_starts(self, plant: Plant) -> Belief:
        """The mean and covariance of the environment's `starts`; of a sample, for a function."""
        if callable(plant.starts):
            starts, spread = plant.draw_starts(np.random.default_rng(0), _MOST_DIRECTIONS), 0.0
        else:
            starts, spread = plant.starts, plant.initial_spread
        mean = starts.mean(axis=0)
        offsets = (starts - mean) / math.sqrt(len(starts))
        rows = triangle(offsets) if len(offsets) > len(mean) else offsets
        return self.compressed(Belief(mean, rows).plus(self._shapes(spread, 0)))

    def _disturbances(self, belief: Belief, control: Array, n: int) -> Array:
        """Directions with the covariance of step n's noise, averaged over the belief."""
        count = self.noise.count
        draws = self._sample(count, n + 1) if count > _LARGE else np.eye(count)
        states = belief.mean[None] if self.noise.additive else belief.mean + probes(belief, n)
        points, draws = np.repeat(states, len(draws), axis=0), np.tile(draws, (len(states), 1))
        kicks = self.noise.kicks(points, np.tile(control, (len(draws), 1)), n, draws)
        if self.noise.additive:
            return kicks
        kicks = kicks[np.isfinite(kicks).all(axis=1)]  # a probe may leave the function's domain
        return self.compressed(Belief(belief.mean, kicks / math.sqrt(len(states)))).directions

    def _shapes(self, amount: float | Array, n: int) -> Array:
        """Directions with the covariance of the environment's own kind of noise, of this size."""
        size = self.problem.state_dim
        if not np.any(amount):
            return np.zeros((0, size))
        if self._grid is not None:
            return amount * self._grid.modes
        return amount * (self._sample(size, n) if self._sampled else np.eye(size))

    def _sample(self, size: int, seed: int) -> Array:
        """Rows whose covariance is the identity on average."""
        draws = np.random.default_rng(seed).standard_normal((self._most, size))
        return draws / math.sqrt(self._most)
