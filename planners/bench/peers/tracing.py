"""A problem's batched NumPy functions as CasADi expressions, by calling them on symbols."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from tsa_gym.arrays import Matrix
from tsa_gym.extras import require

ca: Any = require("casadi", "dev")


def traced(function: Callable[..., Any], *vectors: Any, maximum: Callable = ca.fmax) -> Any:
    """`function` of a batch of one row per vector, as a column. `maximum` stands for NumPy's."""
    # NumPy would compare the symbols to work these out.
    replaced = {np.maximum: maximum, np.minimum: ca.fmin, np.absolute: ca.fabs}

    class Symbols(np.ndarray):
        def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
            if ufunc in replaced:
                ufunc = np.frompyfunc(replaced[ufunc], ufunc.nin, 1)
            if "out" in options:
                options["out"] = tuple(np.asarray(each) for each in options["out"])
            return wrapped(getattr(ufunc, method)(*map(np.asarray, inputs), **options))

        def __array_function__(self, *call: Any) -> Any:  # type: ignore[override]
            return wrapped(super().__array_function__(*call))

    def wrapped(value: Any) -> Any:
        symbolic = isinstance(value, np.ndarray) and value.dtype == object
        return value.view(Symbols) if symbolic else value

    rows = [np.empty((1, vector.numel()), dtype=object) for vector in vectors]
    for row, vector in zip(rows, vectors, strict=True):
        for i, entry in enumerate(ca.vertsplit(vector)):
            row[0, i] = entry
    try:
        with np.errstate(all="ignore"):
            return ca.SX(ca.vertcat(*np.ravel(function(*map(wrapped, rows)))))
    except (TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(
            "The peers cannot state this problem: one of its functions does not work on symbols "
            f"({error!s:.80}). They take arithmetic, dense products and elementary functions."
        ) from error


def constant(matrix: Matrix) -> Any:
    """A dense or sparse matrix, without its zeros."""
    return ca.sparsify(ca.DM(sparse.csc_matrix(matrix)))
