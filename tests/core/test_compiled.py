"""Where compiled kernels are cached, and the limit on BLAS threads."""

import errno
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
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


def test_a_kernel_never_runs_the_old_code_of_another_file(tmp_path):
    package = tmp_path / "planners"
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(planners.__file__).parent / "core", package / "core", ignore=skipped)
    head = "from planners.core.compiled import kernel\n"
    files = {
        "__init__": "",
        "sizes": "SIZE = 1",
        "inner": f"{head}@kernel\ndef inner(): return 10",
        "outer": f"{head}from planners.inner import inner\nfrom planners.sizes import SIZE\n"
        "@kernel\ndef outer(): return inner() + SIZE",
    }
    program = "from planners.outer import outer; print(outer(), len(outer.stats.cache_hits))"

    def run(**edited):
        for name, text in edited.items():
            (package / f"{name}.py").write_text(text)
        env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
        command = [sys.executable, "-B", "-c", program]
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True).split()

    assert run(**files) == ["11", "0"]
    assert run(unrelated="x = 1") == ["11", "1"]
    assert run(inner=files["inner"].replace("10", "20")) == ["21", "0"]
    assert run(sizes="SIZE = 2") == ["22", "0"]
    assert len(list(package.glob("__pycache__/*.nb?"))) == 2


@pytest.fixture
def run_anew(tmp_path, monkeypatch):
    """Defines a kernel as a new process would, and gives its answer and its count of cache hits."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "doubling.py").write_text(
        "from planners.core.compiled import kernel\n@kernel\ndef double(x): return 2 * x"
    )

    def run(x=21):
        monkeypatch.delitem(sys.modules, "doubling", raising=False)
        double = __import__("doubling").double
        return double(x), len(double.stats.cache_hits)

    return run


@pytest.mark.parametrize(
    "damage",
    [lambda old: b"", lambda old: old[:-9], lambda old: old[:200] + bytes(400) + old[600:]],
    ids=["emptied", "cut", "zeros in the machine code"],
)
def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path, run_anew, damage):
    assert run_anew() == (42, 0)
    (path,) = tmp_path.glob("__pycache__/*.nb?")
    path.write_bytes(damage(path.read_bytes()))
    assert [run_anew(), run_anew(), run_anew(0.25)] == [(42, 0), (42, 1), (0.5, 0)]


def test_a_full_disk_costs_only_the_cache(tmp_path, run_anew, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert [run_anew(), run_anew()] == [(42, 0), (42, 0)]
    assert [path for path in tmp_path.glob("__pycache__/*") if path.suffix != ".pyc"] == []


def test_planning_works_with_the_compiler_switched_off():
    program = """
from planners import TSAPlanner, rollout, solve
from tsa_gym import ControlEnv, Problem

problem = Problem(
    step=lambda y, u, t: y + u, running_cost=lambda y, u, t: y[:, 0] ** 2 + u[:, 0] ** 2,
    initial_state=[1.0], dt=1.0, horizon=3.0, control_bounds=(-2, 2),
)
env = ControlEnv(problem)
print(rollout(env, TSAPlanner(env)).cost, solve(problem, [-0.6, -0.2, 0], 1e-9).value)
"""
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", program], env=env
    )
    # Riccati's recursion P = 1 + P / (1 + P), three times from 0.
    assert list(map(float, printed.split())) == pytest.approx([1.6, 1.6], 1e-5)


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
