"""How kernels are compiled, and how the array code around them is run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numba
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that kernels call, so that it is limited too)
from threadpoolctl import ThreadpoolController

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}


def kernel(function: Callable) -> Any:
    """Compile with Numba, cached beside the source or else in the user's cache folder."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither folder is writable
        return numba.njit(**_OPTIONS)(function)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def planning() -> Iterator[None]:
    """Silence overflow, which only marks a branch to drop, and hold BLAS to one thread.

    The matrices are small, so more threads are slower, and would change the rounding.
    """
    with np.errstate(all="ignore"), _thread_pools().limit(limits=1, user_api="blas"):
        yield
