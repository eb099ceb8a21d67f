"""fatrop through CasADi: an interior-point solver that exploits the stages, as a peer."""

import multiprocessing
import signal
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import gymnasium as gym

from planners.baselines.open_loop import starting_guesses
from planners.bench.peers.solves import OpenLoop, Starts, best_setup, problem_of, solve_each
from planners.bench.peers.statement import Statement
from planners.bench.peers.transcription import Setup
from tsa_gym.arrays import Array

_OPTIONS = {"print_level": 0, "tolerance": 1e-6, "max_iter": 500, "mu_init": 0.1}
SETUPS = [
    Setup("fatrop", _OPTIONS, scaled=scaled, held=held)
    for held in (True, False)
    for scaled in (False, True)
]


def solve_from_starts(
    task: Any, starts: int = 8, setups: Sequence[Setup] = SETUPS, patience: float = 2.0
) -> Starts:
    """fatrop on a `Problem` or an environment, from rest and then from random controls.

    The result is the best setup's: by its solve if there is one start, else with its build too.
    A solve may take `patience` CPU seconds.
    """
    Statement(task, explicit=True)  # so that a refusal is raised here
    guesses = starting_guesses(problem_of(task), starts)
    results = (Starts(setup, _isolated(task, setup, guesses, patience)) for setup in setups)
    return best_setup(results, with_build=starts > 1)


def solve_open_loop(env_id: str, **keywords: Any) -> OpenLoop:
    """A local optimum of `gym.make(env_id, **keywords)` from rest: the middle of three solves."""
    env, setup = gym.make(env_id, **keywords), Setup("fatrop", _OPTIONS)
    Statement(env, explicit=True)  # so that a refusal is raised here
    solves = _isolated(env, setup, 3 * starting_guesses(problem_of(env), 1), patience=120.0)
    if None in solves:
        raise RuntimeError(f"fatrop hung or crashed on {env_id}.")
    return sorted(filter(None, solves), key=lambda found: found.solve_seconds)[1]


def _isolated(
    task: Any, setup: Setup, guesses: list[Array], patience: float
) -> list[OpenLoop | None]:
    """Solves in a child process, because fatrop loops for ever once it meets a NaN."""
    context = multiprocessing.get_context("fork")
    solves: list[OpenLoop | None] = []

    def work() -> None:
        with suppress(RuntimeError):  # fatrop gave up
            for found in solve_each(task, setup, guesses[len(solves) :], start_clock):
                sender.send(found)

    def start_clock() -> None:
        signal.setitimer(signal.ITIMER_VIRTUAL, patience)  # its signal ends the process

    while len(solves) < len(guesses):
        receiver, sender = context.Pipe(duplex=False)
        child = context.Process(target=work, daemon=True)
        child.start()
        sender.close()
        with receiver, suppress(EOFError):
            while True:
                solves.append(receiver.recv())
        child.join()
        if len(solves) < len(guesses):
            solves.append(None)
    return solves
