"""Model predictive control over the rest of the horizon."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from planners.baselines.ignored import refuse_until
from planners.baselines.iterative_lqr import MAX_UNKNOWNS, descend_with_feedback, is_unstable
from planners.baselines.lqr import regulators
from planners.baselines.open_loop import improve, rank, solve_open_loop
from planners.baselines.programs.program import Solution
from planners.baselines.programs.solver import convex_solver
from planners.baselines.replanning import Replanner
from planners.baselines.rounding import ROUNDINGS, Rounding
from planners.baselines.shooting import Trajectory, simulate, track
from planners.core.fingerprint import Snapshot
from tsa_gym import Problem, checks
from tsa_gym.arrays import Array
from tsa_gym.guard import dropped_errors

_TOLERANCE = 1e-8  # shooting stops when several iterations gain less than this share of the cost


class _Memory(NamedTuple):
    plan: Solution | Trajectory
    carry: Array | float


class MPCPlanner(Replanner[_Memory]):
    """Solves the remaining problem at every step, warm-started from the last plan.

    Convex linear-quadratic problems with affine constraints are solved exactly, stable or not, and
    `solver` is then `"active_set"`. The rest go to `"shooting"`, which finds a local minimum.

    | Argument | Meaning |
    |---|---|
    | `env` | the environment |
    | `rounding` | for Discrete actions, how the relaxed control is rounded: `sum_up` or `nearest` |
    | `starts` | starting guesses for an episode's first shooting solve |
    | `iterations` | the most for a warm shooting solve; a first one may take ten times as many |
    | `estimator` | `"kalman"` or `"ensemble"`; chosen for you if `env` has sensors |
    | `unknown`, `model` | parameters to estimate, as in `TSAPlanner` |
    """

    def __init__(
        self,
        env: Any,
        *,
        rounding: str = "nearest",
        starts: int = 1,
        iterations: int = 100,
        estimator: str | None = None,
        unknown: Mapping[str, tuple[float, float]] | None = None,
        model: Callable[..., Problem] | None = None,
    ) -> None:
        super().__init__(env, estimator, unknown=unknown, model=model)
        refuse_until(self.problem, "MPCPlanner")
        checks.choice("rounding", rounding, ROUNDINGS)
        self.starts = checks.count("starts", starts)
        self.iterations = checks.count("iterations", iterations)
        allowed = self.action_map.control_set
        self._rounding = None if allowed is None else Rounding(allowed, rounding)
        self._prepare_anew()

    def _prepare(self, problem: Problem) -> Snapshot | None:
        self._convex = convex_solver(problem)
        self.solver = "shooting" if self._convex is None else "active_set"
        return Snapshot(problem) if self._convex else None  # shooting keeps only a guess

    def _replan(self, state: Array, n: int, memory: _Memory | None) -> tuple[Array, _Memory]:
        last, carry = memory or (None, 0.0)
        plan: Solution | Trajectory | None = None
        if self._convex is not None:
            plan = self._convex.solve(state, n, last if isinstance(last, Solution) else None)
        if plan is None:
            plan = None if last is None else self._continue(state, n, last)
            if plan is None or not np.isfinite(plan.cost):
                plan = self._start(state, n)
            self._warn_of_doubts(plan)
        control = plan.controls[0]
        if self._rounding is not None:
            control, carry = self._rounding.step(control, carry)
        return control, _Memory(plan, carry)

    def _start(self, state: Array, n: int) -> Trajectory:
        """Shooting from open-loop guesses, and from LQR if that already does better."""
        problem, iterations = self.problem.guarded(), 10 * self.iterations
        found = solve_open_loop(
            problem, state, n, starts=self.starts, iterations=iterations, tolerance=_TOLERANCE
        )
        if problem.state_dim > MAX_UNKNOWNS:
            return found
        regulated = [track(problem, state, *each) for each in regulators(problem, state, n)]
        # By cost alone, since LQR knows nothing of the constraints.
        rival = min(regulated, key=lambda plan: plan.cost, default=found)
        guesses = [found] if is_unstable(found) else []
        guesses += [rival] if rival.cost < found.cost else []
        return min([*(self._improve(plan, iterations) for plan in guesses), found], key=rank)

    def _continue(self, state: Array, n: int, last: Solution | Trajectory) -> Trajectory:
        problem, tail = self.problem.guarded(), slice(n - self.problem.n_steps, None)
        controls = np.clip(last.controls[tail], *problem.control_bounds)
        if isinstance(last, Solution) or last.gains is None:
            guess = simulate(problem, state, controls)
        else:
            guess = track(problem, state, controls, last.gains[tail], last.states[:-1][tail])
        known = last.multipliers if isinstance(last, Trajectory) else None
        return self._improve(guess, self.iterations, None if known is None else known[tail])

    def _improve(
        self, plan: Trajectory, iterations: int, multipliers: Array | None = None
    ) -> Trajectory:
        with_feedback = self.problem.state_dim <= MAX_UNKNOWNS and is_unstable(plan)
        descend = descend_with_feedback if with_feedback else None
        return improve(plan, iterations, _TOLERANCE, multipliers, descend)

    def _warn_of_doubts(self, plan: Trajectory) -> None:
        if not np.isfinite(plan.cost):
            message = "Every plan that MPC tried overflows from this state; its action is a guess."
            message += dropped_errors(plan.problem)
        elif not plan.feasible:
            message = (
                "MPC found no plan that meets every control, terminal and state constraint; "
                "it violates them least."
            )
        elif (self._convex or self.problem.state_dim > MAX_UNKNOWNS) and is_unstable(plan):
            message = (
                "MPC's plan may be far from the best: errors grow a thousandfold along it, and "
                "shooting cannot correct for that here. Shorten the horizon, or widen the bounds."
            )
        else:
            return
        warnings.warn(message, RuntimeWarning, stacklevel=2)
