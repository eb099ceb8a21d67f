"""Solving with an implicit scheme's matrix, whatever units its rows and columns are in."""

from typing import Any

import numpy as np
from scipy import sparse

from tsa_gym.arrays import Array, Matrix
from tsa_gym.matrices import compact, equilibration, sparse_factors

_SINGULAR = 1e13  # a sensitivity at which rounding the entries leaves three digits at most


class SingularError(ValueError):
    """A matrix has no inverse, to working precision."""


class Inverse:
    """y ↦ M⁻¹ y for each row y of a batch, from one factorisation. M is the sum of the terms."""

    def __init__(self, *terms: Matrix) -> None:
        self._terms = terms = tuple(compact(term) for term in terms)
        matrix = compact(sum(terms[1:], terms[0]))
        self._factors: Any = None
        self._scales: tuple[Array, Array] | None = None
        try:
            with np.errstate(all="ignore"):
                self._factorise(matrix)
                sensitivity = self._sensitivity()
        except (RuntimeError, MemoryError, np.linalg.LinAlgError) as error:
            if "singular" not in str(error).lower():  # SuperLU's other errors are failed mallocs
                raise MemoryError(
                    f"Memory ran out while factorising the scheme's matrix of {matrix.shape[0]:,} "
                    "unknowns. Use a coarser grid, or allow the process more memory."
                ) from None
            sensitivity = np.inf
        if not sensitivity < _SINGULAR:
            raise SingularError

    def __call__(self, rows: Array) -> Array:
        if self._factors is None:
            return rows @ self._inverse.T
        return self._solve(rows, "N", self._scales)

    def transposed(self, rows: Array) -> Array:
        """M⁻ᵀ y for each row."""
        if self._factors is None:
            return rows @ self._inverse
        return self._solve(rows, "T", self._scales and self._scales[::-1])

    def _solve(self, rows: Array, how: str, scales: tuple[Array, Array] | None) -> Array:
        if scales is None:
            return self._factors.solve(rows.T, how).T
        return self._factors.solve((rows * scales[0]).T, how).T * scales[1]

    def _factorise(self, matrix: Matrix) -> None:
        if not sparse.issparse(matrix):
            left, right = equilibration(matrix)
            self._inverse = right[:, None] * np.linalg.inv(left[:, None] * matrix * right) * left
            return
        self._factors, self._scales = sparse_factors(matrix)

    def _sensitivity(self) -> float:
        """The spectral radius of M⁻¹Δ, where Δ is the terms with each entry times a random factor.

        Unlike a condition number, it is the same in all units.
        """
        rng, changes = np.random.default_rng(0), [term.copy() for term in self._terms]
        for change in changes:
            entries = change.data if sparse.issparse(change) else change
            entries *= rng.uniform(-1, 1, entries.shape)
        probe, growth = rng.uniform(-1, 1, changes[0].shape[0]), 0.0
        for _ in range(4):
            probe = self(np.sum([change @ probe for change in changes], axis=0)[None])[0]
            growth = float(np.abs(probe).max())
            probe /= growth or 1.0
        return growth

    def __reduce__(self) -> tuple[type, tuple[Matrix, ...]]:
        return Inverse, self._terms  # SuperLU's factors cannot be pickled
