"""Sweeps in other processes, and what is left when one dies."""

import functools
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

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
    "train_steps": 128,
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
def start(tmp_path, monkeypatch):
    """Starts Python processes, and ends them with the test."""
    processes = []
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)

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


PRIVATE = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]


@pytest.fixture
def cluster(start, tmp_path):
    """A scheduler on this machine alone, and a way to add workers to it."""
    card = tmp_path / "scheduler.json"
    flags = [*PRIVATE, "--port=0", f"--scheduler-file={card}"]
    scheduler = start("-m", "distributed.cli.dask_scheduler", *flags)
    wait_for(lambda: card.exists() and card.read_text().endswith("}"))
    address = json.loads(card.read_text())["address"]
    worker = ["-m", "distributed.cli.dask_worker", address, *PRIVATE, "--nthreads=1"]
    add_worker = functools.partial(start, *worker, f"--local-directory={tmp_path}")
    return SimpleNamespace(address=address, scheduler=scheduler, add_worker=add_worker)


def test_a_cluster_gives_the_same_costs_when_a_worker_is_killed(
    in_process, cluster, tmp_path, monkeypatch
):
    address, marker = cluster.address, str(tmp_path / "killed")
    workers = [cluster.add_worker("--no-nanny") for _ in range(2)]
    ours = [process.pid for process in workers]

    def kills_its_first_worker(obs):
        if obs[-1] > 0 and os.getppid() in ours:
            try:
                os.mkdir(marker)
            except FileExistsError:
                return [1.0]
            os.kill(os.getppid(), signal.SIGKILL)
        return [1.0]

    planners = PLANNERS | {"idle": kills_its_first_worker}
    assert costs(compare(planners=planners, scheduler=address, **SWEEP)) == in_process
    assert {process.poll() for process in workers} == {None, -signal.SIGKILL}

    monkeypatch.setattr(executors, "versions", lambda: {"numpy": "0.1"})
    (row,) = compare("heat", "zero", scheduler=address).rows
    assert row.status == "failed" and "not 0.1" in row.notes[0]


def test_a_cluster_outlives_a_crashing_run_and_no_wait_is_endless(cluster, tmp_path, capsys):
    flags = [f"--scheduler={cluster.address}", "--worker-timeout=0.3", f"--out={tmp_path}"]
    assert main(["compare", "heat", "--planners=zero", *flags]) == 2
    waiting, gave_up = capsys.readouterr().err.splitlines()
    assert "up to 0.3 s" in waiting and "no workers for 0.3 s" in gave_up

    cluster.add_worker("--nanny")  # the default, whose worker is a daemon process
    crashes = tmp_path / "crashes"

    def crash(obs):
        with crashes.open("a") as file:
            file.write("x")
        os._exit(1)

    bad, zero = compare("heat", [crash, "zero"], scheduler=cluster.address, worker_timeout=300).rows
    assert "died" in bad.notes[0] and zero.status == "ok" and crashes.read_text() == "x"

    ours = cluster.scheduler.pid
    with pytest.raises(ConnectionError, match="was lost"):
        compare("heat", [lambda obs: os.kill(ours, signal.SIGKILL)], scheduler=cluster.address)


def test_ctrl_c_during_start_up_is_one_line(start):
    script = """
import signal, sys
from tsa_gym_command import main
signal.signal(signal.SIGINT, signal.default_int_handler)
class Interrupts:
    def find_spec(self, name, path, target=None):
        if name == "numpy":
            signal.raise_signal(signal.SIGINT)
sys.meta_path.insert(0, Interrupts())
main(["list"])
"""
    process = start("-c", script, stderr=subprocess.PIPE)
    assert process.communicate()[1] == b"Interrupted.\n" and process.returncode == 130


@pytest.mark.parametrize("stop, status", [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)])
def test_a_stopped_command_resumes_and_repeats_nothing(start, tmp_path, stop, status):
    # The second planner waits to be stopped, so the first one's run is all that has finished.
    script = """
import signal, sys, time
from planners.baselines.zero import ZeroPlanner
from tsa_gym_command import main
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
