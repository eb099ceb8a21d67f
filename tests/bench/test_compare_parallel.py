"""Sweeps in other processes, and what is left when one dies."""

import json
import os
import signal
import subprocess
import sys
import threading
import time

import pytest

from planners import compare
from planners.bench import executors
from planners.cli.main import main

SWEEP = {
    "environments": "heat",
    "scenarios": "nominal,process-noise",
    "settings": {"grid_points": 9, "dt": 0.25},
    "episodes": 3,
    "training_seeds": 1,
    "train_steps": 1100,
}
PLANNERS = {name: name for name in ("tsa", "lqr", "mppi", "ppo")} | {"idle": lambda obs: [1.0]}


def costs(comparison):
    return {(c.scenario, run.planner): run.costs for c in comparison.cases for run in c.runs}


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture(scope="module")
def in_process():
    comparison = compare(planners=PLANNERS, **SWEEP)
    assert not comparison.failed
    return costs(comparison)


@pytest.fixture
def start(tmp_path):
    """Starts Python processes, and ends them with the test."""
    processes = []

    def start(*arguments, **options):
        processes.append(subprocess.Popen([sys.executable, *arguments], cwd=tmp_path, **options))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def test_local_processes_give_the_same_costs_and_a_crash_loses_one_run(in_process):
    lock = threading.Lock()

    def crashes_under_noise(obs):
        asymmetric = abs(obs[0] - obs[-2]) > 1e-6
        return os._exit(1) if asymmetric else [1.0]

    odd = {"unsendable": lambda obs: lock, "crashes": crashes_under_noise}
    comparison = compare(planners=PLANNERS | odd, jobs=2, **SWEEP)
    assert in_process.items() <= costs(comparison).items()
    notes = {(row.scenario, row.planner): row.notes for row in comparison.rows}
    assert "died" in notes["process-noise", "crashes"][0] and notes["nominal", "crashes"] == []
    assert "cannot be sent" in notes["nominal", "unsendable"][0]


def test_a_cluster_gives_the_same_costs_when_a_worker_is_killed(
    in_process, start, tmp_path, monkeypatch
):
    card, marker = tmp_path / "scheduler.json", str(tmp_path / "killed")
    private = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    start("-m", "distributed.cli.dask_scheduler", *private, "--port=0", f"--scheduler-file={card}")
    wait_for(lambda: card.exists() and card.read_text().endswith("}"))
    address = json.loads(card.read_text())["address"]
    worker = ["-m", "distributed.cli.dask_worker", address, *private, "--no-nanny", "--nthreads=2"]
    workers = [start(*worker, f"--local-directory={tmp_path}") for _ in range(2)]
    ours = [process.pid for process in workers]

    def kills_its_first_worker(obs):
        if obs[-1] > 0 and os.getpid() in ours:
            try:
                os.mkdir(marker)
            except FileExistsError:
                return [1.0]
            os.kill(os.getpid(), signal.SIGKILL)
        return [1.0]

    planners = PLANNERS | {"idle": kills_its_first_worker}
    assert costs(compare(planners=planners, scheduler=address, **SWEEP)) == in_process
    assert {process.poll() for process in workers} == {None, -signal.SIGKILL}

    monkeypatch.setattr(executors, "versions", lambda: {"numpy": "0.1"})
    (row,) = compare("heat", "zero", scheduler=address).rows
    assert row.status == "failed" and "not 0.1" in row.notes[0]


@pytest.mark.parametrize("stop, status", [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)])
def test_a_stopped_command_resumes_and_repeats_nothing(start, tmp_path, stop, status):
    # The second planner waits to be stopped, so the first one's run is all that has finished.
    script = """
import signal, sys, time
from planners.baselines.zero import ZeroPlanner
from planners.cli.main import main
signal.signal(signal.SIGINT, signal.default_int_handler)
ZeroPlanner.act = lambda self, obs: open("waiting", "w").close() or time.sleep(300)
sys.exit(main(sys.argv[1:]))
"""
    command = ["compare", "heat", "--planners=lqr,zero", f"--out={tmp_path}"]
    process = start("-c", script, *command, stderr=subprocess.PIPE)
    wait_for((tmp_path / "waiting").exists)
    process.send_signal(stop)
    assert b"Traceback" not in process.communicate()[1] and process.returncode == status
    (finished,) = (tmp_path / "runs").iterdir()
    before = finished.read_bytes()  # it holds timings, which a repeat would change
    assert main(command) == 0
    assert finished.read_bytes() == before and len(list((tmp_path / "runs").iterdir())) == 3
