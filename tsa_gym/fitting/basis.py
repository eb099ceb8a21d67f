"""Coordinates of size one for logged states: their proper orthogonal decomposition."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tsa_gym.arrays import Array

MOST_RANK = 64  # a step of the polish takes time as the cube of this
SMALL = 16  # entries, which may then each have units of their own; a larger state is a field
_ACCURACY = 1e-5  # of the states' spread; float32 states resolve a hundredth of this
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class Basis:
    """z = (y − mean)·encoder and y = mean + z·decoder. The logged z have a mean square of 1."""

    mean: Array
    encoder: Array  # (d, r)
    decoder: Array  # (r, d)
    error: float  # the typical length of what it leaves out and of rounding, in z's units

    @classmethod
    def of(cls, states: Array, most: int, accuracy: float = _ACCURACY) -> Self:
        """The leading directions, as few as hold the states and no more than `most`.

        A field's may leave out `accuracy` of its spread.
        """
        from sklearn.utils.extmath import randomized_svd  # it is slow to import

        mean, spreads, size = states.mean(axis=0), states.std(axis=0), states.shape[1]
        varied = spreads > _ROUNDING * np.abs(mean)
        if not varied.any():
            raise ValueError("The logged states never change, so there is nothing to fit.")
        units = np.where(varied, spreads, 1.0) * np.sqrt(varied.sum())
        units = units if size <= SMALL else np.full(size, np.linalg.norm(spreads))
        scaled = (states - mean) * varied / units / np.sqrt(len(states))
        count = min(size, len(states), MOST_RANK if size > SMALL else size)
        _, lengths, rows = randomized_svd(scaled, count, n_iter=4, random_state=0)
        beyond = np.sum((scaled - scaled @ rows.T @ rows) ** 2)
        left = np.sqrt(beyond + np.append(np.cumsum(lengths[::-1] ** 2)[-2::-1], 0.0))
        rounding = _ROUNDING * np.linalg.norm(varied * np.hypot(mean, spreads) / units)
        allowed = max(_ACCURACY if size <= SMALL else accuracy, rounding)
        rank = min(int(np.sum(left > allowed)) + 1, count)
        rank = rank if size <= SMALL else min(rank, max(most, 1))
        rows = rows[:rank] * varied
        return cls(mean, (rows / units).T.copy(), rows * units, float(left[rank - 1] + rounding))

    @classmethod
    def identity(cls, rank: int) -> Self:
        """For states that are coordinates already."""
        return cls(np.zeros(rank), np.eye(rank), np.eye(rank), 0.0)

    @property
    def rank(self) -> int:
        """The number of coordinates."""
        return len(self.decoder)

    def encoded(self, states: Array) -> Array:
        """The coordinates of states."""
        return (states - self.mean) @ self.encoder

    def decoded(self, coordinates: Array) -> Array:
        """The states of coordinates."""
        return self.mean + coordinates @ self.decoder
