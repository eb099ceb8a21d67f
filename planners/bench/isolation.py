"""The conditions that every timed piece of work runs under, wherever it runs."""

import random
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from threadpoolctl import threadpool_limits

_alone = threading.RLock()


@contextmanager
def isolated() -> Iterator[None]:
    """One job per process and one thread per library; global random streams are put back.

    Sums depend on the thread count and stable-baselines3 draws from the global streams, so
    costs would otherwise differ between a laptop and a cluster's threaded workers.
    """
    with _alone, ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        if (torch := sys.modules.get("torch")) is not None:
            undo.callback(torch.set_rng_state, torch.get_rng_state())
            undo.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        undo.enter_context(threadpool_limits(1))
        yield
