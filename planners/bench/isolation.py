"""The conditions that every timed piece of work runs under, wherever it runs."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

from planners.core.blas import one_blas_thread
from planners.core.random_streams import streams_restored
from tsa_gym.forking import after_fork

_alone = threading.RLock()


@contextmanager
def isolated() -> Iterator[None]:
    """One job per process and one thread per library; global random streams are put back.

    Sums depend on the thread count and stable-baselines3 draws from the global streams, so
    costs would otherwise differ between a laptop and a cluster's threaded workers.
    """
    with _alone, streams_restored(), one_blas_thread(), ExitStack() as undo:
        if (torch := sys.modules.get("torch")) is not None:
            undo.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        pools = ThreadpoolController()  # OpenMP, and any BLAS that was loaded late
        unlimited = [pool["filepath"] for pool in pools.info() if pool["num_threads"] != 1]
        undo.enter_context(pools.select(filepath=unlimited).limit(limits=1))
        yield


def _unlock() -> None:
    """A job that another thread was running does not go on in a forked child."""
    global _alone
    _alone = threading.RLock()


after_fork(_unlock)
