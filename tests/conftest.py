import gc
import os

import pytest
from hypothesis import HealthCheck, settings

# Test processes run side by side, and spinning BLAS threads would slow them all.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector from walking torch and the rest, at half a second a time."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(5000)
        gc.enable()


def pytest_collection_modifyitems(items):
    """The manual's examples take longest. Near the end, they would leave other workers idle."""
    items.sort(key=lambda item: not item.name.startswith("test_examples_run"))


@pytest.fixture
def tmp_path(tmp_path_factory):
    """Not named after the test, or a message that quotes a path would match its name's words."""
    return tmp_path_factory.mktemp("t")
