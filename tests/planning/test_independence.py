"""An episode's actions depend on that episode alone."""

import functools
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv
from hypothesis import given, settings
from hypothesis import strategies as st
from paired import acting, run_batch
from tree_problems import integrator

from planners import ConstraintWarning, TSAPlanner, rollout
from tsa_gym import ControlEnv

pytestmark = pytest.mark.filterwarnings("ignore::planners.ModelWarning")

WALL = integrator(constraint=lambda y, t: 0.5 - y, horizon=0.6)
ENVS = {
    "walled": lambda: ControlEnv(WALL, process_noise=0.1),
    "heat": lambda: gym.make(
        "tsa_gym/Heat-v0", grid_points=12, dt=0.1, control_bounds=(-0.4, 0), process_noise=0.1
    ),
    "nonlinear": lambda: gym.make(
        "tsa_gym/AllenCahn-v0", grid_points=20, horizon=0.4, process_noise=0.05, initial_spread=0.1
    ),
}
# Each is a seed, the step that it starts at, and the factor on its start, if one is given.
EPISODES = [(0, 0, None), (1, 0, None), (2, 3, 0.7), (3, 5, 0.6), (4, 0, 1.4), (5, 2, 1.0)]


def controls(env, planner, seed, step, factor):
    state = env.unwrapped.problem.initial_state
    options = None if factor is None else {"state": factor * state, "step": step}
    return rollout(env, planner, seed, options).controls


@functools.cache
def fresh(name, episode):
    env = ENVS[name]()
    return controls(env, TSAPlanner(env), *episode)


@pytest.mark.parametrize("name", ENVS)
@settings(max_examples=2)
@given(order=st.permutations(EPISODES))
def test_the_order_of_episodes_and_calls_of_value_change_no_action(name, order):
    env = ENVS[name]()
    planner = TSAPlanner(env)
    for episode in order:
        obs = env.reset(seed=9, options={"step": 2})[0]
        planner.value(obs)
        planner.act(env.reset(seed=8)[0])  # an episode that is abandoned
        np.testing.assert_allclose(
            controls(env, planner, *episode), fresh(name, episode), atol=1e-6
        )


def test_rows_of_a_batch_get_what_they_would_alone():
    envs = SyncVectorEnv([ENVS["heat"]] * 2)
    planner, (obs, _), taken = TSAPlanner(envs), envs.reset(seed=0), []
    for _ in range(10):
        obs, *_, info = envs.step(planner.act(obs))
        taken.append(info["control"])
    alone = [fresh("heat", episode) for episode in EPISODES[:2]]
    np.testing.assert_allclose(np.swapaxes(taken, 0, 1), alone, atol=1e-6)


def test_episodes_that_take_turns_keep_their_own_plans():
    envs = [gym.make("tsa_gym/Heat-v0", initial_spread=0.3) for _ in range(3)]
    planner, costs = TSAPlanner(envs[0]), np.zeros(3)
    observations = [env.reset(seed=i)[0] for i, env in enumerate(envs)]
    for _ in range(20):
        for i, env in enumerate(envs):
            observations[i], reward, *_ = env.step(planner.act(observations[i]))
            costs[i] -= reward
    assert planner.stats.plans == 3
    assert costs == pytest.approx([rollout(envs[0], TSAPlanner(envs[0]), i).cost for i in range(3)])


def test_a_hopeless_start_is_warned_of_each_time_and_spoils_no_other_episode():
    env = ENVS["walled"]()
    planner = TSAPlanner(env)
    for _ in range(2):
        with pytest.warns(ConstraintWarning):
            rollout(env, planner, 0, {"state": [0.31], "step": 2})
    with warnings.catch_warnings(action="error", category=ConstraintWarning):
        assert 0.01 < run_batch(env, acting(planner), 600)[1].mean() < 0.075


def test_each_copy_of_a_vector_environment_is_planned_for_its_own_noise():
    envs = SyncVectorEnv([functools.partial(ControlEnv, WALL, process_noise=s) for s in (0, 0.1)])
    batch = np.array([[0.55, 0.5]] * 2, np.float32)
    alone = [TSAPlanner(env).act(obs) for env, obs in zip(envs.envs, batch, strict=True)]
    np.testing.assert_array_equal(TSAPlanner(envs).act(batch), alone)
    assert alone[0] < 0 < alone[1]


def test_a_loaded_planner_repeats_its_warning_about_risk(tmp_path):
    problem = integrator(
        constraint=WALL.constraint, control_bounds=(-2, 0), initial_state=[0.7], horizon=0.4
    )
    env = ControlEnv(problem, process_noise=0.3)
    with pytest.warns(ConstraintWarning, match="risk=0.05 is not met"):
        (planner := TSAPlanner(env)).act(env.reset(seed=0)[0])
    planner.act(env.step([1.0])[0])
    planner.save(tmp_path / "file")
    with pytest.warns(ConstraintWarning, match="risk=0.05 is not met"):
        TSAPlanner.load(tmp_path / "file", env).act(env.reset(seed=0)[0])


def test_a_planner_loaded_behind_a_noisy_sensor_allows_for_it(tmp_path):
    rollout(exact := ENVS["walled"](), planner := TSAPlanner(exact), 0)
    planner.save(tmp_path / "file")
    env = ControlEnv(WALL, process_noise=0.1, sensors=[0], sensor_noise=0.1)
    loaded, new = TSAPlanner.load(tmp_path / "file", env), TSAPlanner(env)
    assert rollout(env, loaded, 1).cost == rollout(env, new, 1).cost
