"""A fitted function of a few inputs, with its exact gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tsa_gym.arrays import Array

GAUSSIAN = 0  # in place of a polynomial kernel's degree
_BLOCK = 1 << 15  # kernel values at once: 256 kB, so that they stay in the processor's cache


class Kernel:
    """(1 + x·c)^degree, or exp(−|x − c|²/2), for each point x and each of the `centres` c."""

    def __init__(self, centres: Array, degree: int) -> None:
        self._degree, ones = degree, np.ones(len(centres))
        offsets = (
            [-np.sum(centres**2, axis=1) / 2, -ones / 2] if degree == GAUSSIAN else [ones, 0 * ones]
        )
        self._columns = np.vstack([centres.T, *offsets])

    def __call__(self, points: Array) -> Array:
        return self._values(self._rows(points))

    def inner(self, points: Array) -> Array:
        """1 + x·c, or −|x − c|²/2, by one product."""
        return self._rows(points) @ self._columns

    def nearest(self, points: Array) -> Array:
        """The index of the centre at which `inner` is largest."""
        return self._in_blocks(lambda x: (x @ self._columns).argmax(axis=1), self._rows(points))

    def sums(self, points: Array, weights: Array) -> Array:
        """The values times the (M, o) weights."""
        return self._in_blocks(lambda rows: self._values(rows) @ weights, self._rows(points))

    def pull_back(self, points: Array, weights: Array, costates: Array) -> Array:
        """The gradient of costates·`sums` at each point."""
        columns, across = self._columns, weights.T.copy()

        def block(rows: Array, costates: Array) -> Array:
            slopes = self._values(rows) if self._degree == GAUSSIAN else rows @ columns
            if self._degree == 3:
                slopes *= slopes
            if len(across) == 1:  # the weights then fit in the last product
                return costates * (slopes @ (across * columns).T)
            slopes *= costates @ across
            return slopes @ columns.T

        by_rows = self._in_blocks(block, self._rows(points), costates)
        return (self._degree or 1) * (by_rows[:, :-2] + 2 * points * by_rows[:, -1:])

    def _rows(self, points: Array) -> Array:
        rows = np.ones((len(points), len(self._columns)))
        rows[:, :-2], rows[:, -1] = points, np.einsum("ij,ij->i", points, points)
        return rows

    def _values(self, rows: Array) -> Array:
        values = rows @ self._columns
        if self._degree == GAUSSIAN:
            return np.exp(np.maximum(values, -200.0, out=values), out=values)  # no slow subnormals
        values *= values if self._degree == 2 else values * values
        return values

    def _in_blocks(self, function: Callable[..., Array], *arrays: Array) -> Array:
        size = _BLOCK // self._columns.shape[1] + 1
        if len(arrays[0]) <= size:
            return function(*arrays)
        starts = range(0, len(arrays[0]), size)
        return np.concatenate([function(*(a[i : i + size] for a in arrays)) for i in starts])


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
        if self._form is not None:
            linear, matrix, constant = self._form
            values[:, 0] += np.einsum("ij,ij->i", points @ matrix + linear, points) + constant
        elif len(self.centres):
            values += self._kernel.sums(points * self.scales, self.weights)
        return values

    def pull_back(self, points: Array, costates: Array) -> Array:
        """The gradient of costates·f at each point, (k, n)."""
        gradients = costates @ self.slopes.T + 2 * points * (costates @ self.squares.T)
        if self._form is not None:
            gradients += costates * (self._form[0] + 2 * points @ self._form[1])
        elif len(self.centres):
            rows = costates.any(axis=1)  # a cost's derivatives are asked for with none
            scaled = points[rows] * self.scales
            pulled = self._kernel.pull_back(scaled, self.weights, costates[rows])
            gradients[rows] += pulled * self.scales
        return gradients

    @cached_property
    def _form(self) -> tuple[Array, Array, float] | None:
        """b, W and c, if the kernel's part is one number x·b + xᵀWx + c, which is far quicker."""
        if self.degree != 2 or self.weights.shape[1] > 1 or not len(self.centres):
            return None
        centres, weights = self.centres * self.scales, self.weights[:, 0]
        return 2 * weights @ centres, centres.T * weights @ centres, float(weights.sum())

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
