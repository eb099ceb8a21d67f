"""Model predictive control over the rest of the horizon."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from planners.baselines.open_loop import improve, is_feasible, solve_open_loop
from planners.baselines.quadratic_program import Solution, quadratic_programs
from planners.baselines.replanning import Replanner
from planners.baselines.rounding import Rounding
from tsa_gym import checks
from tsa_gym.arrays import Array

_TOLERANCE = 1e-9  # shooting stops when an iteration gains less than this share of the cost


class _Memory(NamedTuple):
    controls: Array
    solution: Solution | None
    carry: Array | float


class MPCPlanner(Replanner[_Memory]):
    """Solves the remaining problem at every step, warm-started from the last plan.

    Convex linear-quadratic problems, with any affine state constraint, go to OSQP (extra `mpc`).
    The rest go to L-BFGS-B shooting. `solver` says which.

    | Argument | Meaning |
    |---|---|
    | `rounding` | for Discrete actions, how the relaxed control is rounded: `sum_up` or `nearest` |
    | `starts` | starting guesses for an episode's first shooting solve |
    | `iterations` | the most that one L-BFGS-B run may take |
    """

    def __init__(
        self, env: Any, *, rounding: str = "sum_up", starts: int = 1, iterations: int = 500
    ) -> None:
        super().__init__(env)
        checks.choice("rounding", rounding, ("sum_up", "nearest"))
        self.starts = checks.count("starts", starts)
        self.iterations = checks.count("iterations", iterations)
        allowed = self.action_map.control_set
        self._rounding = None if allowed is None else Rounding(allowed, rounding)
        self._programs = quadratic_programs(self.problem)
        self.solver = "shooting" if self._programs is None else "osqp"

    def _replan(self, state: Array, n: int, memory: _Memory | None) -> tuple[Array, _Memory]:
        solution = None
        if self._programs is not None:
            solution = self._programs.solve(state, n, memory.solution if memory else None)
        controls = solution.controls if solution else self._shoot(state, n, memory)
        control, carry = controls[0], memory.carry if memory else 0.0
        if self._rounding is not None and np.isfinite(control).all():
            control, carry = self._rounding.step(control, carry)
        return control, _Memory(controls, solution, carry)

    def _shoot(self, state: Array, n: int, memory: _Memory | None) -> Array:
        problem, plan = self.problem, None
        if memory is not None:
            tail = memory.controls[n - problem.n_steps :]
            plan = improve(problem, state, tail, self.iterations, _TOLERANCE)
        if plan is None or not np.isfinite(plan.cost):
            plan = solve_open_loop(
                problem,
                state,
                n,
                starts=self.starts,
                iterations=self.iterations,
                tolerance=_TOLERANCE,
            )
        if not np.isfinite(plan.cost):
            message = "Every plan that MPC tried overflows from this state; its action is a guess."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        elif not is_feasible(plan):
            message = "MPC found no plan that meets the state constraint; it violates it least."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return plan.controls
