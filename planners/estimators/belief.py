"""A Gaussian belief about the state, and Kalman's correction of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from tsa_gym.arrays import Array

_NEGLIGIBLE = 1e-10  # a direction's variance, as a share of the largest


@dataclass(frozen=True, eq=False)
class Belief:
    """The covariance is directionsᵀ·directions, and is never formed."""

    mean: Array  # (d,)
    directions: Array  # (r, d)

    @cached_property
    def spread(self) -> Array:
        """Each entry's standard deviation."""
        return np.sqrt(np.einsum("ij,ij->j", self.directions, self.directions))

    def is_within(self, limit: float) -> bool:
        """Whether no entry, with its spread, is larger than `limit` or undefined."""
        return bool((np.abs(self.mean) + self.spread).max() <= limit)

    def plus(self, *directions: Array) -> "Belief":
        """With independent errors along more directions."""
        return Belief(self.mean, np.concatenate([self.directions, *directions]))

    def compressed(self, most: int) -> "Belief":
        """The same covariance from at most `most` directions, or else its leading part."""
        rows = self.directions
        if rows.shape[1] <= min(len(rows), most):  # exact, whatever the entries' units
            return Belief(self.mean, _triangle(rows))
        variances, mixtures = np.linalg.eigh(rows @ rows.T)
        kept = variances > _NEGLIGIBLE * variances.max(initial=0.0)
        return Belief(self.mean, mixtures[:, kept][:, -most:].T @ rows)


def conditioned(belief: Belief, responses: Array, innovation: Array) -> tuple[Belief, float]:
    """The belief given a measurement, and the innovation's squared Mahalanobis length.

    The measurement is scaled so that its independent errors have unit size. Row i of `responses`
    is what direction i adds to it; any further rows are errors that its entries share.
    """
    count, readings = responses.shape
    # Least squares for the weights w of the rows: |w|² + |innovation − w·responses|².
    system = np.zeros((readings + count, count + 1))
    system[:readings, :count], system[:readings, count] = responses.T, innovation
    np.fill_diagonal(system[readings:], 1.0)
    triangle = _triangle(system)
    rows = np.zeros((count, len(belief.mean)))
    rows[: len(belief.directions)] = belief.directions
    if count:  # rows ← R⁻ᵀ·rows, in place
        rows = blas.dtrsm(1.0, triangle[:-1, :-1], rows.T, side=1, overwrite_b=True).T
    return Belief(belief.mean + triangle[:-1, -1] @ rows, rows), float(triangle[-1, -1] ** 2)


def _triangle(matrix: Array) -> Array:
    """The upper triangular R with RᵀR = matrixᵀ·matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))
