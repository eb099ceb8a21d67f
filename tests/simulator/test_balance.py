"""Tasks that pay the same for every step until a fall."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers

from planners import TSAPlanner, rollout


class Unstable(gym.Env):
    """A random linear system that falls on leaving the unit box."""

    def __init__(self, seed, discrete):
        rng = np.random.default_rng(seed)
        size = int(rng.integers(2, 5))
        inputs = 1 if discrete else int(rng.integers(1, 3))
        self.A = np.eye(size) + 0.05 * (rng.standard_normal((size, size)) + 0.3 * np.eye(size))
        self.B = 0.1 * rng.standard_normal((size, inputs))
        self.start = 0.05 * rng.standard_normal(size)
        self.action_space = (
            spaces.Discrete(3, start=-1) if discrete else spaces.Box(-1, 1, (inputs,))
        )
        self.observation_space = spaces.Box(-9, 9, (size,), float)

    def reset(self, *, seed=None, options=None):
        self.x = self.start.copy()
        return self.x, {}

    def step(self, action):
        self.x = self.A @ self.x + self.B @ np.ravel(action)
        fell = bool(np.abs(self.x).max() > 1)
        return self.x, 1.0 - fell, fell, False, {}


@pytest.mark.parametrize(("seed", "discrete", "steps"), [(2, 0, 300), (22, 0, 300), (15, 1, 140)])
def test_an_unstable_system_stays_up(seed, discrete, steps):
    env = wrappers.TimeLimit(Unstable(seed, discrete), steps)
    assert rollout(env, lambda obs: env.action_space.sample() * 0).cost > -steps
    assert rollout(env, TSAPlanner.for_simulator(env)).cost == -steps


def test_a_path_that_falls_is_saved_from_before_its_fall():
    pytest.importorskip("mujoco")
    env = gym.make("InvertedDoublePendulum-v5", max_episode_steps=220)
    assert -rollout(env, TSAPlanner.for_simulator(env), seed=1).cost > 9.3 * 220


def test_the_inverted_pendulum_is_held_by_feedback():
    pytest.importorskip("mujoco")
    env = gym.make("InvertedPendulum-v5", max_episode_steps=200)
    planner = TSAPlanner.for_simulator(env, width=8)
    episode = rollout(env, planner, seed=0)
    assert episode.cost == -200
    assert np.abs(episode.states[100:, 1]).max() < 0.01
    assert planner.stats.plans == 1
