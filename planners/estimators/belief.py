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

    @property
    def tolerance(self) -> float:
        """How many times their stated variance the readings' errors are taken to have."""
        return 1.0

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
            return Belief(self.mean, triangle(rows))
        variances, mixtures = np.linalg.eigh(rows @ rows.T)
        kept = variances > _NEGLIGIBLE * variances.max(initial=0.0)
        return Belief(self.mean, mixtures[:, kept][:, -most:].T @ rows)


def conditioned(
    directions: Array, responses: Array, innovations: Array
) -> tuple[Array, Array, Array]:
    """Kalman's correction, for each of the (k, p) `innovations` of one measurement.

    The measurement is scaled so that its independent errors have unit size. Row i of `responses`
    is what direction i adds to it; any further rows are errors that its entries share. It returns
    the new directions, the (k, d) moves of the mean, and a matrix whose k columns have the
    innovations' Mahalanobis lengths and products.
    """
    count, readings = responses.shape
    # Least squares for the weights w of the rows: |w|² + |innovation − w·responses|².
    system = np.zeros((readings + count, count + len(innovations)))
    system[:readings, :count], system[:readings, count:] = responses.T, innovations.T
    np.fill_diagonal(system[readings:, :count], 1.0)
    upper = triangle(system)
    rows = np.zeros((count, directions.shape[1]))
    rows[: len(directions)] = directions
    if count:  # rows ← R⁻ᵀ·rows, in place
        rows = blas.dtrsm(1.0, upper[:count, :count], rows.T, side=1, overwrite_b=True).T
    return rows, upper[:count, count:].T @ rows, upper[count:, count:]


def studentised(responses: Array, innovation: Array) -> Array:
    """How many standard deviations each reading is from what the belief and the others predict."""
    count, readings = responses.shape
    explained = np.linalg.qr(np.vstack([responses.T, np.eye(count)]))[0][:readings]
    variances = np.maximum(1 - np.einsum("ij,ij->i", explained, explained), np.finfo(float).eps)
    return (innovation - explained @ (innovation @ explained)) / np.sqrt(variances)


def triangle(matrix: Array) -> Array:
    """The upper triangular R with RᵀR = matrixᵀ·matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r")) if len(matrix) else matrix
