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


@pytest.fixture
def tmp_path(tmp_path_factory):
    """Not named after the test, or a message that quotes a path would match its name's words."""
    return tmp_path_factory.mktemp("t")
