"""Several files are replaced together, or not at all."""

import argparse
import errno
import os
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from planners import compare, rollout
from planners.cli import reproduce
from planners.core.atomic import atomic_writes
from planners.files.solution import write_solution
from tsa_gym import ControlEnv
from tsa_gym.pdes.heat import heat


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def failing(original, call, error):
    calls = []

    def function(*arguments):
        calls.append(arguments)
        if len(calls) == call:
            raise error
        return original(*arguments)

    return function


def write(folder, names, text):
    with atomic_writes() as create:
        for name in names:
            with create(folder / name) as file:
                file.write(text)


@pytest.mark.parametrize("call", range(1, 6))
def test_ctrl_c_between_any_two_renamings_leaves_the_old_files(tmp_path, monkeypatch, call):
    write(tmp_path, "ac", b"old")
    monkeypatch.setattr(Path, "replace", failing(Path.replace, call, KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, "abc", b"new")
    assert contents(tmp_path) == dict.fromkeys("ac", b"old")
    write(tmp_path, "abc", b"new")
    assert contents(tmp_path) == dict.fromkeys("abc", b"new")


def solution(folder, monkeypatch):
    env = ControlEnv(heat(grid_points=3, dt=0.5))
    write_solution(folder, env.problem, rollout(env, lambda obs: np.ones(1)))


def report(folder, monkeypatch):
    monkeypatch.setattr("planners.bench.report.figures.figures", lambda case: {})
    compare(heat(grid_points=3, dt=0.5), "zero").write(folder)


def reproduction(folder, monkeypatch):
    monkeypatch.setattr("planners.paper.study.run_study", lambda quick: None)
    monkeypatch.setattr("planners.paper.tables.report", lambda study: "tables")
    monkeypatch.setattr("planners.paper.figures.figures", lambda _: {"a.png": Figure((1, 1))})
    reproduce.run(argparse.Namespace(out=folder, quick=True))


@pytest.mark.parametrize(
    "writer, first",
    [(solution, "controls.csv"), (report, "results.json"), (reproduction, "tables.md")],
)
def test_a_disk_that_fills_at_the_second_file_keeps_the_first(tmp_path, monkeypatch, writer, first):
    (tmp_path / first).write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", failing(os.fsync, 2, OSError(errno.ENOSPC, "No space")))
    monkeypatch.setattr("planners.bench.store.Store.complete", without_storing)
    with pytest.raises(OSError, match="No space") as caught:
        writer(tmp_path, monkeypatch)
    assert contents(tmp_path) == {first: b"old"} and Path(caught.value.filename).parent == tmp_path


def without_storing(store, jobs, is_whole):
    return {job: job(float) for job in jobs}
