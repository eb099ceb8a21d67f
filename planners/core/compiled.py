"""How kernels are compiled, and how the array code around them is run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np

from planners.core.blas import one_blas_thread
from planners.core.kernel_cache import kernels_key, remove_stale

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}


def kernel(function: Callable) -> Any:
    """Compile with Numba, cached beside the source or else in the user's cache folder."""
    function.__qualname__ += f"_{kernels_key()}"  # Numba names the cache's files after it
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither folder is writable
        return numba.njit(**_OPTIONS)(function)
    remove_stale(compiled.stats.cache_path)
    return compiled


@contextmanager
def planning() -> Iterator[None]:
    """Silence overflow, which only marks a branch to drop, and hold BLAS to one thread.

    The matrices are small, so more threads are slower, and would change the rounding.
    """
    with np.errstate(all="ignore"), one_blas_thread():
        yield
