"""Run batched policies on a plant's own steps, so that each meets the same noise."""

import warnings

import numpy as np

from planners import ModelWarning, TSAPlanner
from tsa_gym import ControlEnv


def run_batch(env, policy, episodes):
    """Each episode's cost, and whether it broke a constraint. `policy(states, n)` is batched."""
    plant, rngs = env.unwrapped.plant, [np.random.default_rng(i) for i in range(episodes)]
    states, _ = plant.start(rngs, None)
    limits, costs, broke = plant.state_limits(states), np.zeros(episodes), np.zeros(episodes, bool)
    for n in range(plant.problem.n_steps):
        controls = policy(states, n)
        moved = plant.step(states, controls, n, limits, rngs)
        broke |= plant.step_violations(states, controls, moved.states, n) > 0
        states, costs = moved.states, costs + moved.costs
    return costs, broke


def acting(planner):
    """A planner's `act` as a batched policy."""

    def policy(states, n):
        clock = np.full((len(states), 1), n / planner.problem.n_steps)
        actions = planner.act(np.hstack([states, clock]).astype(np.float32))
        return planner.action_map.controls(actions, len(states))

    return policy


class Blind(TSAPlanner):
    def act(self, obs):
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # rightly given
            return super().act(obs)


def blind(env, **arguments):
    """The planner as it would be if it were not told of the noise."""
    base = env.unwrapped
    levels = base.action_map.control_set is not base.problem.control_set
    count = len(set(base.action_map.control_set[:, 0])) if levels else None
    return Blind(ControlEnv(base.problem, action_levels=count), **arguments)
