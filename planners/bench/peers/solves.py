"""Timed open-loop solves by a peer, judged by the problem itself, and the best of its setups."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from planners.baselines.shooting import simulate
from planners.bench.peers.statement import Statement
from planners.bench.peers.transcription import Setup, Transcription, typical_units
from tsa_gym import Problem
from tsa_gym.arrays import Array

_FEASIBLE = 1e-5  # of the states' size: the largest defect or violation that a solution may have
_SAME_COST = 1e-4


class OpenLoop(NamedTuple):
    """One solve. `cost` is the `Problem`'s, and infinite if infeasible. Times are CPU seconds."""

    controls: Array
    cost: float
    solve_seconds: float
    build_seconds: float
    iterations: int
    converged: bool


class Starts(NamedTuple):
    """The solves from each guess in turn, after one build. None is one that never returned."""

    setup: Setup
    solves: list[OpenLoop | None]

    @property
    def best(self) -> OpenLoop:
        """The solve of least cost, among the converged ones if there are any."""
        return min(filter(None, self.solves), key=lambda found: (not found.converged, found.cost))

    @property
    def solve_seconds(self) -> float:
        """The time of all the solves that returned."""
        return sum(found.solve_seconds for found in self.solves if found)


def problem_of(task: Any) -> Problem:
    """`task` is a `Problem` or an environment."""
    return task if isinstance(task, Problem) else task.unwrapped.problem


def solve_each(
    task: Any,
    setup: Setup,
    guesses: Sequence[Array],
    before_each: Callable[[], None] = lambda: None,
) -> Iterator[OpenLoop]:
    """Build the program once, and solve it from each sequence of controls."""
    problem = problem_of(task)
    units, state = typical_units(problem, setup.known_cost), problem.initial_state
    for _ in range(2):  # a quick build is timed again, without the cost of loading the solver
        started = time.process_time()
        program = Transcription(Statement(task, explicit=setup.solver == "fatrop"), setup, units)
        if (build_seconds := time.process_time() - started) > 1:
            break
    for guess in guesses:
        start = program.guess(state, guess)
        before_each()
        started = time.process_time()
        point = program.solve(state, start)
        seconds, stats = time.process_time() - started, program.solver.stats()
        states, controls = program.path(point)
        cost = _judged(problem, states, controls)
        yield OpenLoop(
            controls, cost, seconds, build_seconds, stats["iter_count"], stats["success"]
        )


def best_setup(results: Iterable[Starts], with_build: bool) -> Starts:
    """The quickest of those that reach the least cost, by its solves and perhaps its build."""
    returned = [starts for starts in results if any(starts.solves)]
    if not returned:
        raise RuntimeError("The solver hung or crashed from every start, in every setup.")
    returned = [starts for starts in returned if starts.best.converged] or returned
    least = min(starts.best.cost for starts in returned)

    def rank(starts: Starts) -> tuple[bool, int, float]:
        worse = starts.best.cost > least + _SAME_COST * abs(least)
        seconds = starts.solve_seconds + with_build * starts.best.build_seconds
        return worse, starts.solves.count(None), seconds

    return min(returned, key=rank)


def _judged(problem: Problem, states: Array, controls: Array) -> float:
    """The cost along the solver's own states if they obey the problem, or else of a replay.

    A replay alone would not do: on an unstable system it grows the solver's last digit.
    """
    cost, error = 0.0, 0.0
    sizes = np.maximum(np.abs(states).max(axis=0), 1.0)
    with np.errstate(all="ignore"):
        for n, control in enumerate(controls):
            state, after = states[n : n + 1], states[n + 1 : n + 2]
            reached, charge = problem.advance(state, control[None], n)
            cost += problem.step_discount**n * charge[0]
            violation = problem.step_violations(state, control[None], after, n)[0]
            error = np.max([error, violation / sizes.max(), *np.abs(reached - after)[0] / sizes])
        cost += problem.step_discount ** len(controls) * problem.final_cost(states[-1:])[0]
    if error <= _FEASIBLE:
        return float(cost)
    replay = simulate(problem, problem.initial_state, controls)
    return replay.cost if replay.feasible else np.inf
