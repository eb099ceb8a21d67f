"""The tree planner."""

import os
import time
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from planners.adapters.wrappers import unwrap
from planners.base import ModelPlanner
from planners.core.compiled import planning
from planners.core.controls import ControlSpace
from planners.core.errors import ConstraintWarning, PlanWarning
from planners.core.path import replay
from planners.planning import reduce as reduction
from planners.planning.cache import PlanCache
from planners.planning.fast_act import FastAct
from planners.planning.pipeline import Pipeline
from planners.planning.plan import Plan
from planners.planning.sizes import PLAN_MEMORY_LIMIT
from planners.planning.stats import Stats
from planners.simulator.planner import SimulatorPlanner
from planners.storage.planner_file import SavedPlanner, save_planner
from planners.tree.solve import MEMORY_LIMIT, TreeSettings, require_members
from tsa_gym import checks
from tsa_gym.actions import ActionMap
from tsa_gym.arrays import Array
from tsa_gym.env import ControlEnv
from tsa_gym.problem import Problem


class TSAPlanner(ModelPlanner):
    """Dynamic programming on a tree of reachable states, with no training and no tuning.

    It plans from the first observation it is given, answers from the interpolated value function,
    and plans again when the state leaves the region that the tree covers, or an episode starts
    somewhere new. It never steps `env`.

    | Argument | Meaning |
    |---|---|
    | `feedback` | how values are interpolated: `"rbf"`, or `"nearest"` |
    | `width` | the most nodes on a level: 48 by default, 64 to 512 for a finite set |
    | `time_budget` | seconds for each plan; results then depend on the machine |
    | `lookahead` | plan this many steps ahead, and not to the horizon |
    | `reduce` | plan a nonlinear problem on a POD basis; by default, if large and semilinear |
    | `controls` | as in `solve`: what the first tree branches over |
    | `tolerance`, `norm`, `share_levels` | as in `solve`, whose tree is then grown too |
    | `memory_limit` | bytes, 4e9 by default; a larger plan is refused with `TreeTooLargeError` |

    `act` raises `InfeasibleError` if no plan from an episode's start meets the constraint. Later in
    an episode it issues a `ConstraintWarning` and violates the constraint least.
    """

    def __init__(
        self,
        env: Any,
        feedback: str = "rbf",
        *,
        width: int | None = None,
        time_budget: float | None = None,
        lookahead: int | None = None,
        reduce: bool | None = None,
        controls: Any = None,
        tolerance: float | None = None,
        norm: str = "euclidean",
        share_levels: bool | None = None,
        memory_limit: float | None = None,
    ) -> None:
        super().__init__(env)
        problem, members = self.problem, self.action_map.control_set
        space = _control_space(problem, self.action_map)
        self.feedback = checks.choice("feedback", feedback, ("rbf", "nearest"))
        if reduce and problem.is_constrained:
            raise ValueError("A POD model's error could cross the constraint; drop reduce=True.")
        if reduce is None:
            large = problem.state_dim >= reduction.LARGE and reduction.is_semilinear(problem)
            reduce = large and not problem.is_constrained
        published = tolerance is not None or bool(share_levels)
        # On many inputs the default grid is too large to make, so 1 stands in where it is unused.
        default_controls = members if published or members is not None else 1
        settings = TreeSettings(
            problem,
            default_controls if controls is None else controls,
            tolerance,
            norm,
            share_levels,
            MEMORY_LIMIT if memory_limit is None else memory_limit,
        )
        if controls is not None and members is not None:
            require_members(settings.controls, members)
        self._pipeline = Pipeline(
            problem,
            space,
            feedback,
            width=checks.optional(checks.count, "width", width),
            time_budget=checks.optional(checks.positive, "time_budget", time_budget),
            lookahead=checks.optional(checks.count, "lookahead", lookahead),
            reduce=bool(reduce) and not problem.is_linear_quadratic,
            controls=None if controls is None else settings.controls,
            published=settings if published else None,
            memory_limit=PLAN_MEMORY_LIMIT if memory_limit is None else float(memory_limit),
        )
        self._arguments = {
            "feedback": feedback,
            "width": width,
            "time_budget": time_budget,
            "lookahead": lookahead,
            "reduce": reduce,
            "controls": self._pipeline.controls,
            "tolerance": tolerance,
            "norm": norm,
            "share_levels": share_levels,
            "memory_limit": memory_limit,
        }
        self.reset()

    @classmethod
    def for_simulator(
        cls,
        env: Any,
        lookahead: int | None = None,
        get_state: Callable[[Any], Any] | None = None,
        set_state: Callable[[Any, Any], None] | None = None,
        *,
        width: int | None = None,
        time_budget: float | None = None,
    ) -> "TSAPlanner | SimulatorPlanner":
        """A planner for any Gymnasium environment, which it tries out on a private copy.

        `get_state(env)` and `set_state(env, state)` are given the unwrapped environment or its
        copy; by default they use its `state` attribute. `lookahead` is by default the rest of the
        episode, up to 1000 steps, or 200 steps if there is no time limit.
        """
        if isinstance(getattr(env, "unwrapped", None), ControlEnv):
            return cls(env, lookahead=lookahead, width=width, time_budget=time_budget)
        return SimulatorPlanner(env, lookahead, get_state, set_state, width, time_budget)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the planner, with its plans, to `path`. The problem itself is not stored."""
        save_planner(path, self._arguments, self.stats, self._pipeline, self._cache)

    @classmethod
    def load(cls, path: str | os.PathLike[str], env: Any) -> Self:
        """The saved planner, for an environment with the problem that it was saved for."""
        saved, base = SavedPlanner(path), unwrap(env)[0]
        saved.require_problem(base.problem, _control_space(base.problem, base.action_map))
        planner = cls(env, **saved.arguments)
        saved.restore(planner._pipeline, planner._cache)
        planner.stats = saved.stats
        return planner

    def reset(self) -> None:
        """Forget all plans, and zero `stats`."""
        self.stats = Stats()
        self._cache = PlanCache(self._pipeline.memory_limit)
        self._pipeline.forget()
        self._fast: FastAct | None = None

    def act(self, obs: Any) -> Any:
        if self._fast is not None and type(obs) is np.ndarray:
            action = self._fast(obs)
            if action is not None:
                return action
        return super().act(obs)

    def value(self, obs: Any) -> Any:
        """The cost to go from `obs`, discounted to its own time; an array for a batch."""
        states, steps, single = self._read(obs)
        values = [
            self._value(state, n, row)
            for row, (state, n) in enumerate(zip(states, steps, strict=True))
        ]
        return values[0] if single else np.array(values)

    def _control(self, state: Array, n: int, row: int) -> Array:
        with np.errstate(all="ignore"):
            plan = self._plan_for(state, n, row)
            control = plan.control(state, n, self.feedback)
        if plan.path.violations[n - plan.path.start :].any():
            warnings.warn(
                "No plan from this state meets the constraint; taking the least-violating action.",
                ConstraintWarning,
                stacklevel=4,
            )
        return control

    def _value(self, state: Array, n: int, row: int) -> float:
        if n == self.problem.n_steps:
            return float(self.problem.final_cost(state[None])[0])
        with np.errstate(all="ignore"):
            plan = self._plan_for(state, n, row)
            value = plan.value(state, n, self.feedback)
            if plan.basis is not None:
                # What a reduced model leaves out costs about the same under any good controls.
                controls = plan.path.controls[None, n - plan.path.start :]
                value += replay(self.problem, state, n, controls)[0].cost
                value -= replay(plan.model, plan.reduced(state), n, controls)[0].cost
        return value

    def _plan_for(self, state: Array, n: int, row: int) -> Plan:
        """A plan that covers the state. Nothing is kept of one that Ctrl-C interrupts."""
        plan = self._cache.covering(state, n, row)
        if plan is None:
            started = time.perf_counter()
            with planning():
                plan = self._pipeline.make(state, n, self._cache.warm_start(n, row))
            self._cache.use(plan, row)
            seconds = self.stats.seconds + time.perf_counter() - started
            report = self._pipeline.report
            self.stats = Stats(
                self._pipeline.nodes, self.stats.plans + 1, seconds,
                stage=report.stage, converged=not report.trouble, failure=report.failure,
            )  # fmt: skip
            if report.warning:
                warnings.warn(report.warning, PlanWarning, stacklevel=5)
        if row == 0 and (self._fast is None or self._fast.plan is not plan):
            self._fast = self._compile(plan)
        return plan

    def _compile(self, plan: Plan) -> FastAct | None:
        if plan.compiled is None or self.feedback != "rbf" or self._outer_actions.rescalings:
            return None
        return FastAct(plan, self.action_map, self.problem.n_steps)


def _control_space(problem: Problem, actions: ActionMap) -> ControlSpace:
    # A user's function need not be defined between the rows of its control_set; a matrix B is.
    relaxable = problem.control_set is None or problem.B is not None
    return ControlSpace(
        *problem.control_bounds, actions.control_set, relaxable, problem.working_bounds
    )
