"""A fitted function of a few inputs, with its exact gradient."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tsa_gym.arrays import Array

GAUSSIAN = 0  # in place of a polynomial kernel's degree


def kernel(points: Array, centres: Array, degree: int) -> Array:
    """(1 + x·c)^degree, or exp(−|x − c|²/2), for each point and centre."""
    values = points @ centres.T
    if degree != GAUSSIAN:
        values += 1.0
        return values * values if degree == 2 else values * values * values
    values -= np.einsum("ij,ij->i", points, points)[:, None] / 2
    values -= np.einsum("ij,ij->i", centres, centres) / 2
    return np.exp(values.clip(-200.0, 0.0, out=values), out=values)  # no slow subnormals


@dataclass(frozen=True, eq=False)
class Surface:
    """f(x) = constant + x·slopes + x²·squares + kernel(x·scales, centres)·weights."""

    constant: Array  # (o,)
    slopes: Array  # (n, o)
    squares: Array  # (n, o)
    scales: Array  # (n,); 0 for an input that the kernel ignores
    centres: Array  # (M, n), scaled
    weights: Array  # (M, o)
    degree: int

    @property
    def is_linear(self) -> bool:
        """Whether it is affine."""
        return not len(self.centres) and not self.squares.any()

    def uses(self, index: int) -> bool:
        """Whether it depends on this input."""
        return bool(self.scales[index] or self.slopes[index].any() or self.squares[index].any())

    def __call__(self, points: Array) -> Array:
        values = self.constant + points @ self.slopes + (points * points) @ self.squares
        if len(self.centres):
            values += kernel(points * self.scales, self.centres, self.degree) @ self.weights
        return values

    def pull_back(self, points: Array, costates: Array) -> Array:
        """The gradient of costates·f at each point, (k, n)."""
        gradients = costates @ self.slopes.T + 2 * points * (costates @ self.squares.T)
        if not len(self.centres):
            return gradients
        scaled, mixed = points * self.scales, costates @ self.weights.T
        if self.degree == GAUSSIAN:
            mixed *= kernel(scaled, self.centres, GAUSSIAN)
            inner = mixed @ self.centres - mixed.sum(axis=1, keepdims=True) * scaled
        else:
            lower = (1 + scaled @ self.centres.T) ** (self.degree - 1)
            inner = self.degree * (mixed * lower) @ self.centres
        return gradients + inner * self.scales


@dataclass(frozen=True, eq=False)
class Regressed:
    """A user's fitted scikit-learn `regressor` of the first `inputs`. It has no gradient."""

    regressor: Any
    inputs: int
    outputs: int
    is_linear = False

    def uses(self, index: int) -> bool:
        """Whether it depends on this input."""
        return index % (self.inputs + 1) < self.inputs

    def __call__(self, points: Array) -> Array:
        values = np.full((len(points), self.outputs), np.nan)
        finite = np.abs(points).max(axis=1) < np.finfo(np.float32).max ** 0.25  # it refuses others
        if finite.any():
            found = self.regressor.predict(points[finite, : self.inputs])
            values[finite] = np.reshape(found, (-1, self.outputs))
        return values
