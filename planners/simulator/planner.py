"""The tree planner for any environment whose state can be read and set."""

import time
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from planners.adapters.wrappers import outer_actions
from planners.base import Planner
from planners.core.budget import Deadline
from planners.core.compiled import planning
from planners.core.frame import ScaledModel
from planners.core.path import replay
from planners.planning.assemble import assemble
from planners.planning.plan import Plan
from planners.planning.stats import Stats
from planners.search.finite import search_finite
from planners.search.search import FAR, search
from planners.search.trees import Trees
from planners.simulator.model import SimulatorModel, as_actions, control_space
from planners.simulator.private_copy import Getter, PrivateCopy, Setter, read_state
from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.limits import MAX_STEPS

_ENDLESS_LOOKAHEAD = 200
_LONGEST_LOOKAHEAD = 1000
_WIDTH = 64
_INCREMENT = 3e-3  # of differences: simulators often round to float32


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
    ) -> None:
        if not isinstance(env, gym.Env):
            raise TypeError(
                f"for_simulator takes one Gymnasium environment, got {type(env).__name__}."
            )
        if (get_state is None) != (set_state is None):
            raise ValueError("Pass get_state and set_state together, or neither.")
        self._env, self._accessors = env, (get_state, set_state)
        self._space = control_space(env.unwrapped.action_space)
        self._outer_actions = outer_actions(env)
        self._time_limit = _inspect_wrappers(env)
        if lookahead is None:
            limited = self._time_limit is not None
            lookahead = _LONGEST_LOOKAHEAD if limited else _ENDLESS_LOOKAHEAD
        self.lookahead = checks.count("lookahead", lookahead, most=MAX_STEPS)
        self._width = _WIDTH if width is None else checks.count("width", width)
        self._time_budget = checks.optional(checks.positive, "time_budget", time_budget)
        self._model()  # so that an unfit environment is refused here
        self.reset()

    def reset(self) -> None:
        """Forget the plan, and zero `stats`."""
        self.stats = Stats()
        self._plan: Plan | None = None
        self._typical = np.zeros(1)  # the largest entries seen, so that rest does not set the scale
        self._seen: tuple[Array, int] | None = None

    def act(self, obs: Any) -> Any:
        plan, state, n = self._current(obs)
        control = plan.control(state, n, "rbf")[None]
        action = self._outer_actions(as_actions(self._env.unwrapped.action_space, control))
        shape = self._env.observation_space.shape
        return action if shape is not None and np.ndim(obs) > len(shape) else action[0]

    def value(self, obs: Any) -> float:
        """Minus the sum of the rewards that the plan still expects."""
        plan, state, n = self._current(obs)
        return plan.value(state, n, "rbf")

    def _current(self, obs: Any) -> tuple[Plan, Array, int]:
        """A plan that covers the environment's present state, that state, and its step."""
        shape = self._env.observation_space.shape
        if shape is not None and np.shape(obs) not in (shape, (1, *shape)):
            raise ValueError(
                f"observation has shape {np.shape(obs)}; it must be {shape}. This planner reads "
                "the state of the one environment that it was made for, so it takes no batch."
            )
        state = np.append(read_state(self._env.unwrapped, self._accessors[0]).astype(float), 0.0)
        n, last_step = self._clock(state)
        plan = self._plan
        if plan is None or not self._still_holds(plan, state, n):
            with planning():
                steps = range(n, int(min(n + self.lookahead, last_step)))
                plan = self._replan(state, steps, last_step)
        self._plan, self._seen = plan, (state, n)
        return plan, state, n

    def _still_holds(self, plan: Plan, state: Array, n: int) -> bool:
        if plan.distance(state, n) > 1:
            return False
        if n > 0:
            return True
        # An episode may start in the same state as the last one and yet have another goal.
        path = plan.path
        return bool(
            np.isclose(replay(self._model(), state, 0, path.controls[None])[0].cost, path.cost)
        )

    def _clock(self, state: Array) -> tuple[int, float]:
        """The present step and the episode's last."""
        if self._time_limit is not None:
            n = self._time_limit._elapsed_steps or 0
            return n, max(self._time_limit._max_episode_steps, n + 1)
        if self._seen is None or self._plan is None:
            return 0, np.inf
        before, n = self._seen
        expected = self._plan.path.states[n + 1 - self._plan.path.start]
        # With no counter to read, a step has passed if the state has moved, or was meant to stay.
        return n + int((state != before).any() or (state == expected).all()), np.inf

    def _replan(self, state: Array, steps: range, last_step: float) -> Plan:
        started, deadline, previous = (
            time.perf_counter(),
            Deadline.after(self._time_budget),
            self._plan,
        )
        model = self._model()
        self._typical = np.maximum(self._typical, np.abs(state))
        scaled = ScaledModel(model, self._space, self._typical)
        trees = Trees(scaled, state, steps, deadline, self._width)
        starts, explore = [], True
        if previous is not None and previous.path.start < steps.start < previous.path.steps.stop:
            starts = [previous.carry_out(model, state, steps)]
            far = np.linalg.norm(previous.locate(state, steps.start)[0]) > FAR
            explore = bool(far) or previous.terms is None or steps.start >= previous.expires
        found = (search if self._space.members is None else search_finite)(trees, starts, explore)
        plan = assemble(scaled, None, found, last_step, self._width, deadline, feedback=None)
        seconds = self.stats.seconds + time.perf_counter() - started
        self.stats = Stats(self.stats.nodes + trees.nodes, self.stats.plans + 1, seconds)
        return plan

    def _model(self) -> SimulatorModel:
        """From a fresh copy each time, since `reset` may have drawn a new goal or new physics."""
        simulator = PrivateCopy(self._env.unwrapped, *self._accessors)
        space = self._space
        draws = np.random.default_rng(0).uniform(space.low, space.high, (7, len(space.low)))
        simulator.verify(list(as_actions(simulator.env.action_space, space.nearest(draws))))
        return SimulatorModel(simulator)


def _inspect_wrappers(env: gym.Env) -> Any:
    """The tightest `TimeLimit`, if any. Warns of wrappers that change the rewards."""
    limits = []
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            limits.append(env)
        elif isinstance(env, gym.RewardWrapper):
            warnings.warn(
                f"The planner maximises the unwrapped rewards, not those of {type(env).__name__}.",
                stacklevel=4,
            )
        env = env.env
    return min(limits, key=lambda limit: limit._max_episode_steps, default=None)
