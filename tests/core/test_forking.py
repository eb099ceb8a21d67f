"""A child that is forked while another thread holds a lock must not wait for that thread."""

import os
import signal
import threading
import time
from contextlib import contextmanager

import pytest
from numba.core.compiler_lock import global_compiler_lock
from threadpoolctl import threadpool_info, threadpool_limits
from tqdm import tqdm

from planners.bench.isolation import isolated
from planners.bench.setups import Setup
from planners.core import blas

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork"),
    pytest.mark.filterwarnings("ignore:.*multi-threaded"),
]


def holds_in_a_child(held, check):
    inside = threading.Event()

    def hold():
        with held():
            inside.set()
            time.sleep(0.1)

    (thread := threading.Thread(target=hold)).start()
    inside.wait()
    if not (child := os.fork()):
        signal.alarm(20)
        try:
            os._exit(0 if check() else 1)
        finally:
            os._exit(2)
    thread.join()
    return os.waitpid(child, 0)[1] == 0


@contextmanager
def a_cached_property():
    with getattr(vars(Setup)["code"], "lock", threading.Lock()):  # none since Python 3.12
        yield


@pytest.mark.parametrize(
    "held",
    [
        lambda: blas._lock,
        lambda: global_compiler_lock,
        tqdm.get_lock,
        isolated,
        a_cached_property,
    ],
    ids=["blas", "compiler", "progress", "job", "property"],
)
def test_the_child_can_take_the_lock(held):
    def take():
        with held():
            return True

    assert holds_in_a_child(held, take)


def test_the_child_gets_its_blas_threads_back():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2, "blas"):
        before = counts()
        assert holds_in_a_child(blas.one_blas_thread, lambda: counts() == before)
