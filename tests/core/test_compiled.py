"""Where compiled kernels are cached."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import planners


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
