"""A fitted function of a few inputs, with its exact gradient."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tsa_gym.arrays import Array

GAUSSIAN = 0  # in place of a polynomial kernel's degree


class Kernel:
    """(1 + x·c)^degree, or exp(−|x − c|²/2), for each point x and each of the `centres` c."""

    def __init__(self, centres: Array, degree: int) -> None:
        self._degree, ones = degree, np.ones(len(centres))
        offsets = (
            [-np.sum(centres**2, axis=1) / 2, -ones / 2] if degree == GAUSSIAN else [ones, 0 * ones]
        )
        self._columns = np.vstack([centres.T, *offsets])

    def __call__(self, points: Array) -> Array:
        values = self.inner(points)
        if self._degree == GAUSSIAN:
            return np.exp(np.maximum(values, -200.0, out=values), out=values)  # no slow subnormals
        return values * values if self._degree == 2 else values * values * values

    def inner(self, points: Array) -> Array:
        """1 + x·c, or −|x − c|²/2, by one product."""
        rows = np.ones((len(points), len(self._columns)))
        rows[:, :-2], rows[:, -1] = points, np.einsum("ij,ij->i", points, points)
        return rows @ self._columns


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
            values += self._kernel(points * self.scales) @ self.weights
        return values

    def pull_back(self, points: Array, costates: Array) -> Array:
        """The gradient of costates·f at each point, (k, n)."""
        gradients = costates @ self.slopes.T + 2 * points * (costates @ self.squares.T)
        if not len(self.centres):
            return gradients
        scaled, mixed = points * self.scales, costates @ self.weights.T
        if self.degree == GAUSSIAN:
            mixed *= self._kernel(scaled)
            inner = mixed @ self.centres - mixed.sum(axis=1, keepdims=True) * scaled
        else:
            lower = self._kernel.inner(scaled) ** (self.degree - 1)
            inner = self.degree * (mixed * lower) @ self.centres
        return gradients + inner * self.scales

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self.centres, self.degree)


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
