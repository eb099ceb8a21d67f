"""IPOPT through CasADi, as a peer for the benchmarks.

States and controls are all variables, each step is a sparse equality constraint, and the Hessian
is exact.
"""

import time
import timeit
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from planners.baselines.open_loop import starting_guesses
from planners.baselines.replanning import Replanner
from planners.bench.peers.solves import OpenLoop, Starts, best_setup, problem_of, solve_each
from planners.bench.peers.statement import Statement
from planners.bench.peers.transcription import Point, Setup, Transcription, typical_units
from tsa_gym.arrays import Array

# MUMPS's orderings AMD and AMF, and AMD without scaling. Which is quickest depends on the problem
# and on whether the start is warm, by a factor of up to 40.
_LINEAR_SOLVERS: list[dict[str, int]] = [
    {"mumps_pivot_order": 0, "mumps_permuting_scaling": 0, "mumps_scaling": 0},
    {"mumps_pivot_order": 0},
    {"mumps_pivot_order": 2},
]
_MAX_SECONDS = 120.0  # for one open-loop solve
_COLD = {"print_level": 0, "sb": "yes", "tol": 1e-8, "mu_strategy": "adaptive"}
_WARM = _COLD | {
    "warm_start_init_point": "yes",
    "mu_strategy": "monotone",
    "mu_init": 1e-7,
    "warm_start_bound_push": 1e-8,
    "warm_start_mult_bound_push": 1e-8,
}
_PATIENT = {"max_cpu_time": _MAX_SECONDS}
_SMALL = _COLD | _LINEAR_SOLVERS[0] | {"tol": 1e-6, "max_iter": 500}
SETUPS = [
    Setup("ipopt", _SMALL | {"mu_strategy": strategy}, scaled=scaled, held=held)
    for strategy in ("adaptive", "monotone")
    for scaled, held in ((False, True), (True, False))
]


def solve_from_starts(task: Any, starts: int = 8, setups: Sequence[Setup] = SETUPS) -> Starts:
    """IPOPT on a small `Problem` or environment, from rest and then from random controls.

    The result is the best setup's: by its solve if there is one start, else with its build too.
    """
    guesses = starting_guesses(problem_of(task), starts)
    results = (Starts(setup, list(solve_each(task, setup, guesses))) for setup in setups)
    return best_setup(results, with_build=starts > 1)


def solve_open_loop(env_id: str, guess: Array | None = None, **keywords: Any) -> OpenLoop:
    """A local optimum of `gym.make(env_id, **keywords)`, from the controls `guess` or from rest.

    ValueError if the environment cannot be stated in symbols.
    """
    return _quickest(gym.make(env_id, **keywords), guess).best


def _quickest(env: gym.Env, guess: Array | None) -> Starts:
    """The quickest converged solve among the linear solver's settings."""
    problem = problem_of(env)
    guesses = starting_guesses(problem, 1) if guess is None else [guess]
    options = _COLD
    if problem.is_linear_quadratic and not problem.is_constrained:
        options = options | {"hessian_constant": "yes", "jac_c_constant": "yes"}
    results: list[Starts] = []
    for settings in _LINEAR_SOLVERS:
        limit = min([_MAX_SECONDS, *(r.solve_seconds for r in results if r.best.converged)])
        setup = Setup("ipopt", options | settings | {"max_cpu_time": max(limit, 0.01)})
        results.append(Starts(setup, list(solve_each(env, setup, guesses))))
    return best_setup(results, with_build=False)


class IpoptMPC(Replanner[Point]):
    """Solves the rest of the horizon at each step, from the last solution and its multipliers.

    Every step's solver is built here, in `build_seconds`, so that `act` only solves.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        started = time.perf_counter()
        symbols, units = Statement(env), typical_units(self.problem)
        cold = _quickest(env, None).setup
        first = Transcription(symbols, cold._replace(options=cold.options | _PATIENT), units)
        state = self.problem.initial_state
        solution = first.solve(state, self._cold_start(first, state))

        def warm_seconds(setup: Setup) -> float:
            """How long it takes to solve again after a small change of the start."""
            again = Transcription(symbols, setup, units)
            return min(
                timeit.repeat(lambda: again.solve(1.02 * state, solution), number=1, repeat=3)
            )

        warm = min((Setup("ipopt", _WARM | each) for each in _LINEAR_SOLVERS), key=warm_seconds)
        later = (Transcription(symbols, warm, units, n) for n in range(1, self.problem.n_steps))
        self._programs = [first, *later]
        self.build_seconds = time.perf_counter() - started

    def _cold_start(self, program: Transcription, state: Array) -> Point:
        rest = np.clip(0.0, *self.problem.control_bounds)
        return program.guess(state, np.tile(rest, (program.steps, 1)))

    def _replan(self, state: Array, n: int, memory: Point | None) -> tuple[Array, Point]:
        program = self._programs[n]
        solution = program.solve(state, memory or self._cold_start(program, state))
        return program.path(solution)[1][0], solution
