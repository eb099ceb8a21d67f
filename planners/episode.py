"""Run one episode and record it."""

import copy
import inspect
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
    `Problem` has its observations as states and its actions as controls. If the planner has a
    filter, `estimates` and `spreads` hold its mean and standard deviations, row for row.
    """

    states: Array
    controls: Array
    costs: Array
    action_seconds: Array
    violation: float  # the largest after any step; 0 without a constraint
    diverged: bool
    estimates: Array | None = None
    spreads: Array | None = None
    reached: bool = False  # whether the problem's `until` ended it

    @property
    def cost(self) -> float:
        """J: minus the sum of the rewards."""
        return float(self.costs.sum())

    @property
    def seconds(self) -> float:
        """The time spent choosing actions, planning included."""
        return float(self.action_seconds.sum())


def as_policy(planner: Any) -> Callable[[Any], Any]:
    """obs → action, from an object with `act` or `predict`, or from a function.

    The result carries `predict`'s recurrent state from call to call, so it serves one episode.
    """
    if hasattr(planner, "act"):
        return planner.act
    if hasattr(planner, "predict"):
        return _carrying_state(planner.predict)
    if callable(planner):
        return planner
    raise TypeError(
        f"{type(planner).__name__} is not a planner. Pass an object with act(obs) or "
        "predict(obs), or a function from an observation to an action."
    )


def _carrying_state(predict: Callable[..., Any]) -> Callable[[Any], Any]:
    """A policy in stable-baselines3's protocol, given as many of its keywords as it takes."""
    parameters = inspect.signature(predict).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    keywords = {"state": None, "episode_start": np.ones(1, dtype=bool), "deterministic": True}

    def policy(obs: Any) -> Any:
        taken = {name: value for name, value in keywords.items() if takes_any or name in parameters}
        action, keywords["state"] = predict(obs, **taken)[:2]
        keywords["episode_start"] = np.zeros(1, dtype=bool)
        return action

    return policy


def rollout(
    env: gym.Env, planner: Any, seed: int | None = None, options: dict[str, Any] | None = None
) -> Episode:
    """One episode from `env.reset(seed=seed, options=options)`. The `planner` is not reset."""
    policy = as_policy(planner)
    # Some published environments take neither keyword, or give None for their info.
    given: dict[str, Any] = {"seed": seed, "options": options}
    obs, info = env.reset(**{name: value for name, value in given.items() if value is not None})
    info = info or {}
    states, controls, costs, seconds = [_copied(info.get("state", obs))], [], [], []
    violation, done = 0.0, False
    filtered = hasattr(planner, "estimate") and getattr(planner, "estimator", None) is not None
    estimates = []
    while not done:
        started = time.perf_counter()
        action = policy(obs)
        seconds.append(time.perf_counter() - started)
        if filtered:
            estimates.append(planner.estimate(obs))
        obs, reward, terminated, truncated, info = env.step(action)
        info = info or {}
        states.append(_copied(info.get("state", obs)))
        controls.append(_copied(info.get("control", action)))
        costs.append(info.get("cost", -float(reward)) if "control" in info else -float(reward))
        violation = max(violation, info.get("violation", 0.0))
        done = terminated or truncated
    means, spreads = np.stack([*estimates, planner.estimate(obs)], 1) if filtered else (None, None)
    return Episode(
        states=np.array(states),
        controls=np.array(controls),
        costs=np.array(costs),
        action_seconds=np.array(seconds),
        violation=violation,
        diverged=bool(info.get("diverged", False)),
        estimates=means,
        spreads=spreads,
        reached=bool(info.get("reached", False)),
    )


def _copied(value: Any) -> Array:
    """As an array; a tuple of unlike parts becomes one of objects."""
    try:
        return np.copy(value)
    except ValueError:
        return np.fromiter(copy.deepcopy(value), object)
