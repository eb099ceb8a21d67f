"""See through a user's wrappers, or refuse those that would make an action wrong."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces, wrappers

from tsa_gym.arrays import Array
from tsa_gym.env import ControlEnv


class OuterActions:
    """Maps the base environment's actions to those of its outermost wrapper."""

    def __init__(self, space: Any) -> None:
        self.space = space
        self.rescalings: list[tuple[spaces.Box, spaces.Box]] = []  # (inner, outer), innermost first

    def __call__(self, actions: Array) -> Array:
        for inner, outer in self.rescalings:
            fraction = (actions.astype(np.float64) - inner.low) / (inner.high - inner.low)
            scaled = outer.low + fraction * (outer.high - outer.low)
            actions = np.clip(scaled, outer.low, outer.high).astype(outer.dtype)
        return actions


def unwrap(env: Any) -> tuple[ControlEnv, OuterActions]:
    """The `ControlEnv` inside `env`, and the map to the actions that `env` takes."""
    actions = OuterActions(env.action_space)
    while isinstance(env, gym.Wrapper):
        if isinstance(env, wrappers.RescaleAction):
            actions.rescalings.insert(0, (env.env.action_space, env.action_space))
        env = env.env
    return env, actions
