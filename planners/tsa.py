"""The tree planner."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from planners.adapters.wrappers import unwrap
from planners.base import ModelPlanner
from planners.core.compiled import planning
from planners.core.controls import ControlSpace
from planners.core.errors import ConstraintWarning, PlanWarning
from planners.core.path import replay
from planners.feedback.noise import Noise
from planners.feedback.plots import plot_level
from planners.learning.files import is_learned
from planners.learning.planner import Learned
from planners.planning import reduce as reduction
from planners.planning.ablations import PolishOnly, TreeOnly
from planners.planning.cache import PlanCache
from planners.planning.fast_act import FastAct, FastTreeAct
from planners.planning.pipeline import Pipeline
from planners.planning.plan import Plan, TreePlan
from planners.planning.policies import Policies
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

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TSAPlanner(ModelPlanner):
    """Dynamic programming on a tree of reachable states, with no training and no tuning.

    It plans from the first observation it is given, and never steps `env`. If `env` has process
    noise, it grows a tree over what the controls and the noise reach, and acts by interpolating
    that tree's expected values, unless the plan's own feedback does as well. It plans again when
    the state leaves the region that it has covered.

    | Argument | Meaning |
    |---|---|
    | `feedback` | how values are interpolated: `"rbf"`, or `"nearest"` |
    | `polish` | False plans with trees alone: no derivative, and no quadratic model |
    | `risk` | under process noise, the share of episodes that may break a constraint |
    | `estimator` | `"kalman"` or `"ensemble"`: a filter; one is chosen if `env` has sensors |
    | `width` | nodes on a level: more than the default adds wider trees, and fewer is a limit |
    | `time_budget` | seconds for each plan; results then depend on the machine |
    | `lookahead` | plan this many steps ahead, and not to the horizon |
    | `reduce` | plan a nonlinear problem on a POD basis; by default, if large and semilinear |
    | `controls` | as in `solve`: what the first tree branches over |
    | `tolerance`, `norm`, `share_levels` | as in `solve`, whose tree is then grown too |
    | `memory_limit` | bytes, 4e9 by default; a larger plan is refused with `TreeTooLargeError` |
    | `unknown` | {name: (low, high)}: parameters to estimate; see `parameters` |
    | `model` | (**parameters) → `Problem`; by default, the environment's own equation |

    `act` raises `InfeasibleError` if no plan from an episode's start meets the constraint. Later in
    an episode it issues a `ConstraintWarning` and violates the constraint least. It also
    warns if `risk` cannot be met.
    """

    _polishing: type[Pipeline] = Pipeline
    _relied = ()  # slips are warned of, and plans are then checked on their own model

    def __init__(
        self,
        env: Any,
        feedback: str = "rbf",
        *,
        polish: bool = True,
        risk: float = 0.05,
        estimator: str | None = None,
        width: int | None = None,
        time_budget: float | None = None,
        lookahead: int | None = None,
        reduce: bool | None = None,
        controls: Any = None,
        tolerance: float | None = None,
        norm: str = "euclidean",
        share_levels: bool | None = None,
        memory_limit: float | None = None,
        unknown: dict[str, tuple[float, float]] | None = None,
        model: Callable[..., Problem] | None = None,
    ) -> None:
        super().__init__(env, estimator, unknown=unknown, model=model)
        problem, members = self.problem, self.action_map.control_set
        plant = unwrap(env)[0].plant
        for name in ("process_noise", "sensor_noise"):
            if callable(getattr(plant, name)) or np.ndim(getattr(plant, name)):
                raise ValueError(f"TSAPlanner takes {name} only as one number.")
        space = _control_space(problem, self.action_map)
        self.feedback = checks.choice("feedback", feedback, ("rbf", "nearest"))
        self.risk = checks.non_negative("risk", risk)
        if self.risk > 1:
            raise ValueError(f"risk is a share of episodes, so it is at most 1; got {risk!r}.")
        if not isinstance(polish, bool | np.bool_):
            raise ValueError(f"polish must be True or False, got {polish!r}.")
        if not polish and problem.terminal_equality is not None and members is None:
            raise ValueError(
                "Trees alone cannot meet a terminal_equality exactly. Drop polish=False, or state "
                "a terminal_constraint that leaves a tolerance."
            )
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
        self._pipeline_for = partial(
            self._polishing if polish else TreeOnly,
            space=space,
            feedback=feedback,
            width=checks.optional(checks.count, "width", width),
            time_budget=checks.optional(checks.positive, "time_budget", time_budget),
            lookahead=checks.optional(checks.count, "lookahead", lookahead),
            reduce=bool(reduce) and not problem.is_linear_quadratic,
            controls=None if controls is None else settings.controls,
            published=settings if published else None,
            memory_limit=PLAN_MEMORY_LIMIT if memory_limit is None else float(memory_limit),
        )
        self._pipeline = self._pipeline_for(problem)
        self._arguments = {
            "feedback": feedback,
            "polish": polish,
            "risk": risk,
            "estimator": estimator,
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
        if unknown:
            self._arguments["unknown"] = {k: list(map(float, v)) for k, v in unknown.items()}
        self._noise = Noise.of(unwrap(env)[0].plant, filtered=self.estimator is not None)
        self._pipeline.calm = not (self._noise.step or self._noise.sensor or self.estimator)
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
        check: bool = True,
        progress: bool = False,
    ) -> "TSAPlanner | SimulatorPlanner":
        """A planner for any Gymnasium environment, which it tries out on private copies.

        | Argument | Meaning |
        |---|---|
        | `env` | one environment, with `Discrete` or bounded `Box` actions; it is only read |
        | `lookahead` | steps to plan: the episode up to 1000, or 200 with no time limit |
        | `get_state`, `set_state` | read and set the unwrapped state, if it cannot be found |
        | `width` | the most nodes on a level: 128 for `Discrete` actions, 32 for a `Box` |
        | `time_budget` | seconds for each plan; results then depend on the machine |
        | `check` | raise `ValueError` when real steps keep differing from the copy's |
        | `progress` | show the count of simulator steps while a plan is made |
        """
        if isinstance(getattr(env, "unwrapped", None), ControlEnv):
            return cls(env, lookahead=lookahead, width=width, time_budget=time_budget)
        arguments = env, lookahead, get_state, set_state, width, time_budget
        return SimulatorPlanner(*arguments, check=check, progress=progress)

    @classmethod
    def learn(
        cls,
        env: Any,
        steps: int = 2000,
        seed: int = 0,
        regressor: Any = None,
        progress: bool = False,
    ) -> "LearnedPlanner":
        """A planner for any Gymnasium environment whose observation is its state, with no model.

        It learns the dynamics, the reward and where episodes end from `reset` and `step` alone.

        | Argument | Meaning |
        |---|---|
        | `env` | one environment, with bounded `Box` or discrete actions; it is reset and stepped |
        | `steps` | the most steps that it may take |
        | `seed` | of its exploration, and of the seeds that it gives to `reset` |
        | `regressor` | a scikit-learn regressor for the dynamics, in place of the built-in one |
        | `progress` | show the count of steps, and the cost of the latest trial |
        """
        return LearnedPlanner.learn(env, steps, seed, regressor, progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the planner, with its plans, to `path`. The problem itself is not stored."""
        for plan in [plan for plan in self._cache.plans if plan.deferred]:
            self._complete(plan)
        values = {"parameters": self._planned_parameters()} if self.parameters else {}
        save_planner(path, self._arguments | values, self.stats, self._cache, self._policies)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], env: Any, model: Any = None, allow_pickle: bool = False
    ) -> Any:
        """The planner saved at `path`, for an `env` with the problem that it was saved for.

        A planner that was made with a `model` needs it again. One that was learned with a
        `regressor` holds it as a pickle, which can run any code, and so needs `allow_pickle`.
        """
        if is_learned(path):
            return LearnedPlanner.load(path, env, allow_pickle)
        saved, base = SavedPlanner(path), unwrap(env)[0]
        space = _control_space(base.problem, base.action_map)
        if not (parameters := saved.arguments.pop("parameters", None)):
            saved.require_problem(base.problem, space)
        planner = cls(env, **saved.arguments, model=model)
        if parameters:
            planner._resume(parameters)
            saved.require_problem(planner.problem, space)
        saved.restore(planner._cache, planner._policies)
        planner._pipeline.calm &= not planner._policies.noise.step  # the file's noise may count
        planner.stats = saved.stats
        return planner

    def reset(self) -> None:
        """Forget all plans and estimates, and zero `stats`."""
        super().reset()
        self.stats = Stats()
        self._forget_plans()

    def _use(self, problem: Problem) -> None:
        super()._use(problem)
        old, self._pipeline = self._pipeline, self._pipeline_for(problem)
        self._pipeline.calm, self._pipeline.space = old.calm, old.space
        self._forget_plans()
        self._pipeline.nodes = old.nodes

    def _forget_plans(self) -> None:
        self._cache = PlanCache(self._pipeline.memory_limit)
        self._pipeline.forget()
        self._policies = Policies(
            self._pipeline, self._noise, self.risk, self.estimator is not None
        )
        self._fast: FastAct | FastTreeAct | None = None

    def act(self, obs: Any) -> Any:
        if self._fast is not None and type(obs) is np.ndarray:
            action = self._fast(obs)
            if action is not None:
                if self._watch is not None:
                    self._watch(obs, action)
                return action
        return super().act(obs)

    def value(self, obs: Any, expected: bool = False) -> Any:
        """The cost to go from `obs` if no noise follows, discounted to its own time.

        With `expected`, it is the mean cost to go under the environment's noise, which is found by
        simulating the planner's own feedback. A batch of observations gives an array.
        """
        states, steps, single = self._read(obs)
        noisy = expected and (self._noise.step or self._noise.sensor)
        values = [
            (self._expected if noisy and n < self.problem.n_steps else self._value)(state, n, row)
            for row, (state, n) in enumerate(zip(states, steps, strict=True))
        ]
        return values[0] if single else np.array(values)

    def plot_level(self, step: int) -> "Figure":
        """The tree's nodes at this step, over the interpolated value and over the policy.

        A state of one or two entries is drawn as it is. A larger one is cut through the middle of
        the nodes, along their two leading directions. Save the figure with `savefig`.
        """
        step, plans = checks.count("step", step, least=0), self._cache.plans
        trees = self._policies.trees + [plan.values for plan in plans if isinstance(plan, TreePlan)]
        for tree in trees:
            if step in tree.steps:
                return plot_level(tree, step)
        raise ValueError(
            f"This planner has no tree of values for step {step}. It grows one in `act`, with "
            "polish=False, or under process noise that its plan's own feedback cannot handle."
        )

    def _control(self, state: Array, n: int, row: int) -> Array:
        with np.errstate(all="ignore"):
            control = self._policies.control(state, n)
            if control is None:
                plan = self._prepare(state, n, row)
                control = self._policies.control(state, n)
            if control is not None:
                self._fast = self._fast or self._compile_tree()
                return control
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

    def _expected(self, state: Array, n: int, row: int) -> float:
        with planning():
            policies = self._policies
            plan = None if policies.reaches_the_end(state, n) else self._prepare(state, n, row)
            return policies.expected_cost(plan, self._noise, state, n)

    def _prepare(self, state: Array, n: int, row: int) -> Plan:
        """A plan for a state that no tree of values covers, and such a tree if it is worth one."""
        plan = self._plan_for(state, n, row)
        if self._policies.wants(n):
            with self._spending():
                warning = self._policies.consider(plan, state, n)
            if self._policies.control(state, n) is not None:
                self.stats.stage = "expected values"
            if warning:
                warnings.warn(warning, ConstraintWarning, stacklevel=5)
        if row == 0 and not self._policies.trees and getattr(self._fast, "plan", None) is not plan:
            self._fast = self._compile(plan)
        return plan

    @contextmanager
    def _spending(self) -> Iterator[None]:
        started = time.perf_counter()
        with planning():
            yield
        seconds = self.stats.seconds + time.perf_counter() - started
        self.stats = replace(self.stats, nodes=self._pipeline.nodes, seconds=seconds)

    def _plan_for(self, state: Array, n: int, row: int) -> Plan:
        """A plan that covers the state. Nothing is kept of one that Ctrl-C interrupts."""
        near = self._cache.warm_start(n, row)
        if near and near.deferred and 0 < n < near.expires and near.distance(state, n) > 1:
            self._complete(near)
        plan = self._cache.covering(state, n, row)
        if plan is None:
            with self._spending():
                plan = self._pipeline.make(state, n, self._cache.warm_start(n, row))
            self._cache.use(plan, row)
            stats, report = self.stats, self._pipeline.report
            stats.plans, stats.stage = stats.plans + 1, report.stage
            stats.converged, stats.failure = not report.trouble, report.failure
            self._policies.verdicts.dormant = False
            if report.warning:
                warnings.warn(report.warning, PlanWarning, stacklevel=6)
        return plan

    def _complete(self, plan: Plan) -> None:
        """Give a deferred plan its narrow tree."""
        with self._spending():
            self._cache.swap(plan, self._pipeline.completed(plan))

    def _compile_tree(self) -> FastTreeAct | None:
        tree = self._policies.trees[0]
        simple = tree.basis is not None and self.problem.reference is None
        return (
            FastTreeAct(tree)
            if simple and tree.space.members is not None and self._direct
            else None
        )

    def _compile(self, plan: Plan) -> FastAct | None:
        boxed = self.action_map.control_set is None
        if not (plan.is_quadratic and self.feedback == "rbf" and self._direct and boxed):
            return None
        return FastAct(plan, self.action_map, self.problem.n_steps)


class LearnedPlanner(Learned):
    """What `TSAPlanner.learn` gives: the tree planner on a learned model."""

    _tree = TSAPlanner


class PolishOnlyPlanner(TSAPlanner):
    """For ablations: the polish from rest, and its quadratic feedback. No tree is searched.

    A finite set of controls is relaxed to its box, and each control is rounded to the set.
    """

    _polishing = PolishOnly

    def reset(self) -> None:
        super().reset()
        if not self._pipeline.space.relaxable:
            raise ValueError("The polish needs controls between those of the control_set.")
        self._pipeline.space, self._policies.verdicts.unsafe = self._pipeline.space.relaxed, True

    def _control(self, state: Array, n: int, row: int) -> Array:
        control = super()._control(state, n, row)
        return self.action_map.controls(self.action_map.actions(control[None]), 1)[0]


def _control_space(problem: Problem, actions: ActionMap) -> ControlSpace:
    # A user's function need not be defined between the rows of its control_set; a matrix B is.
    relaxable = problem.control_set is None or problem.B is not None
    return ControlSpace(
        *problem.control_bounds, actions.control_set, relaxable, problem.working_bounds
    )
