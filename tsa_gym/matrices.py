"""Dense or sparse matrices: reading them, applying them to rows, and factorising them."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas
from scipy.sparse.linalg import splu

from tsa_gym import checks
from tsa_gym.arrays import Array, Matrix
from tsa_gym.limits import MAX_INPUTS, MAX_UNKNOWNS

# Up to this size one dense product is quicker than a sparse product or solve.
_SMALL = 128
_SWEEPS = 30


def dense(matrix: Matrix) -> Array:
    """The matrix as a NumPy array."""
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def _finite_matrix(name: str, value: Any) -> Matrix:
    if not sparse.issparse(value):
        return np.atleast_2d(checks.finite_array(name, value))
    checks.count(f"The size of {name}", max(value.shape), most=MAX_UNKNOWNS)
    matrix = sparse.csr_array(value if value.ndim == 2 else value.reshape(1, -1), copy=True)
    matrix.data = checks.finite_array(name, matrix.data)
    return matrix


def square_matrix(name: str, value: Any, size: int | None = None) -> Matrix:
    """A finite square matrix, sparse if it came sparse."""
    matrix = _finite_matrix(name, value)
    size = size or matrix.shape[0]
    if matrix.shape != (size, size) or size == 0:
        raise ValueError(f"{name} has shape {matrix.shape}; it must be square, ({size}, {size}).")
    return matrix


def input_matrix(value: Any, size: int, name: str = "B", inputs: int | None = None) -> Array:
    """B or N as a (d, m) array; a vector, row or column, is one input."""
    if sparse.issparse(value):
        checks.count(f"The size of {name}", max(value.shape), most=MAX_UNKNOWNS)
        checks.count(
            "The number of inputs", min(value.shape) if value.ndim == 2 else 1, 0, MAX_INPUTS
        )
        value = dense(value)
    matrix = checks.finite_array(name, value)
    shape = matrix.shape
    if matrix.size == size == max(shape, default=1):
        matrix = matrix.reshape(size, 1)
    elif size == 1 and matrix.ndim == 1:
        matrix = matrix[None]
    if matrix.ndim != 2 or matrix.shape != (size, inputs or matrix.shape[1]) or matrix.size == 0:
        raise ValueError(
            f"{name} has shape {shape}; it must be ({size}, {inputs or 'm'}), a column per input."
        )
    checks.count("The number of inputs", matrix.shape[1], most=MAX_INPUTS)
    return matrix


def output_matrix(value: Any, size: int) -> Matrix:
    """C as a (p, d) matrix, sparse if it came sparse; a vector, row or column, is one output."""
    matrix = _finite_matrix("C", value)
    if matrix.shape == (size, 1):
        return matrix.T
    if matrix.shape[1:] != (size,) or matrix.shape[0] == 0:
        raise ValueError(f"C has shape {matrix.shape}; it must be (p, {size}), a row per output.")
    return matrix


def mass_matrix(value: Any, size: int, name: str = "E") -> Matrix:
    """A square matrix; a scalar or a vector is its diagonal."""
    if not sparse.issparse(value):
        value = checks.finite_array(name, value)
    if np.prod(value.shape) == max(value.shape, default=1) and np.prod(value.shape) in (1, size):
        diagonal = np.resize(checks.vector(name, dense(value)), size)
        return np.diag(diagonal) if size <= _SMALL else sparse.diags_array(diagonal, format="csr")
    return square_matrix(name, value, size)


def weight_matrix(name: str, value: Any, size: int) -> Matrix:
    """A quadratic form's symmetric matrix; a scalar or a vector is its diagonal."""
    matrix = mass_matrix(value, size, name)
    return (matrix + matrix.T) / 2


def compact(matrix: Matrix) -> Matrix:
    """The storage in which the matrix is quickest to use."""
    if max(matrix.shape) <= _SMALL:
        return dense(matrix)
    if sparse.issparse(matrix) or np.count_nonzero(matrix) < 0.05 * matrix.size:
        return sparse.csr_array(matrix)
    return matrix


class Product:
    """y ↦ M y for each row y of a batch."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = compact(matrix)
        entries = (self._matrix != 0).sum()
        diagonal = self._matrix.diagonal()
        is_diagonal = matrix.shape[0] == matrix.shape[1] and entries == np.count_nonzero(diagonal)
        self._diagonal = diagonal.copy() if is_diagonal else None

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


def first_order_form(M: Matrix, D: Matrix, K: Matrix, B: Matrix, C: Matrix) -> dict[str, Matrix]:
    """E, A, B and C of M·q̈ + D·q̇ + K·q = Bu in the state (q, q̇). C may see q alone."""
    K = square_matrix("K", K)
    size = K.shape[0]
    M = mass_matrix(M, size, "M")
    D = sparse.csr_array((size, size)) if D is None else mass_matrix(D, size, "D")
    B, identity = input_matrix(B, size), sparse.eye_array(size)
    if C is not None:
        whole = 2 * size in np.shape(C)[-1:] or np.shape(C) == (2 * size, 1)
        C = sparse.csr_array(output_matrix(C, 2 * size if whole else size))
        C.resize((C.shape[0], 2 * size))
    return {
        "E": sparse.block_diag([identity, sparse.csr_array(M)], format="csr"),
        "A": sparse.bmat([[None, identity], [-sparse.csr_array(K), -sparse.csr_array(D)]], "csr"),
        "B": np.vstack([np.zeros_like(B), B]),
        "C": C,
    }


def sparse_factors(matrix: Matrix) -> tuple[Any, tuple[Array, Array] | None]:
    """SuperLU's factors, and the row and column scales of the matrix that they are of, if any."""
    # SuperLU reserves nearly all the memory that a cap leaves, and OpenBLAS then retries for ever
    # to get its own workspace. So NumPy's copy of it, and SciPy's, take that first.
    np.linalg.solve(np.eye(2), np.ones(2))
    blas.dtrsv(np.eye(2), np.ones(2))
    if factors := _without_pivoting(sparse.csc_array(matrix)):
        return factors, None
    left, right = equilibration(matrix)
    scaled = sparse.diags_array(left) @ matrix @ sparse.diags_array(right)
    return splu(sparse.csc_array(scaled), permc_spec="COLAMD"), (left, right)


def _without_pivoting(matrix: Matrix) -> Any:
    """The factors of a diagonally dominant or symmetric definite matrix; None for any other.

    These need no row swaps, so they can take the symmetric ordering, which gives the sparsest
    factors. With swaps its fill can be quadratic in the size.
    """
    diagonal = matrix.diagonal()
    dominant = (2 * np.abs(diagonal) >= abs(matrix).sum(axis=0)).all()
    if not dominant:
        unit = sparse.diags_array(diagonal**-0.5)
        if not ((diagonal > 0).all() and abs(unit @ (matrix - matrix.T) @ unit).max() < 1e-12):
            return None
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    unswapped = (factors.perm_r == factors.perm_c).all()
    return factors if dominant or (unswapped and (factors.U.diagonal() > 0).all()) else None


def equilibration(matrix: Matrix) -> tuple[Array, Array]:
    """Powers of two for the rows and the columns that bring all their sums near 1 (Sinkhorn)."""
    sizes, right = abs(matrix), np.ones(matrix.shape[0])
    for _ in range(_SWEEPS):
        left = 1 / (sizes @ right)
        right = 1 / (left @ sizes)
    if not np.isfinite([left, right]).all():
        raise np.linalg.LinAlgError("singular: a row or a column is zero")
    return 2 ** np.round(np.log2(left)), 2 ** np.round(np.log2(right))
