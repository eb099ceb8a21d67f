"""The tree planner."""

import os
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from planners.adapters.wrappers import plants, unwrap
from planners.base import ModelPlanner
from planners.core.compiled import planning
from planners.feedback.plots import plot_level
from planners.learning.files import is_learned
from planners.learning.planner import Learned
from planners.planning.stats import Stats
from planners.policy.fast_act import FastAct
from planners.policy.library import USUAL, Library
from planners.policy.pilot import Pilot
from planners.policy.randomness import Randomness
from planners.policy.settings import Settings, control_space
from planners.policy.valuation import values
from planners.simulator.planner import SimulatorPlanner
from planners.storage.planner_file import SavedPlanner, save_planner
from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.env import ControlEnv
from tsa_gym.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TSAPlanner(ModelPlanner):
    """Dynamic programming on a tree of reachable states, with no training and no tuning.

    It plans from the first observation it is given, and never steps `env`. A tree covers what the
    controls and the noise can reach, and is widened until its answer settles. Under noise it acts
    by that tree's expected values, unless the noise changes nothing. It plans again when the state
    leaves the region that it has covered. An episode's actions depend on that episode alone.

    | Argument | Meaning |
    |---|---|
    | `feedback` | how values are interpolated: `"rbf"`, or `"nearest"` |
    | `polish` | False plans with trees alone: no Newton step, and no quadratic model |
    | `risk` | under process noise, the share of episodes that may break a constraint |
    | `estimator` | `"kalman"` or `"ensemble"`: a filter; one is chosen if `env` has sensors |
    | `width` | nodes on a level: more than the default adds wider trees, and fewer is a limit |
    | `time_budget` | seconds for each plan; results then depend on the machine |
    | `lookahead` | plan this many steps ahead, and not to the horizon |
    | `reduce` | plan a nonlinear problem on a POD basis; by default, if large and semilinear |
    | `controls` | as in `solve`: what the search for a route branches over |
    | `tolerance`, `norm`, `share_levels` | as in `solve`, whose tree is then grown too |
    | `memory_limit` | bytes, 4e9 by default; a larger plan is refused with `TreeTooLargeError` |
    | `unknown` | {name: (low, high)}: parameters to estimate; see `parameters` |
    | `model` | (**parameters) → `Problem`; by default, the environment's own equation |

    `act` raises `InfeasibleError` if no plan from step 0 meets the constraint. Later in
    an episode it issues a `ConstraintWarning` and violates the constraint least. It also
    warns if `risk` cannot be met.
    """

    _searching = True
    _fast: FastAct | None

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
        self._settings = Settings.checked(
            self.problem, self.action_map, feedback, polish, risk, width, time_budget, lookahead,
            reduce, controls, tolerance, norm, share_levels, memory_limit,
        )  # fmt: skip
        self.feedback, self.risk = self._settings.feedback, self._settings.risk
        self._arguments = self._settings._asdict() | {"estimator": estimator}
        if unknown:
            self._arguments["unknown"] = {k: list(map(float, v)) for k, v in unknown.items()}
        self._plants = plants(env)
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
        progress: bool | None = None,
    ) -> "TSAPlanner | SimulatorPlanner":
        """A planner for any Gymnasium environment, which it tries out on private copies.

        One of tsa-gym's own gets a plain `TSAPlanner`, with `lookahead`, `width` and `time_budget`.

        | Argument | Meaning |
        |---|---|
        | `env` | one environment; it is only read |
        | `lookahead` | steps to plan: the episode up to 1000, or 200 with no time limit |
        | `get_state`, `set_state` | read and set the unwrapped state, if it cannot be found |
        | `width` | the most nodes on a level: 128 for a finite set of actions, else 32 |
        | `time_budget` | seconds for each plan; results then depend on the machine |
        | `check` | raise `ValueError` when real steps keep differing from the copy's |
        | `progress` | count simulator steps; by default, for long plans on a terminal |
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
        | `env` | one environment to reset and step, with a bounded `Box` or up to 256 actions |
        | `steps` | the most steps that it may take |
        | `seed` | of its exploration, and of the seeds that it gives to `reset` |
        | `regressor` | a scikit-learn regressor for the dynamics, in place of the built-in one |
        | `progress` | show the count of steps, and the cost of the latest trial |
        """
        return LearnedPlanner.learn(env, steps, seed, regressor, progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the planner, with its plans, to `path`. The problem itself is not stored."""
        parameters = {"parameters": self._planned_parameters()} if self.parameters else {}
        save_planner(path, self._arguments | parameters, self.stats, self._pilot)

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
        space = control_space(base.problem, base.action_map)
        if not (parameters := saved.arguments.pop("parameters", None)):
            saved.require_problem(base.problem, space)
        planner = cls(env, **saved.arguments, model=model)
        if parameters:
            planner._resume(parameters)
            saved.require_problem(planner.problem, space)
        planner.stats = saved.stats
        if planner.estimator is None and not any(plant.is_random for plant in planner._plants):
            # An environment with no noise at all says nothing against the saved noise.
            planner._plants = saved.plants(base.problem) or planner._plants
        planner._start()
        saved.restore(planner._pilot)
        return planner

    def reset(self) -> None:
        """Forget all plans and estimates, and zero `stats`."""
        self.stats = Stats()
        self._start()  # which a change of the model, below, would do again
        super().reset()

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
        with planning():
            found = values(self._pilot, states, steps, expected)
        self._fast = self._fast if self._pilot.snapshot else None
        return found[0] if single else np.array(found)

    def plot_level(self, step: int) -> "Figure":
        """The tree's nodes at this step, over the interpolated value and over the policy.

        A state of one or two entries is drawn as it is. A larger one is cut through the middle of
        the nodes, along their two leading directions. Save the figure with `savefig`.
        """
        with planning():
            return plot_level(self._pilot.tree_at(checks.count("step", step, least=0)), step)

    def _controls(self, states: Array, steps: list[int]) -> Array:
        fast, self._fast = self._fast, None
        with np.errstate(all="ignore"):
            controls = self._pilot.controls(states, steps)
        self._fast = self._compiled(fast)
        return controls

    def _use(self, problem: Problem) -> None:
        super()._use(problem)
        episodes = self._pilot.episodes
        episodes.forget_policies()
        self._start()
        self._pilot.episodes = episodes

    def _start(self) -> None:
        """Make the parts anew, with nothing kept."""
        pipeline = self._settings.pipeline(self.problem, self.action_map, self._searching)
        shapes = self.estimator.shapes if self.estimator else None
        library = partial(Library, pipeline, risk=self.risk, stats=self.stats)
        by_plant = {id(plant): library(Randomness(plant, shapes)) for plant in self._plants}
        self._pilot = Pilot(pipeline, [by_plant[id(plant)] for plant in self._plants])
        self._fast = None

    def _compiled(self, before: FastAct | None) -> FastAct | None:
        """The compiled route, if a lone episode follows a plan that has one and needs no word."""
        pilot, boxed = self._pilot, self.action_map.control_set is None
        if not (self._direct and boxed and self.feedback == "rbf" and self.problem.fixed):
            return None
        episode = pilot.episodes.alone(self.problem.n_steps)
        policy = episode and episode.policy
        if not (episode and policy and policy.plan and policy.plan.is_quadratic):
            return None
        if policy.tree or policy.report.warning or pilot.inherited:
            return None
        if before is not None and before.plan is policy.plan:
            before.episode = episode
            return before
        usual = policy is pilot.library(0, 1).kept.get(USUAL)
        return FastAct(policy.plan, self.action_map, episode, usual)


class LearnedPlanner(Learned):
    """What `TSAPlanner.learn` gives: the tree planner on a learned model."""

    _tree = TSAPlanner


class PolishOnlyPlanner(TSAPlanner):
    """For ablations: the polish from rest, and its quadratic feedback. No tree is searched.

    A finite set of controls is relaxed to its box, and each control is rounded to the set.
    """

    _searching = False

    def _controls(self, states: Array, steps: list[int]) -> Array:
        controls = super()._controls(states, steps)
        return self.action_map.controls(self.action_map.actions(controls), len(controls))
