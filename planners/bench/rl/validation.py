"""The episodes on which everything that learns is scored as it goes."""

from typing import Any

import numpy as np
from gymnasium.vector import SyncVectorEnv

from planners.base import Planner
from planners.bench.setups import Setup

# Three ranges of environment seeds that cannot meet: tests, then validation, then training.
FIRST_VALIDATION_SEED = 2**31
FIRST_TRAINING_SEED = 2**32
_EPISODES = 32


def validation_seeds(setup: Setup) -> list[int]:
    """The episodes that checkpoints are chosen on."""
    return [FIRST_VALIDATION_SEED + i for i in range(_EPISODES if setup.is_random else 1)]


class Validation:
    """Runs those episodes side by side, and counts the steps that it has used."""

    def __init__(self, setup: Setup) -> None:
        self._seeds: Any = validation_seeds(setup)
        count = len(self._seeds)
        self._envs: Any = setup.make_batch(count) or SyncVectorEnv([setup.make] * count)
        self.steps_used = 0

    def cost(self, planner: Planner) -> float:
        """The planner's mean."""
        obs, cost, state = self._envs.reset(seed=self._seeds)[0], 0.0, None
        running = np.ones(len(obs), dtype=bool)
        while running.any():  # copies that have ended start again, and no longer count
            actions, state = planner.predict(obs, state)
            obs, rewards, terminated, truncated, _ = self._envs.step(actions)
            cost -= float(rewards[running].sum()) / len(obs)
            self.steps_used += int(running.sum())
            running &= ~(terminated | truncated)
        return cost
