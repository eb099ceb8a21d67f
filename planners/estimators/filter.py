"""The steps of a filter, for one problem with its sensors and noise. Nothing here has memory."""

import math

import numpy as np

from planners.estimators.belief import Belief, conditioned
from planners.estimators.forecast import Forecast, by_ensemble, by_tangent, entry_sizes
from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.plant import Plant

KINDS = ("kalman", "ensemble")

_MOST_DIRECTIONS = 256
_LARGE = 1000  # unknowns; beyond this, no d × d matrix is formed
_FEWEST_MEMBERS = 48
_ROUNDING = 1e-6  # of float32 observations, relative, with a margin
_SMALLEST = float(np.finfo(np.float32).tiny)
_DROPPED = 2e-5  # the share of a belief's spread that compressing it may have dropped
_BENT = 0.5  # the share of a step's curvature that is taken to lie outside the directions


class Filter:
    """A square-root Kalman filter, extended or with an ensemble's forecast.

    It takes the sizes of the noise from `plant`, and keeps no reference to it.
    """

    def __init__(self, plant: Plant, kind: str | None) -> None:
        self.problem = problem = plant.problem
        for name in ("process_noise", "sensor_noise"):
            if callable(getattr(plant, name)) or np.ndim(getattr(plant, name)):
                raise ValueError(f"The filters take {name} only as one number.")
        self.sensors = plant.sensors
        self._weights = None if plant.sensors is None else abs(plant.sensors)
        self._initial_spread, self._sensor_noise = plant.initial_spread, plant.sensor_noise
        self._disturbance = plant.process_noise * math.sqrt(problem.dt)
        self.limit = plant.state_limits(np.array([[plant.initial_spread]]))[0]
        size, grid = problem.state_dim, problem.grid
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
        self._most = size if grid is None else max(_MOST_DIRECTIONS, 2 * len(grid.modes))
        if kind == "ensemble":
            wanted = min(size, _MOST_DIRECTIONS) if grid is None else 4 * len(grid.modes)
            self._most = max(wanted, _FEWEST_MEMBERS - 1)

    def prior(self, state: Array | None) -> Forecast:
        """Before the first reading: a given state exactly, or the environment's random start."""
        start, none = self.problem.initial_state, self._noise(0.0, 0)
        if state is not None:
            return Forecast(Belief(state, none), none, np.zeros_like(start))
        return Forecast(
            Belief(start, self._noise(self._initial_spread, 0)), none, np.zeros_like(start)
        )

    def forecast(self, belief: Belief, control: Array, n: int) -> Forecast:
        """What step n and its disturbance lead to; past `limit` if the model diverges."""
        problem, belief = self.problem, belief.compressed(self._most)
        ahead = None
        if self.kind == "ensemble":
            ahead = by_ensemble(problem, belief, control, n, self._most + 1)
        if ahead is None or not ahead.belief.is_within(self.limit):  # a member may diverge alone
            ahead = by_tangent(problem, belief, control, n)
        # Even a reported control is rounded, and an unstable system amplifies that.
        errors = self._noise(self._disturbance, n + 1), _ROUNDING * ahead.inputs
        return ahead._replace(belief=ahead.belief.plus(*errors))

    def corrected(self, belief: Belief, readings: Array, bend: Array) -> tuple[Belief, float]:
        """The belief given the readings, and the evidence in them that it was wrong.

        The evidence is the log-likelihood ratio of errors twice their stated size.
        """
        # No reading is trusted beyond its rounding, or beyond what the directions can describe.
        unseen, sizes = _DROPPED * belief.spread + _BENT * bend, entry_sizes(self.problem, belief)
        responses, noise = self._read(belief.directions), self._sensor_noise
        if self._weights is not None:
            floor = self._weights @ (unseen + _ROUNDING * sizes)
        elif self.problem.grid is None:
            floor = unseen + _ROUNDING * sizes
        else:  # the noise is a mix of smooth modes, and what is unseen is shared by all entries
            floor = np.linalg.norm(unseen) + _ROUNDING * (sizes + noise)
            responses, noise = np.concatenate([responses, self._noise(noise, 0)]), 0.0
        errors = np.maximum(floor + _ROUNDING * np.abs(readings), noise or _SMALLEST)
        innovation = readings - self._read(belief.mean)
        after, surprise = conditioned(belief, responses / errors, innovation / errors)
        freedom = len(readings) if noise else min(len(readings), len(responses) + 1)
        return after, 3 / 8 * surprise - freedom * math.log(2)

    def widened(self, belief: Belief, readings: Array, n: int) -> Belief:
        """A belief that is wide enough to explain readings which this one cannot."""
        miss = readings - self._read(belief.mean)
        if self.sensors is None:
            return belief.plus(miss[None])
        shapes = self._noise(1.0, n)
        smooth = 2 * np.linalg.norm(miss) / (np.linalg.norm(self._read(shapes)) or np.inf)
        # What the noise's shapes cannot explain is put at the sensors themselves.
        local = self.sensors.toarray()
        local *= 0.2 * (miss / (local**2).sum(axis=1))[:, None]
        return belief.plus(smooth * shapes, local)

    def _read(self, states: Array) -> Array:
        return states if self.sensors is None else (self.sensors @ states.T).T

    def _noise(self, amount: float, n: int) -> Array:
        """Directions with the covariance of the environment's noise of this size."""
        size, grid = self.problem.state_dim, self.problem.grid
        if amount == 0:
            return np.zeros((0, size))
        if grid is not None:
            return amount * grid.modes
        if not self._sampled:
            return amount * np.eye(size)
        draws = np.random.default_rng(n).standard_normal((self._most, size))
        return amount / math.sqrt(self._most) * draws
