"""An environment's noise, as the planner draws it for episodes of its own."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from tsa_gym.arrays import Array
from tsa_gym.plant import Plant

_SAMPLES = 32  # behind each expectation
_STRIDES = [1, 5, 7, 3, 8, 2, 6, 4]  # of a lattice modulo 17, in an order that spreads it well


@dataclass(frozen=True, eq=False)
class Noise:
    """Each kind of noise is its size times a standard Gaussian mix of the same modes."""

    modes: Array | None  # (q, d); None if the entries are disturbed independently
    entries: int
    step: float = 0.0  # added to the state by each step
    start: float = 0.0  # added to the initial state
    sensor: float = 0.0  # added to what the policy sees
    period: int = 0  # if given, a batch repeats this many independent draws

    @classmethod
    def of(cls, plant: Plant, filtered: bool) -> "Noise":
        """The plant's. A policy that is `filtered` sees estimates, and not the sensors' errors."""
        problem, sensor = plant.problem, 0.0 if filtered else plant.sensor_noise
        modes = None if problem.grid is None else problem.grid.modes
        step = plant.process_noise * problem.dt**0.5
        return cls(modes, problem.state_dim, step, plant.initial_spread, sensor)

    @property
    def sizes(self) -> list[float]:
        """The three sizes."""
        return [self.step, self.start, self.sensor]

    @property
    def rank(self) -> int:
        """The number of modes."""
        return self.entries if self.modes is None else len(self.modes)

    def projected(self, basis: Array | None) -> "Noise":
        """The same noise in the coordinates of orthonormal rows."""
        if basis is None:
            return self
        modes = None if self.modes is None else self.modes @ basis.T
        return replace(self, modes=modes, entries=len(basis))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """(count, d) draws of size one. Odd rows mirror the even ones, which steadies means."""
        if self.period:
            mixes = rng.standard_normal((self.period, self.rank))
            return self._mix(mixes[np.arange(count) % self.period])
        mixes = np.repeat(rng.standard_normal(((count + 1) // 2, self.rank)), 2, axis=0)
        mixes[1::2] *= -1
        return self._mix(mixes[:count])

    def explains(self, change: Array) -> bool:
        """Whether the spread of starts could have made this change to the initial state."""
        mix = change if self.modes is None else np.linalg.lstsq(self.modes.T, change)[0]
        left = np.linalg.norm(change - self._mix(mix))
        likely = np.linalg.norm(mix) < self.start * (np.sqrt(self.rank) + 4)
        return bool(
            likely and left < 0.1 * self.start * np.linalg.norm(self._mix(np.ones_like(mix)))
        )

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """Symmetric samples of one step's noise, and their weights.

        They are drawn too widely and weighted back, so that a few of them reach the tails, where
        a steep charge is felt. Their covariance is the noise's, as far as their number allows.
        """
        rank, half = self.rank, _SAMPLES // 2
        if rank > len(_STRIDES):
            mixes = np.random.default_rng(0).standard_normal((half, rank))
            weights = np.full(half, 1 / half)
        else:
            # A lattice: each mode takes each of its quantiles once.
            uniform = (np.outer(np.arange(1, half + 1), _STRIDES[:rank]) % (half + 1) - 0.5) / half
            uniform[:, 0] = (1 + uniform[:, 0]) / 2  # the mirror images fill the other half
            width = 1 + 1 / max(rank, 2)
            mixes = width * ndtri(uniform)
            weights = np.exp(-(mixes**2).sum(axis=1) * (1 - width**-2) / 2)
            weights /= weights.sum()
        left, _, right = np.linalg.svd(np.sqrt(weights)[:, None] * mixes, full_matrices=False)
        mixes = left @ right * np.sqrt(max(rank / half, 1) / weights)[:, None]
        offsets = self.step * self._mix(mixes)
        return np.vstack([offsets, -offsets]), np.tile(weights / 2, 2)

    def _mix(self, mixes: Array) -> Array:
        return mixes if self.modes is None else mixes @ self.modes
