"""Real episodes, within a budget of steps, and what they show of how episodes end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from planners.learning.spaces import Actions, Clock, flattened
from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.fitting.logs import Log

_LONGEST_PLAN = 100  # steps, where observations do not show the time
_RUNAWAY = 30  # times the median distance from the start; its square leaves float32 four digits


class Trace(NamedTuple):
    """One real episode."""

    observations: Array
    controls: Array
    costs: Array
    terminated: bool
    truncated: bool
    seed: int

    @property
    def cost(self) -> float:
        """Minus the sum of the rewards."""
        return float(self.costs.sum())


class Task(NamedTuple):
    """What all the episodes so far say of the task."""

    log: Log
    clock: Clock | None
    n_steps: int  # to plan for
    finished: Array  # the episodes that were terminated by the time
    early: Array  # and those by their state


class Experience:
    """Is the only thing that touches the environment, and takes `budget` steps at most."""

    def __init__(self, env: Any, budget: int, on_step: Callable[[], Any]) -> None:
        self._env, self._on_step, self.left = env, on_step, budget
        self.actions = Actions(env.action_space)
        self.traces: list[Trace] = []

    def run(self, policy: Callable[[Array, int], Array], seed: int, most: int) -> Trace:
        """An episode under (observation, n) → control, cut short after `most` steps."""
        space = self._env.observation_space
        observations = [flattened(space, self._env.reset(seed=seed)[0])]
        controls, costs = list[Array](), list[float]()
        terminated = truncated = False
        while self.left and len(costs) < most and not (terminated or truncated):
            control = policy(observations[-1], len(costs))
            action = self.actions.action(control)
            obs, reward, terminated, truncated, _ = self._env.step(action)
            self.left -= 1
            self._on_step()
            observations.append(flattened(space, obs))
            controls.append(control if self.actions.members is not None else np.ravel(action))
            costs.append(-checks.number("The reward", np.asarray(reward, dtype=float)))
        arrays = np.array(observations), np.array(controls, dtype=float), np.array(costs)
        self.traces.append(Trace(*arrays, bool(terminated), bool(truncated), seed))
        return self.traces[-1]

    def task(self) -> Task:
        """The longest episodes were ended by the time if there is a clock, or all are so long."""
        traces = self.traces
        clock = Clock.find([each.observations for each in traces])
        paths = [clock.states(each.observations) if clock else each.observations for each in traces]
        lengths, usable = (
            np.array([len(each.costs) for each in traces]),
            _before_running_away(paths),
        )
        log = Log(
            [path[: n + 1] for path, n in zip(paths, usable, strict=True) if n],
            [each.controls[:n] for each, n in zip(traces, usable, strict=True) if n],
            [each.costs[:n] for each, n in zip(traces, usable, strict=True) if n],
        )
        terminated = np.array([each.terminated and not each.truncated for each in traces])
        ended = np.array([each.terminated or each.truncated for each in traces])
        whole, n_steps = usable == lengths, int(lengths.max())
        longest = lengths == n_steps
        if clock is None:
            timed_out = longest & longest.all()
            survived = not terminated[longest].all() or longest.all()
            n_steps = min(n_steps if survived else 2 * n_steps, _LONGEST_PLAN)
        else:
            if terminated[longest].all() and (longest.sum() == 1 or not whole[longest].any()):
                n_steps = max(n_steps, clock.last_step(self._env.observation_space))
            timed_out = lengths == n_steps
        finished, early = timed_out & ended & (clock is not None), terminated & ~timed_out
        return Task(
            log, clock, n_steps, (finished & whole)[usable > 0], (early & whole)[usable > 0]
        )


def _before_running_away(paths: list[Array]) -> Array:
    """Each episode's steps before it is far beyond most states, where it would swamp the fit."""
    reaches = [np.maximum.accumulate(np.abs(path[1:] - path[0]).max(axis=1)) for path in paths]
    kept = np.concatenate(reaches)
    while 0 < (limit := _RUNAWAY * np.median(kept)) < kept.max():
        kept = kept[kept <= limit]
    return np.array([np.sum(reach <= kept.max()) for reach in reaches])
