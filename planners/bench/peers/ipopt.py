"""IPOPT through CasADi, as a peer for the benchmarks.

States and controls are all variables, each step is a sparse equality constraint, and the Hessian
is exact.
"""

import time
import timeit
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy import sparse

from planners.baselines.replanning import Replanner
from planners.baselines.shooting import simulate
from tsa_gym import Problem
from tsa_gym.arrays import Array, Matrix
from tsa_gym.extras import require
from tsa_gym.pdes.advection import advection
from tsa_gym.registration import keywords as default_keywords

ca: Any = require("casadi", "dev")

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


class OpenLoop(NamedTuple):
    """`cost` is what the `Problem` charges for `controls`, not IPOPT's own objective."""

    controls: Array
    cost: float
    solve_seconds: float
    build_seconds: float
    iterations: int
    converged: bool


class Statement(NamedTuple):
    """A problem in symbols. A step's variables are u, any intermediate state, and the next y."""

    stage: Any  # (y, variables, target) → (residuals, cost)
    terminal: Any  # (y, target) → g
    constraint: Any  # y → values that must not be positive


def statement(env: gym.Env) -> Statement:
    """The environment's problem, under an implicit scheme or `rk4`."""
    problem: Problem = env.unwrapped.problem  # type: ignore[attr-defined]
    size, inputs, dt = problem.state_dim, problem.control_dim, problem.dt
    y, after, target = (ca.SX.sym(name, size) for name in ("y", "after", "target"))
    u, between = ca.SX.sym("u", inputs), ca.SX(0, 1)
    settings = env.spec.kwargs if env.spec else {}
    if settings.get("equation") == "advection":
        settings = default_keywords(advection) | settings
        assert problem.grid is not None
        if settings["scheme"] != "implicit_euler":
            raise ValueError("The IPOPT peer states advection under implicit_euler only.")
        dx = problem.grid.weight
        upwind = settings["speed"] / dx * (ca.vertcat(0, after[:-1]) - after)
        residuals = after - y - dt * (upwind + u * after)
        final = dx * ca.sumsqr(y - target)
        cost = dt * final
    elif problem.A is not None:
        residuals, between = _semilinear_residuals(problem, y, u, after)
        rate, final = _form(problem.Q, y), _form(problem.Qf, y)
        effort = _form(problem.R, u)
        cost = dt * (rate + effort)
        if problem.scheme == "crank_nicolson":
            cost = (cost + dt * problem.step_discount * (_form(problem.Q, after) + effort)) / 2
    else:
        raise ValueError("The IPOPT peer needs advection, or a linear or semilinear problem.")
    limits, constraint = ca.SX(0, 1), problem.constraint
    if constraint is not None:
        if not problem.autonomous:
            raise ValueError("The IPOPT peer needs a constraint that does not depend on time.")
        limits = _traced(lambda states: constraint(states, 0.0), y)
    variables = ca.vertcat(u, between, after)
    return Statement(
        ca.Function("stage", [y, variables, target], [residuals, cost]),
        ca.Function("terminal", [y, target], [final]),
        ca.Function("constraint", [y], [limits]),
    )


def _semilinear_residuals(problem: Problem, y: Any, u: Any, after: Any) -> tuple[Any, Any]:
    """The equations of one step of ẏ = Ay + f(y) + Bu, and any intermediate state that they use."""
    A, B, dt = _constant(problem.A), _constant(problem.B), problem.dt

    def forcing(state: Any) -> Any:
        return B @ u + (0 if problem.f is None else _traced(problem.f, state))

    if problem.scheme in ("implicit_euler", "semi_implicit"):
        return after - y - dt * (A @ after + forcing(y)), ca.SX(0, 1)
    if problem.scheme == "crank_nicolson" and problem.f is None:
        return after - y - dt * (A @ (y + after) / 2 + B @ u), ca.SX(0, 1)
    if problem.scheme == "crank_nicolson":
        guess = ca.SX.sym("p", problem.state_dim)
        predictor = guess - y - dt * (A @ (y + guess) / 2 + forcing(y))
        corrector = after - y - dt / 2 * (A @ (y + after) + forcing(y) + forcing(guess))
        return ca.vertcat(predictor, corrector), guess
    if problem.scheme == "rk4":
        slope, total = 0 * y, 0 * y
        for offset, weight in ((0.0, 1), (0.5, 2), (0.5, 2), (1.0, 1)):
            point = y + offset * dt * slope
            slope = A @ point + forcing(point)
            total += weight * slope
        return after - y - dt / 6 * total, ca.SX(0, 1)
    raise ValueError(f"The IPOPT peer has no statement of the scheme {problem.scheme!r}.")


def _constant(matrix: Matrix) -> Any:
    return ca.sparsify(ca.DM(sparse.csc_matrix(matrix)))


def _form(weight: Matrix, vector: Any) -> Any:
    return ca.dot(vector, _constant(weight) @ vector)


def _traced(function: Callable[[Array], Array], state: Any) -> Any:
    """A batched NumPy function as an expression, by calling it on a row of symbols."""
    row = np.empty((1, state.numel()), dtype=object)
    for i in range(state.numel()):
        row[0, i] = state[i]
    return ca.vertcat(*np.ravel(function(row)))


class Transcription:
    """The nonlinear program from step n to the horizon, with the current state as a parameter."""

    def __init__(
        self, problem: Problem, symbols: Statement, n: int, options: dict[str, Any]
    ) -> None:
        self.problem, self.steps = problem, problem.n_steps - n
        size, width = problem.state_dim, symbols.stage.numel_in(1)
        start, variables = ca.MX.sym("start", size), ca.MX.sym("x", width, self.steps)
        states = ca.horzcat(start, variables[width - size :, :])
        times = problem.dt * np.arange(n, problem.n_steps + 1)
        targets = np.array([problem.target(t) if problem.target else np.zeros(size) for t in times])
        residuals, costs = symbols.stage.map(self.steps)(states[:, :-1], variables, targets[:-1].T)
        limits = symbols.constraint.map(self.steps)(states[:, 1:])
        weights = problem.step_discount ** np.arange(self.steps + 1)
        cost = ca.horzcat(costs, symbols.terminal(states[:, -1], targets[-1])) @ weights
        # IPOPT's tolerance is absolute, so bring the cost to the order of 1.
        unit = abs(self._drift(problem.initial_state, problem.n_steps).cost) or 1.0
        program = {
            "x": ca.vec(variables),
            "p": start,
            "f": cost / unit,
            "g": ca.vec(ca.vertcat(residuals, limits)),
        }
        if problem.is_linear_quadratic and problem.constraint is None:
            options = options | {"hessian_constant": "yes", "jac_c_constant": "yes"}
        self.solver = ca.nlpsol(
            "peer", "ipopt", program, {"ipopt": options, "print_time": False, "expand": True}
        )
        free = np.full(width - problem.control_dim, np.inf)
        floor = np.append(np.zeros(residuals.size1()), np.full(limits.size1(), -np.inf))
        self._bounds = {
            "lbx": ca.DM(np.tile(np.append(problem.control_bounds[0], -free), self.steps)),
            "ubx": ca.DM(np.tile(np.append(problem.control_bounds[1], free), self.steps)),
            "lbg": ca.DM(np.tile(floor, self.steps)),
            "ubg": 0,
        }
        self._copies = len(free) // size

    def guess(self, state: Array, controls: Array | None = None) -> dict[str, Array]:
        """A cold start on the path of `controls`, by default the uncontrolled one."""
        if controls is None:
            controls = self._drift(state, self.steps).controls
        path = simulate(self.problem, state, controls).states[1:]
        return {"x": np.hstack([controls, np.tile(path, self._copies)])}

    def solve(self, state: Array, start: dict[str, Array]) -> dict[str, Array]:
        """The variables and multipliers, a row per step; any earlier result serves as `start`."""
        guesses = {f"{name}0": rows[-self.steps :].ravel() for name, rows in start.items()}
        result = self.solver(p=state, **self._bounds, **guesses)
        return {key: result[key].full().reshape(self.steps, -1) for key in ("x", "lam_x", "lam_g")}

    def _drift(self, state: Array, steps: int) -> Any:
        rest = np.clip(0.0, *self.problem.control_bounds)
        return simulate(self.problem, state, np.tile(rest, (steps, 1)))


def solve_open_loop(env_id: str, guess: Array | None = None, **keywords: Any) -> OpenLoop:
    """A local optimum of `gym.make(env_id, **keywords)`, from the controls `guess` or from none."""
    env = gym.make(env_id, **keywords)
    return _quickest(env.unwrapped.problem, statement(env), guess)[0]  # type: ignore[attr-defined]


def _quickest(problem: Problem, symbols: Statement, guess: Array | None) -> tuple[OpenLoop, dict]:
    """The quickest converged solve among the linear solver's settings, and those settings."""
    results: list[tuple[OpenLoop, dict]] = []
    for settings in _LINEAR_SOLVERS:
        limit = min([_MAX_SECONDS, *(r.solve_seconds for r, _ in results if r.converged)])
        options = _COLD | settings | {"max_wall_time": limit}
        started = time.perf_counter()
        program = Transcription(problem, symbols, 0, options)
        start = program.guess(problem.initial_state, guess)
        built = time.perf_counter()
        variables = program.solve(problem.initial_state, start)["x"]
        seconds, stats = time.perf_counter() - built, program.solver.stats()
        controls = np.clip(variables[:, : problem.control_dim], *problem.control_bounds)
        cost = simulate(problem, problem.initial_state, controls).cost
        found = OpenLoop(
            controls, cost, seconds, built - started, stats["iter_count"], stats["success"]
        )
        results.append((found, settings))
    return min(results, key=lambda pair: (not pair[0].converged, pair[0].solve_seconds))


class IpoptMPC(Replanner[dict[str, Array]]):
    """Solves the rest of the horizon at each step, from the last solution and its multipliers.

    Every step's solver is built here, in `build_seconds`, so that `act` only solves.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        started = time.perf_counter()
        symbols = statement(env)
        cold = _COLD | _quickest(self.problem, symbols, None)[1]
        self._programs = [Transcription(self.problem, symbols, 0, cold)]
        warm = _WARM | min(_LINEAR_SOLVERS, key=lambda each: self._warm_seconds(symbols, each))
        for n in range(1, self.problem.n_steps):
            self._programs.append(Transcription(self.problem, symbols, n, warm))
        self.build_seconds = time.perf_counter() - started

    def _warm_seconds(self, symbols: Statement, settings: dict[str, int]) -> float:
        """How long it takes to solve again after a small change of the start."""
        start, first = self.problem.initial_state, self._programs[0]
        solution = first.solve(start, first.guess(start))
        program = Transcription(self.problem, symbols, 0, _WARM | settings)
        return min(timeit.repeat(lambda: program.solve(1.02 * start, solution), number=1, repeat=3))

    def _replan(
        self, state: Array, n: int, memory: dict[str, Array] | None
    ) -> tuple[Array, dict[str, Array]]:
        program = self._programs[n]
        solution = program.solve(state, memory or program.guess(state))
        return solution["x"][0, : self.problem.control_dim], solution
