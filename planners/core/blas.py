"""Hold BLAS to one thread for a while, whatever other Python threads do meanwhile."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS that kernels call, so that it is limited too)
from threadpoolctl import ThreadpoolController

from tsa_gym.forking import after_fork, hold_while_forking

_lock = threading.Lock()
_holders: dict[object, int] = {}  # and the thread of each
_shared_counts: dict[Any, int] = {}  # what the last holder to leave puts back


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A count that is certainly process-wide is held until the last thread leaves.

    Any other may belong to a thread, so it is put back by the thread that lowered it.
    """
    holder, own_counts = object(), dict[Any, int]()
    try:
        with _lock:
            _holders[holder] = threading.get_ident()
            for library in _libraries():
                if (count := library.num_threads or 1) > 1:
                    shared = getattr(library, "threading_layer", None) == "pthreads"
                    (_shared_counts if shared else own_counts).setdefault(library, count)
                    _set_count(library, 1)
        yield
    finally:
        with _lock:
            _holders.pop(holder, None)
            _put_back(own_counts)


def _put_back(counts: dict[Any, int]) -> None:
    if not _holders:
        counts |= _shared_counts
        _shared_counts.clear()
    for library, count in counts.items():
        _set_count(library, count)


def _forget_other_threads() -> None:
    for holder, thread in list(_holders.items()):
        if thread != threading.get_ident():
            del _holders[holder]
    _put_back({})


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_count(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # Newer threadpoolctl ignores every thread but the one that set a count, until that lets go.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


hold_while_forking(_lock)
after_fork(_forget_other_threads)
