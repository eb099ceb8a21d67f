"""Where compiled kernels are cached, and the limit on BLAS threads."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import planners
from planners.bench.isolation import isolated
from planners.core.compiled import planning


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is Linux's")
def test_an_unwritable_install_caches_in_the_users_folder(tmp_path):
    home = Path(planners.__file__).parent
    shutil.copytree(home, tmp_path / "planners", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "planners/tree/__pycache__").touch()  # a file in its place stops root too
    program = (
        "from planners.tree.merge import _cell; _cell(1.0, 0.1); print(len(_cell.stats.cache_hits))"
    )

    def hits(cache):
        env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
        env["XDG_CACHE_HOME"] = str(tmp_path / cache)
        return int(subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=env))

    assert [hits("cache"), hits("cache")] == [0, 1]
    assert hits("planners/tree/__pycache__") == 0  # with nowhere to cache, it still runs


@pytest.mark.parametrize(
    "kinds", [(planning, planning), (planning, isolated), (isolated, planning)]
)
def test_overlapping_threads_hold_the_blas_limit_and_then_lift_it(kinds):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    first, second = (kind() for kind in kinds)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other:
        before = threads()
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert 1 in threads()  # a library that was loaded after the first plan may have more
        other.submit(second.__exit__, None, None, None).result()
        assert threads() == before and 2 in before
