"""The tree planner for any Gymnasium environment that can be copied."""

import copy
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from tqdm import tqdm

from planners.adapters.layers import peel
from planners.adapters.wrappers import outer_actions
from planners.base import Planner
from planners.core.budget import Deadline
from planners.core.compiled import planning
from planners.core.errors import PlanWarning
from planners.planning.stats import Stats
from planners.simulator.actions import control_space
from planners.simulator.pipeline import SimulatorPipeline
from planners.simulator.plan import SimulatorPlan
from planners.simulator.state.codec import Codec
from planners.simulator.state.copying import duplicate, start_episode
from planners.simulator.state.streams import borrowed
from planners.simulator.state.twin import Original, StepError
from planners.simulator.state.variables import Accessed, Getter, Setter
from planners.simulator.watch import Watch, departures
from tsa_gym import checks
from tsa_gym.limits import MAX_STEPS

_ENDLESS_LOOKAHEAD = 200
_LONGEST_LOOKAHEAD = 1000
_TRIAL_STEPS = 25
_LONG_PLAN = 1.0  # seconds: a user starts to wonder after about this long
_TRANSPARENT = (gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)


class SimulatorPlanner(Planner):
    """What `TSAPlanner.for_simulator` returns. It reads the state from `env`, not from `obs`."""

    def __init__(
        self,
        env: gym.Env,
        lookahead: int | None,
        get_state: Getter | None,
        set_state: Setter | None,
        width: int | None,
        time_budget: float | None,
        *,
        check: bool = True,
        progress: bool | None = None,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise TypeError(
                f"for_simulator takes one Gymnasium environment, got {type(env).__name__}."
            )
        if (get_state is None) != (set_state is None):
            raise ValueError("Pass get_state and set_state together, or neither.")
        self._env, self._check, self._progress = env, check, progress
        self._accessed = (
            Accessed(get_state, set_state, Codec(0)) if get_state and set_state else None
        )
        self._space = control_space(env.unwrapped.action_space)
        self._outer_actions = outer_actions(env, checked=check)
        self._time_limit = _inspect_wrappers(env)
        self._obs_is_plain = all(type(layer) in _TRANSPARENT for layer, _ in peel(env)[1])
        if lookahead is None:
            limited = self._time_limit is not None
            lookahead = _LONGEST_LOOKAHEAD if limited else _ENDLESS_LOOKAHEAD
        self.lookahead = checks.count("lookahead", lookahead, most=MAX_STEPS)
        self._width = checks.optional(checks.count, "width", width)
        self._time_budget = checks.optional(checks.positive, "time_budget", time_budget)
        self.reset()
        self._try_out()

    def reset(self) -> None:
        """Forget the plan, and zero `stats`."""
        self.stats = Stats()
        original = Original(self._env.unwrapped, self._accessed)
        self._pipeline = SimulatorPipeline(original, self._space, self._width)
        self._watch = Watch(self._outer_actions)
        self._warned: set[str] = set()
        self._plan: SimulatorPlan | None = None
        self._n, self._acted = 0, False  # at the latest call

    def act(self, obs: Any) -> Any:
        plan, level = self._current(obs)
        self._acted = True
        planned: Any = copy.deepcopy(plan.rehearsal.actions[level : level + 1])
        action = self._outer_actions(planned)
        shape = self._env.observation_space.shape
        return action if shape is not None and np.ndim(obs) > len(shape) else action[0]

    def value(self, obs: Any) -> float:
        """Minus the sum of the rewards that the plan still expects."""
        plan, level = self._current(obs)
        return plan.value(plan.path.start + level)

    def __getstate__(self) -> dict[str, Any]:
        """The private copies are left out, so an unpickled planner plans again."""
        return vars(self) | {"_plan": None}

    def _current(self, obs: Any) -> tuple[SimulatorPlan, int]:
        """A plan that covers the environment's present state, and that state's level in it."""
        shape = self._env.observation_space.shape
        if shape is not None and np.shape(obs) not in (shape, (1, *shape)):
            raise ValueError(
                f"observation has shape {np.shape(obs)}; it must be {shape}. This planner reads "
                "the state of the one environment that it was made for, so it takes no batch."
            )
        plan, original = self._plan, self._pipeline.original
        n, last_step = self._clock()
        if plan is not None and not (self._n <= n and plan.reaches(n)):
            plan = None  # another episode has begun
        if plan is not None and self._check and self._acted and n == self._n + 1:
            with borrowed(original.env):
                self._watch.check(plan, n, obs if self._obs_is_plain else None)
        if plan is None or not plan.covers(n) or self._differs(plan, n):
            steps = range(n, int(min(n + self.lookahead, last_step)))
            plan = self._replan(steps, steps.stop < last_step, plan if n else None)
        self._acted &= n == self._n and plan is self._plan
        self._plan, self._n, self.stats.simulator_steps = plan, n, original.steps
        return plan, n - plan.path.start

    def _differs(self, plan: SimulatorPlan, n: int) -> bool:
        """Whether the state is off the path, or something else has been changed, such as a goal."""
        return bool(departures(plan, n) or plan.model.twin.still.is_outdated())

    def _clock(self) -> tuple[int, float]:
        """The present step and the episode's last."""
        if self._time_limit is not None:
            n = self._time_limit._elapsed_steps or 0
            return n, max(self._time_limit._max_episode_steps, n + 1)
        plan, n = self._plan, self._n
        # With no counter to read, a step has passed if the state has moved, or was meant to stay.
        if plan is not None and (
            departures(plan, n) or (self._acted and not departures(plan, n + 1))
        ):
            n = n + 1 if self._acted and plan.reaches(n + 1) else 0
        return n, np.inf

    def _replan(
        self, steps: range, receding: bool, previous: SimulatorPlan | None
    ) -> SimulatorPlan:
        started, pipeline = time.perf_counter(), self._pipeline
        deadline = Deadline.after(self._time_budget)
        with self._on_copies(), self._bar():
            plan = pipeline.make(steps, receding, previous, deadline)
        self.stats = Stats(
            nodes=pipeline.nodes,
            plans=self.stats.plans + (previous is None or plan.found is not previous.found),
            seconds=self.stats.seconds + time.perf_counter() - started,
            stage=plan.found.stage,
            converged=not plan.found.trouble,
        )
        for doubt in plan.doubts:
            if doubt not in self._warned:
                self._warned.add(doubt)
                warnings.warn(doubt, PlanWarning, stacklevel=4)
        return plan

    def _try_out(self) -> None:
        """Refuse an unfit environment now, and not in the middle of an episode."""

        def survey(env: gym.Env) -> None:
            SimulatorPipeline(Original(env, self._accessed), self._space, None).try_out(
                range(_TRIAL_STEPS)
            )

        with self._on_copies():
            env = self._env.unwrapped
            try:
                survey(env)
            except StepError:  # as it may well do before its first reset
                env = duplicate(env, self._accessed is not None)[0]
                start_episode(env)
                survey(env)

    @contextmanager
    def _on_copies(self) -> Iterator[None]:
        """Copies are put in states that no episode meets, so what they warn of is of no use."""
        with planning(), borrowed(self._env.unwrapped), ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            if mujoco := sys.modules.get("mujoco"):  # which would write a log in the user's folder
                stack.callback(mujoco.set_mju_user_warning, mujoco.get_mju_user_warning())
                mujoco.set_mju_user_warning(lambda message: None)
            yield

    @contextmanager
    def _bar(self) -> Iterator[None]:
        original, asked = self._pipeline.original, self._progress
        options: dict[str, Any] = {"unit": " simulator steps", "unit_scale": True, "leave": False}
        # Where `disable` is None, tqdm shows the bar only on a terminal.
        options |= (
            {"disable": None, "delay": _LONG_PLAN} if asked is None else {"disable": not asked}
        )
        with tqdm(desc="Planning", **options) as bar:
            original.report = None if bar.disable else bar.update
            try:
                yield
            finally:
                original.report = None


def _inspect_wrappers(env: gym.Env) -> Any:
    """The tightest `TimeLimit`, if any. Warns of wrappers that change the rewards."""
    limits = []
    for layer, _ in peel(env)[1]:
        if isinstance(layer, gym.wrappers.TimeLimit):
            limits.append(layer)
        elif isinstance(layer, gym.RewardWrapper):
            warnings.warn(
                f"The planner maximises the unwrapped rewards, not {type(layer).__name__}'s.",
                stacklevel=4,
            )
    return min(limits, key=lambda limit: limit._max_episode_steps, default=None)
