"""Model predictive control over the rest of the horizon."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from planners.baselines.condensed import condense
from planners.baselines.constrained_program import ConstrainedProgram, constrained_program
from planners.baselines.open_loop import improve, solve_open_loop
from planners.baselines.quadratic_program import BoundedProgram, Solution
from planners.baselines.replanning import Replanner
from planners.baselines.rounding import ROUNDINGS, Rounding
from planners.baselines.shooting import Plan
from tsa_gym import checks
from tsa_gym.arrays import Array

_TOLERANCE = 1e-8  # shooting stops when several iterations gain less than this share of the cost


class _Memory(NamedTuple):
    plan: Solution | Plan
    carry: Array | float


class MPCPlanner(Replanner[_Memory]):
    """Solves the remaining problem at every step, warm-started from the last plan.

    Convex linear-quadratic problems go to OSQP (extra `mpc`) or, with an affine state constraint,
    to an exact active-set method. The rest go to L-BFGS-B shooting. `solver` says which.

    | Argument | Meaning |
    |---|---|
    | `rounding` | for Discrete actions, how the relaxed control is rounded: `sum_up` or `nearest` |
    | `starts` | starting guesses for an episode's first shooting solve |
    | `iterations` | the most for a warm L-BFGS-B run; a first one may take ten times as many |
    """

    def __init__(
        self, env: Any, *, rounding: str = "nearest", starts: int = 1, iterations: int = 100
    ) -> None:
        super().__init__(env)
        checks.choice("rounding", rounding, ROUNDINGS)
        self.starts = checks.count("starts", starts)
        self.iterations = checks.count("iterations", iterations)
        allowed = self.action_map.control_set
        self._rounding = None if allowed is None else Rounding(allowed, rounding)
        self._program: BoundedProgram | ConstrainedProgram | None = None
        self.solver = "shooting"
        if condensed := condense(self.problem):
            if self.problem.constraint is None:
                self._program, self.solver = BoundedProgram(condensed), "osqp"
            elif program := constrained_program(condensed):
                self._program, self.solver = program, "active_set"

    def _replan(self, state: Array, n: int, memory: _Memory | None) -> tuple[Array, _Memory]:
        last, carry = memory or (None, 0.0)
        plan: Solution | Plan | None = None
        if self._program is not None:
            plan = self._program.solve(state, n, last if isinstance(last, Solution) else None)
        plan = plan or self._shoot(state, n, last)
        control = plan.controls[0]
        if self._rounding is not None:
            control, carry = self._rounding.step(control, carry)
        return control, _Memory(plan, carry)

    def _shoot(self, state: Array, n: int, last: Solution | Plan | None) -> Plan:
        problem, plan = self.problem, None
        if last is not None:
            tail = slice(n - problem.n_steps, None)
            known = last.multipliers if isinstance(last, Plan) else None
            multipliers = None if known is None else known[tail]
            plan = improve(
                problem, state, last.controls[tail], self.iterations, _TOLERANCE, multipliers
            )
        if plan is None or not np.isfinite(plan.cost):
            plan = solve_open_loop(
                problem,
                state,
                n,
                starts=self.starts,
                iterations=10 * self.iterations,
                tolerance=_TOLERANCE,
            )
        if not np.isfinite(plan.cost):
            message = "Every plan that MPC tried overflows from this state; its action is a guess."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        elif not plan.feasible:
            message = "MPC found no plan that meets the state constraint; it violates it least."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return plan
