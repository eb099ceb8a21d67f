"""A statement as one nonlinear program, in which the states are variables too."""

from typing import Any, NamedTuple

import numpy as np

from planners.baselines.shooting import simulate
from planners.bench.peers.statement import Statement
from planners.bench.peers.tracing import ca
from tsa_gym import Problem
from tsa_gym.arrays import Array

Point = dict[str, Array]  # the variables `x`, and any multipliers `lam_x` and `lam_g`


class Setup(NamedTuple):
    """One way to run a solver. Which is best depends on the problem."""

    solver: str  # "ipopt" or "fatrop"
    options: dict[str, Any]
    expand: bool = True  # one scalar graph: slower to build and quicker to evaluate
    scaled: bool = False  # states and controls in units of their sizes
    held: bool = False  # guess that the state stays put, instead of following the controls
    known_cost: float | None = None  # as the unit of cost


class Units(NamedTuple):
    """Typical sizes, since the solvers' tolerances are absolute."""

    cost: float
    variables: Array  # the state's entries, then the control's


def typical_units(problem: Problem, cost: float | None = None) -> Units:
    """Sizes under a few constant controls, unless the optimum's `cost` is known."""
    held = (np.clip(0.0, *problem.control_bounds), *problem.sample_controls())
    plans = [
        simulate(problem, problem.initial_state, np.tile(u, (problem.n_steps, 1))) for u in held
    ]
    reach = np.nan_to_num(np.abs([plan.states for plan in plans]), nan=np.inf).max(axis=1)
    inputs = np.abs(problem.working_bounds).max(axis=0)
    if cost is None:  # an unstable system's drift says nothing of its optimum
        start = problem.initial_state[None]
        staying = problem.n_steps * problem.step_cost(start, held[0][None], 0)[0]
        cost = min(abs(plans[0].cost), 100 * abs(staying + problem.final_cost(start)[0]))
    sizes = np.array([abs(cost), *np.median(reach, axis=0), *inputs])
    # Powers of two, because fatrop insists that a defect's slope by the next state is exactly 1.
    sizes = 2 ** np.round(np.log2(np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)))
    return Units(sizes[0], sizes[1:])


class Transcription:
    """The program from step n to the horizon. Its variables are y, a step's own, the next y, …"""

    def __init__(self, symbols: Statement, setup: Setup, units: Units, n: int = 0) -> None:
        self.problem = problem = symbols.problem
        self.setup, self.steps, self._symbols = setup, problem.n_steps - n, symbols
        size, own = problem.state_dim, symbols.stages[n].numel_in(1)
        low, high = np.full((2, size + own), [[-np.inf], [np.inf]])
        self._controls = slice(size, size + problem.control_dim)
        low[self._controls], high[self._controls] = problem.control_bounds
        self._width, count = size + own, self.steps * (size + own) + size
        sizes = np.ones(self._width)
        if setup.scaled:
            sizes[: self._controls.stop] = units.variables
        self._unit = np.resize(sizes, count)
        self._low, self._high = (np.resize(bound, count) / self._unit for bound in (low, high))
        x = (ca.SX if setup.expand else ca.MX).sym("x", count)
        cuts = np.cumsum([0, *[size, own] * self.steps, size]).tolist()
        parts = ca.vertsplit(x * self._unit if setup.scaled else x, cuts)
        cost, rows = self._assemble(n, parts[0::2], parts[1::2])
        equal = [is_equality for block, is_equality in rows for _ in range(block.numel())]
        self._floor = ca.DM(np.where(equal, 0.0, -np.inf))
        options = {setup.solver: setup.options, "print_time": False, "show_eval_warnings": False}
        options["calc_lam_p"] = False
        if setup.solver == "fatrop":
            options |= {"structure_detection": "auto", "equality": equal}
        program = {"x": x, "f": cost / units.cost, "g": ca.vertcat(*(block for block, _ in rows))}
        self.solver = ca.nlpsol("peer", setup.solver, program, options)

    def _assemble(
        self, n: int, states: list, variables: list
    ) -> tuple[Any, list[tuple[Any, bool]]]:
        """The cost, and blocks of constraints, each marked True if it is an equality."""
        symbols, discount = self._symbols, self.problem.step_discount
        total = 0
        waiting: list[tuple[Any, bool]] = []
        rows: list[tuple[Any, bool]] = []
        for k, own in enumerate(variables):
            defects, cost, limits = symbols.stages[n + k](states[k], own, states[k + 1])
            if self.setup.scaled:
                defects /= np.resize(self._unit[: self.problem.state_dim], defects.numel())
            total += discount**k * cost
            rows += [(defects, True), *waiting, (limits, False)]
            waiting = [(symbols.limits[n + k](states[k + 1]), False)]
            # fatrop wants a state's limits after the next step's defects. For a warm start, a later
            # program's rows must be the tail of an earlier one's.
            if self.setup.solver != "fatrop":
                rows.append(waiting.pop())
        cost, limits, equalities = symbols.terminal(states[-1])
        rows += [*waiting, (limits, False), (equalities, True)]
        return total + discount**self.steps * cost, rows

    def guess(self, state: Array, controls: Array) -> Point:
        """A cold start at `controls`."""
        size, rows = len(state), np.zeros((self.steps + 1, self._width))
        path = simulate(self.problem, state, controls).states
        rows[:, :size] = state if self.setup.held or not np.isfinite(path).all() else path
        rows[:-1, self._controls] = controls
        if self._symbols.has_intermediate_state:
            rows[:-1, self._controls.stop :][:, :size] = rows[1:, :size]
        return {"x": rows.ravel()[: len(self._unit)] / self._unit}

    def solve(self, state: Array, start: Point) -> Point:
        """The solution from `state`. That of an earlier step's program serves as `start`."""
        self._low[: len(state)] = self._high[: len(state)] = state / self._unit[: len(state)]
        lengths = {"x": len(self._unit), "lam_x": len(self._unit), "lam_g": self._floor.numel()}
        guesses = {f"{name}0": values[-lengths[name] :] for name, values in start.items()}
        result = self.solver(lbx=self._low, ubx=self._high, lbg=self._floor, ubg=0, **guesses)
        return {name: result[name].full().ravel() for name in lengths}

    def path(self, point: Point) -> tuple[Array, Array]:
        """The states and the controls."""
        rows = np.resize(point["x"] * self._unit, (self.steps + 1, self._width))
        controls = np.clip(rows[:-1, self._controls], *self.problem.control_bounds)
        return rows[:, : self.problem.state_dim], controls
