"""Recognise a map of degree two, such as a flow's advection, and evaluate it from its coefficients.

A reduced model can then take a step without ever visiting the full grid.
"""

from collections.abc import Callable

import numpy as np

from tsa_gym.arrays import Array

_ROUNDING = 1e-9
_PROBE_SIZES = np.geomspace(1e-3, 10, 9)  # of the states' size
_BLOCK = 32  # rows whose r × r Jacobians fit the cache together


class QuadraticMap:
    """f(z) = c + z·L + Σᵢⱼ zᵢzⱼ·Tᵢⱼ, fitted to `function` at points of length about `size`."""

    def __init__(self, function: Callable[[Array], Array], rank: int, size: float) -> None:
        axes = size * np.eye(rank)
        self._constant = function(np.zeros((1, rank)))
        ahead, behind = function(axes) - self._constant, function(-axes) - self._constant
        self._linear = (ahead - behind) / (2 * size)
        tensor = np.empty((rank, rank, rank))
        for i in range(rank):
            mixed = function(axes[i] + axes[i:]) - self._constant - ahead[i] - ahead[i:]
            tensor[i, i:] = tensor[i:, i] = mixed / (2 * size**2)
        self._tensor = tensor.reshape(rank, -1)

    def __call__(self, states: Array) -> Array:
        result = self._constant + states @ self._linear
        for first in range(0, len(states), _BLOCK):
            rows = slice(first, first + _BLOCK)
            result[rows] += (states[rows, None] @ self._contracted(states[rows]))[:, 0]
        return result

    def adjoint(self, states: Array, costates: Array) -> Array:
        """costates·∂f/∂z."""
        result = costates @ self._linear.T
        for first in range(0, len(states), _BLOCK):
            rows = slice(first, first + _BLOCK)
            result[rows] += 2 * (self._contracted(states[rows]) @ costates[rows, :, None])[..., 0]
        return result

    def _contracted(self, states: Array) -> Array:
        return (states @ self._tensor).reshape(len(states), *self._linear.shape)


def as_quadratic_map(
    function: Callable[[Array], Array], state: Array, size: float
) -> QuadraticMap | None:
    """`function` as a polynomial, if the two agree to rounding near to zero and `state` and far."""
    directions = np.random.default_rng(0).standard_normal((len(_PROBE_SIZES), len(state)))
    steps = size * _PROBE_SIZES[:, None] * directions / np.sqrt(len(state))
    with np.errstate(all="ignore"):
        try:
            # Third differences rule out most maps before the r²/2 evaluations of a fit.
            line = function(state + np.arange(-1, 3)[:, None] * steps[-3])
            if not _is_rounding(np.diff(line, 3, axis=0), np.abs(line).max()):
                return None
            fitted = QuadraticMap(function, len(state), size)
            probes = np.vstack([steps, state + steps, state - steps])
            truth = function(probes)
        except (
            ValueError,
            ArithmeticError,
        ):  # a function that refuses some states is no polynomial
            return None
        scales = np.maximum(np.abs(truth).max(axis=1, keepdims=True), np.abs(line).max())
        return fitted if _is_rounding(fitted(probes) - truth, scales) else None


def _is_rounding(errors: Array, scales: Array) -> bool:
    return bool(np.isfinite(errors).all() and (np.abs(errors) <= _ROUNDING * scales).all())
