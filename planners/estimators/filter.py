"""The steps of a filter, for one problem with its sensors and noise. Nothing here has memory."""

import math

import numpy as np

from planners.estimators.belief import Belief, conditioned
from planners.estimators.forecast import by_ensemble, by_tangent, control_directions, entry_sizes
from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.plant import Plant

KINDS = ("kalman", "ensemble")

_MOST_DIRECTIONS = 256
_LARGE = 1000  # unknowns; beyond this, no d × d matrix is formed
_FEWEST_MEMBERS = 48
_ROUNDING = 1e-6  # of float32 observations, relative, with a margin
# The share of a forecast's spread that may lie outside its directions: for what is dropped as
# negligible, and for what a nonlinear step bends.
_DROPPED, _BENT = 1e-4, 0.01


class Filter:
    """A square-root Kalman filter, extended or with an ensemble's forecast.

    It takes the sizes of the noise from `plant`, and keeps no reference to it.
    """

    def __init__(self, plant: Plant, kind: str | None) -> None:
        self.problem = problem = plant.problem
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

    def prior(self, state: Array | None) -> Belief:
        """Before the first reading: a given state exactly, or the environment's random start."""
        if state is not None:
            return Belief(state, np.zeros((0, len(state))))
        return Belief(self.problem.initial_state, self._noise(self._initial_spread, 0))

    def forecast(self, belief: Belief, control: Array, n: int, control_known: bool) -> Belief:
        """The belief after step n. It passes `limit` if the model diverges."""
        problem, belief = self.problem, belief.compressed(self._most)
        after = None
        if self.kind == "ensemble":
            after = by_ensemble(problem, belief, control, n, self._most + 1)
        if after is None or not after.is_within(self.limit):  # a far member may diverge alone
            after = by_tangent(problem, belief, control, n)
        after = after.plus(self._noise(self._disturbance, n + 1))
        if problem.control_set is not None:  # the step need not be defined between its rows
            return after
        # Even a reported control is rounded, and an unstable system amplifies that.
        share = _ROUNDING if control_known else 1.0
        return after.plus(share * control_directions(problem, belief.mean, control, n))

    def corrected(self, belief: Belief, readings: Array) -> tuple[Belief, float]:
        """The belief given the readings, and the evidence in them that it was wrong.

        The evidence is the log-likelihood ratio of errors twice their stated size.
        """
        responses, sizes = self._read(belief.directions), entry_sizes(self.problem, belief)
        variances = np.einsum("ij,ij->j", responses, responses)
        noise = self._sensor_noise
        if self._weights is not None:
            sizes = self._weights @ sizes
        elif self.problem.grid is not None:  # the whole state's noise is a mix of smooth modes
            responses, noise = np.vstack([responses, self._noise(noise, 0)]), 0.0
            variances, sizes = variances.sum(), sizes + self._sensor_noise
        # No reading is trusted beyond its rounding, or beyond what a Gaussian can describe.
        floor = _ROUNDING * np.maximum(sizes, np.abs(readings)) + np.finfo(np.float32).tiny
        floor += (_DROPPED if self.problem.is_linear_quadratic else _BENT) * np.sqrt(variances)
        errors = np.maximum(noise, floor)
        innovation = readings - self._read(belief.mean)
        after, surprise = conditioned(belief, responses / errors, innovation / errors)
        freedom = len(readings) if noise else min(len(readings), len(responses) + 1)
        return after, 3 / 8 * surprise - freedom * math.log(2)

    def widened(self, belief: Belief, readings: Array, n: int) -> Belief:
        """A belief that is wide enough to explain readings which this one cannot."""
        miss = readings - self._read(belief.mean)
        if self.sensors is None:
            return belief.plus(miss)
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
