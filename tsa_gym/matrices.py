"""Dense or sparse matrices: reading them, and applying them or their inverse to rows."""

import warnings
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from tsa_gym import checks
from tsa_gym.arrays import Array, Matrix
from tsa_gym.limits import MAX_INPUTS, MAX_UNKNOWNS

# Up to this size one dense product is quicker than a sparse product or solve.
_SMALL = 128


def dense(matrix: Matrix) -> Array:
    """The matrix as a NumPy array."""
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def square_matrix(name: str, value: Any, size: int | None = None) -> Matrix:
    """A finite square matrix, sparse if it came sparse."""
    if sparse.issparse(value):
        checks.count(f"The size of {name}", max(value.shape), most=MAX_UNKNOWNS)
        matrix = sparse.csr_array(value, copy=True)
        matrix.data = checks.finite_array(name, matrix.data)
    else:
        matrix = np.atleast_2d(checks.finite_array(name, value))
    size = size or matrix.shape[0]
    if matrix.shape != (size, size) or size == 0:
        raise ValueError(f"{name} has shape {matrix.shape}; it must be square, ({size}, {size}).")
    return matrix


def input_matrix(value: Any, size: int) -> Array:
    """B as a (d, m) array; a vector, row or column, is one input."""
    if sparse.issparse(value):
        checks.count(
            "The number of inputs", min(value.shape) if value.ndim == 2 else 1, 0, MAX_INPUTS
        )
        value = dense(value)
    matrix = checks.finite_array("B", value)
    if matrix.size == size == max(matrix.shape, default=1):
        return matrix.reshape(size, 1)
    if size == 1 and matrix.ndim == 1:
        matrix = matrix[None]
    if matrix.ndim != 2 or matrix.shape[0] != size or matrix.size == 0:
        raise ValueError(f"B has shape {matrix.shape}; it must be ({size}, m), a column per input.")
    checks.count("The number of inputs", matrix.shape[1], most=MAX_INPUTS)
    return matrix


def weight_matrix(name: str, value: Any, size: int) -> Matrix:
    """A quadratic form's symmetric matrix; a scalar or a vector is its diagonal."""
    if not sparse.issparse(value):
        value = checks.finite_array(name, value)
    if np.prod(value.shape) == max(value.shape, default=1) and np.prod(value.shape) in (1, size):
        diagonal = np.resize(checks.vector(name, dense(value)), size)
        return np.diag(diagonal) if size <= _SMALL else sparse.diags_array(diagonal, format="csr")
    matrix = square_matrix(name, value, size)
    return (matrix + matrix.T) / 2


def shifted_identity(matrix: Matrix, factor: float) -> Matrix:
    """I + factor·matrix."""
    size = matrix.shape[0]
    return (sparse.eye_array(size) if sparse.issparse(matrix) else np.eye(size)) + factor * matrix


def _compact(matrix: Matrix) -> Matrix:
    """The storage in which the matrix is quickest to use."""
    size = max(matrix.shape)
    if size <= _SMALL:
        return dense(matrix)
    if sparse.issparse(matrix) or np.count_nonzero(matrix) < 0.05 * size**2:
        return sparse.csr_array(matrix)
    return matrix


class Product:
    """y ↦ M y for each row y of a batch."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = _compact(matrix)
        entries = (self._matrix != 0).sum()
        diagonal = self._matrix.diagonal()
        self._diagonal = diagonal.copy() if entries == np.count_nonzero(diagonal) else None

    def __call__(self, rows: Array) -> Array:
        if self._diagonal is not None:
            return rows * self._diagonal
        if sparse.issparse(self._matrix):
            return (self._matrix @ rows.T).T
        return rows @ self._matrix.T

    def transposed(self, rows: Array) -> Array:
        """Mᵀ y for each row."""
        return rows @ self._matrix if self._diagonal is None else rows * self._diagonal

    def form(self, rows: Array) -> Array:
        """yᵀ M y for each row."""
        if self._diagonal is not None:
            return np.dot(rows * rows, self._diagonal)
        return np.einsum("ij,ij->i", rows, self(rows))


def _sparse_factors(matrix: Matrix) -> Any:
    # The symmetric ordering gives the sparsest factors, but only if pivoting swaps no rows, which
    # a dominant diagonal ensures. Otherwise its fill can be quadratic in the size.
    dominant = (2 * np.abs(matrix.diagonal()) >= abs(matrix).sum(axis=0)).all()
    return splu(matrix, permc_spec="MMD_AT_PLUS_A" if dominant else "COLAMD")


class Inverse:
    """y ↦ M⁻¹ y for each row y of a batch, from one factorisation."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = _compact(matrix)
        self._factors: Any = None
        try:
            if sparse.issparse(self._matrix):
                self._factors = _sparse_factors(sparse.csc_array(self._matrix))
            else:
                with warnings.catch_warnings(action="error", category=linalg.LinAlgWarning):
                    self._inverse = linalg.inv(self._matrix)
        except (RuntimeError, linalg.LinAlgError, linalg.LinAlgWarning):
            raise ValueError(
                "The implicit scheme's matrix is singular at this dt. Change dt or the scheme."
            ) from None

    def __call__(self, rows: Array) -> Array:
        return rows @ self._inverse.T if self._factors is None else self._factors.solve(rows.T).T

    def transposed(self, rows: Array) -> Array:
        """M⁻ᵀ y for each row."""
        return rows @ self._inverse if self._factors is None else self._factors.solve(rows.T, "T").T

    def __reduce__(self) -> tuple[type, tuple[Matrix]]:
        return Inverse, (self._matrix,)  # SuperLU's factors cannot be pickled
