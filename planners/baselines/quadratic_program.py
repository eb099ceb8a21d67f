"""A condensed problem's quadratic programs, one for each step, solved by OSQP."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from planners.baselines.condensed import Condensed, condense
from planners.baselines.open_loop import is_feasible
from planners.baselines.shooting import simulate
from tsa_gym import Problem
from tsa_gym.arrays import Array
from tsa_gym.extras import require

_KEPT_ENTRIES = 10_000_000  # of all steps' matrices; past this each solver is set up when needed
_SETTINGS = {
    "verbose": False,
    "eps_abs": 1e-12,
    "eps_rel": 1e-6,
    "eps_prim_inf": 1e-9,
    "max_iter": 10_000,
    "check_termination": 5,
    "check_dualgap": False,
    "scaling": 0,
    "rho": 0.5,
}


class Solution(NamedTuple):
    """Optimal controls, and the multipliers that complete a warm start; a row per step."""

    controls: Array
    multipliers: Array


class QuadraticPrograms:
    """Variables are scaled to give H a unit diagonal, and constraints to have unit rows.

    Each step has its own factorised solver, so that an action only updates vectors.
    """

    def __init__(self, condensed: Condensed) -> None:
        require("osqp", "mpc")
        self.condensed = condensed
        problem = self.problem = condensed.problem
        diagonal = np.diag(condensed.hessian)
        curvature = np.where(diagonal > 0, diagonal, diagonal.max())
        self._cost_unit = float((curvature * (condensed.high - condensed.low) ** 2).max()) or 1.0
        self._unit = np.sqrt(self._cost_unit / curvature)

        # A step's rows are its bounds and then its constraints, so later steps take a suffix.
        blocks, inputs = [], problem.control_dim
        for n in range(problem.n_steps):
            blocks.append(np.eye(inputs, len(diagonal), n * inputs))
            if problem.constraint is not None:
                responses = condensed.responses(n + 1) * self._unit[:, None]
                values = problem.constraint_values(np.vstack([responses, 0 * responses[0]]), n + 1)
                blocks.append((values[:-1] - values[-1]).T)
        self._rows = np.vstack(blocks)
        self._solvers: dict[int, tuple[Any, Array]] = {}
        self._keep = problem.n_steps * self._rows.size <= _KEPT_ENTRIES
        for n in range(problem.n_steps if self._keep else 0):
            self._solver(n)

    def solve(self, state: Array, n: int, warm: Solution | None) -> Solution | None:
        """None if OSQP finds no solution, or finds one that the true constraints reject."""
        problem = self.problem
        steps, inputs = problem.n_steps - n, problem.control_dim
        unit = self._unit[n * inputs :]
        solver, lengths = self._solver(n)
        linear = self.condensed.linear_term(state, n) * unit / self._cost_unit
        if not np.isfinite(linear).all():
            return None
        if problem.constraint is None:
            solver.update(q=linear)
        else:
            drift = simulate(problem, state, np.zeros((steps, inputs)))
            low, high = self._limits(n, -drift.constraints, lengths)
            solver.update(q=linear, l=low, u=high)
        if warm is None:
            solver.warm_start(x=np.zeros(len(unit)), y=np.zeros(len(lengths)))
        else:
            solver.warm_start(
                x=warm.controls[-steps:].ravel() / unit, y=warm.multipliers[-steps:].ravel()
            )
        result = solver.solve(raise_error=False)
        if result.info.status != "solved":
            self._solvers.pop(n, None)  # its step size has adapted to a hopeless case
            return None
        controls = (result.x * unit).reshape(steps, inputs)
        if problem.constraint is not None and not is_feasible(simulate(problem, state, controls)):
            return None
        return Solution(controls, result.y.reshape(steps, -1).copy())

    def _solver(self, n: int) -> tuple[Any, Array]:
        """Step n's solver, and the lengths that its rows had before scaling."""
        if n in self._solvers:
            return self._solvers[n]
        problem = self.problem
        first, per_step = n * problem.control_dim, len(self._rows) // problem.n_steps
        unit, rows = self._unit[first:], self._rows[n * per_step :, first:]
        lengths = np.linalg.norm(rows, axis=1)
        hessian = self.condensed.hessian[first:, first:] * np.outer(unit, unit) / self._cost_unit
        unlimited = np.full((problem.n_steps - n, per_step - problem.control_dim), np.inf)
        solver = require("osqp", "mpc").OSQP()
        solver.setup(
            sparse.csc_matrix(np.triu(hessian)),
            np.zeros(len(unit)),
            sparse.csc_matrix(rows / np.where(lengths > 0, lengths, 1.0)[:, None]),
            *self._limits(n, unlimited, lengths),
            **_SETTINGS | ({} if problem.constraint is None else {"eps_rel": 1e-8}),
        )
        if self._keep:
            self._solvers[n] = solver, lengths
        return solver, lengths

    def _limits(self, n: int, slack: Array, lengths: Array) -> tuple[Array, Array]:
        """The rows' lower and upper limits. A constraint that no control moves has none."""
        unit = self._unit.reshape(self.problem.n_steps, -1)[n:]
        low, high = (bound / unit for bound in self.problem.control_bounds)
        upper = np.full(len(lengths), np.inf)
        np.divide(np.hstack([high, slack]).ravel(), lengths, out=upper, where=lengths > 0)
        return np.hstack([low, np.full_like(slack, -np.inf)]).ravel(), upper

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solvers": {}}  # they cannot be pickled, and are set up again


def quadratic_programs(problem: Problem) -> QuadraticPrograms | None:
    """None unless the problem condenses and any state constraint is affine."""
    columns = problem.constraint_values(problem.initial_state[None], 0).shape[1]
    too_large = problem.n_steps**2 * problem.control_dim * columns > _KEPT_ENTRIES
    condensed = None if too_large else condense(problem)
    return QuadraticPrograms(condensed) if condensed and _constraint_is_affine(problem) else None


def _constraint_is_affine(problem: Problem) -> bool:
    """Whether, at every step, its value midway between random states is the mean of theirs."""
    if problem.constraint is None:
        return True
    sizes = problem.state_scale * np.geomspace(0.1, 100, 16)[:, None]
    left, right = sizes * np.random.default_rng(0).normal(size=(2, len(sizes), problem.state_dim))
    for n in range(1, problem.n_steps + 1):
        with np.errstate(all="ignore"):
            a, b, mid = (problem.constraint_values(y, n) for y in (left, right, (left + right) / 2))
            if not (np.abs(a + b - 2 * mid) <= 1e-9 * (np.abs(a) + np.abs(b))).all():
                return False
    return True
