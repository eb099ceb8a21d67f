"""Run one episode and record it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from tsa_gym.arrays import Array


@dataclass(frozen=True, eq=False)
class Episode:
    """What a planner did and what the environment charged it.

    `states` has one row more than `controls`, `costs` and `action_seconds`. An environment with no
    `Problem` has its observations as states and its actions as controls.
    """

    states: Array
    controls: Array
    costs: Array
    action_seconds: Array
    violation: float  # the largest after any step; 0 without a constraint
    diverged: bool

    @property
    def cost(self) -> float:
        """J: minus the sum of the rewards."""
        return float(self.costs.sum())

    @property
    def seconds(self) -> float:
        """The time spent choosing actions, planning included."""
        return float(self.action_seconds.sum())


def as_policy(planner: Any) -> Callable[[Any], Any]:
    """obs → action, from an object with `act` or `predict`, or from a function."""
    if hasattr(planner, "act"):
        return planner.act
    if hasattr(planner, "predict"):
        return lambda obs: planner.predict(obs, deterministic=True)[0]
    if callable(planner):
        return planner
    raise TypeError(
        f"{type(planner).__name__} is not a planner. Pass an object with act(obs) or "
        "predict(obs), or a function from an observation to an action."
    )


def rollout(
    env: gym.Env, planner: Any, seed: int | None = None, options: dict[str, Any] | None = None
) -> Episode:
    """One episode from `env.reset(seed=seed, options=options)`. The planner is not reset."""
    policy = as_policy(planner)
    obs, info = env.reset(seed=seed, options=options)
    states, controls, costs, seconds = [np.copy(info.get("state", obs))], [], [], []
    violation, done = 0.0, False
    while not done:
        started = time.perf_counter()
        action = policy(obs)
        seconds.append(time.perf_counter() - started)
        obs, reward, terminated, truncated, info = env.step(action)
        states.append(np.copy(info.get("state", obs)))
        controls.append(np.copy(info.get("control", action)))
        costs.append(info.get("cost", -float(reward)) if "control" in info else -float(reward))
        violation = max(violation, info.get("violation", 0.0))
        done = terminated or truncated
    return Episode(
        states=np.array(states),
        controls=np.array(controls),
        costs=np.array(costs),
        action_seconds=np.array(seconds),
        violation=violation,
        diverged=bool(info.get("diverged", False)),
    )
