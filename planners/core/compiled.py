"""How kernels are compiled, and how the array code around them is run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from tqdm.std import TqdmDefaultWriteLock

from planners.core.blas import one_blas_thread
from planners.core.kernel_cache import KernelCache, kernels_key
from tsa_gym.forking import hold_while_forking

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}

hold_while_forking(TqdmDefaultWriteLock.th_lock)  # which even a hidden progress bar takes
hold_while_forking(global_compiler_lock)


def kernel(function: Callable) -> Any:
    """Compile with Numba, cached beside the source or else in the user's cache folder."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    function.__qualname__ += f"_{kernels_key()}"  # Numba names the cache's files after it
    compiled: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # neither folder is writable
        compiled._cache = KernelCache(function)
    return compiled


@contextmanager
def planning() -> Iterator[None]:
    """Silence overflow, which only marks a branch to drop, and hold BLAS to one thread.

    The matrices are small, so more threads are slower, and would change the rounding.
    """
    with np.errstate(all="ignore"), one_blas_thread():
        yield
