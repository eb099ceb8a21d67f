"""How planners follow episodes: in batches, when asked twice, and when the caller interferes."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from planners import rollout
from planners.base import ModelPlanner

pytestmark = pytest.mark.filterwarnings("error")

ID = "tsa_gym:tsa_gym/AllenCahn-v0"
NOISY = {"initial_spread": 0.2, "process_noise": 0.05, "sensor_noise": 0.05, "horizon": 0.4}


class Proportional(ModelPlanner):
    def _control(self, state, n, row):
        return -state @ self.problem.B / 4


def make(sensors=4, **keywords):
    return gym.make(ID, sensors=sensors, **NOISY | keywords)


def observations(env, steps=5):
    return [env.reset(seed=0)[0], *(env.step(np.zeros(4))[0] for _ in range(steps))]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("sensors", [4, None])
def test_each_row_of_a_batch_is_its_own_episode_across_autoresets(sensors, mode):
    envs = gym.make_vec(ID, 2, autoreset_mode=mode, sensors=sensors, **NOISY)
    planner, singles = Proportional(envs, "kalman"), [Proportional(envs, "kalman") for _ in "ab"]
    obs, _ = envs.reset(seed=0)
    for step in range(22):
        if step == 3:  # so that the rows' clocks differ
            planner.act(obs), singles[0].act(obs[0])
            obs, _ = envs.reset(options={"reset_mask": np.array([True, False])})
        actions = planner.act(obs)
        for row, single in enumerate(singles):
            np.testing.assert_array_equal(actions[row], single.act(obs[row]))
        obs, *_, infos = envs.step(actions)
    mean, spread = planner.estimate(obs)
    assert mean.shape == spread.shape == (2, 63)
    assert (np.abs(mean - infos["state"]) < 5 * spread).all()


def test_evaluate_policy_gives_the_returns_of_plain_episodes():
    envs = make_vec_env(make, 2, seed=0)
    returns, _ = evaluate_policy(Proportional(envs), envs, 4, return_episode_rewards=True)
    expected = [-rollout(make(), Proportional(make()), seed).cost for seed in (0, 1)]
    np.testing.assert_allclose(returns[:2], expected, rtol=1e-5)


@pytest.mark.parametrize("kind", ["kalman", "ensemble"])
@pytest.mark.parametrize("sensors", [4, None])
def test_asking_again_or_asking_what_if_or_copying_changes_nothing(sensors, kind):
    env = make(sensors)
    expected = rollout(env, Proportional(env, kind), 0)
    planner, (obs, _) = Proportional(env, kind), env.reset(seed=0)
    for n, spread in enumerate(expected.spreads[:-1]):
        first = planner.act(obs)
        if sensors:
            assert (planner.act(obs + 0.05 * np.eye(len(obs))[0]) != first).any()
        planner = copy.deepcopy(planner) if n % 2 else pickle.loads(pickle.dumps(planner))
        planner.estimate(obs).mean[:] = 0
        np.testing.assert_array_equal(planner.estimate(obs).spread, spread)
        np.testing.assert_array_equal(planner.act(obs), first)
        obs, *_, info = env.step(first)
    np.testing.assert_array_equal(info["state"], expected.states[-1])


def test_memory_does_not_grow_with_the_episode():
    env = make(horizon=5)
    planner, sizes = Proportional(env), []
    for obs in observations(env, 99):
        planner.act(obs)
        sizes.append(len(pickle.dumps(planner.estimator)))
    assert sizes[-1] < 1.5 * sizes[20]


@pytest.mark.parametrize("sensors", [4, None])
@pytest.mark.parametrize("asked", ["act", "estimate"])
def test_the_caller_may_apply_another_action(sensors, asked):
    env = make(sensors, horizon=2)
    planner, (obs, info), scores = Proportional(env, "kalman"), env.reset(seed=0), []
    for action in np.random.default_rng(0).uniform(-1.5, 1.5, (40, 4)):
        getattr(planner, asked)(obs)
        mean, spread = planner.estimate(obs)
        scores.append((mean - info["state"]) / spread)
        obs, *_, info = env.step(action)
    assert np.sqrt(np.mean(np.square(scores))) < 1.4
    assert spread.max() < 0.06


@pytest.mark.parametrize("order", [[0, 1, 3], [2], [0, 1, 2, 1]])
def test_a_skipped_observation_is_an_error_that_loses_nothing(order):
    env = make()
    seen, planner, orderly = observations(env), Proportional(env), Proportional(env)
    for n in order[:-1]:
        planner.act(seen[n]), orderly.act(seen[n])
    with pytest.raises(ValueError, match=f"from step {order[-1]}.*expected step 0.*skipped"):
        planner.act(seen[order[-1]])
    following = seen[len(order) - 1]
    np.testing.assert_array_equal(planner.act(following), orderly.act(following))


def test_an_episode_may_start_late_or_from_a_known_state():
    env = make()
    planner, options = Proportional(env), {"state": np.full(63, -0.5), "step": 3}
    planner.estimator.start(**options)
    episode = rollout(env, planner, 0, options)
    assert (episode.estimates[0] == -0.5).all() and not episode.spreads[0].any()
    assert np.abs(episode.estimates - episode.states).max() < 0.15
    planner.estimator.start()
    assert rollout(env, planner, 0).spreads[0].all()


def test_the_filter_reads_nothing_but_observations():
    env = make()
    planner = Proportional(make())
    expected = rollout(env, planner, 0)
    np.testing.assert_array_equal(rollout(env, Proportional(env), 0).estimates, expected.estimates)
    assert np.abs(expected.estimates - expected.states).max() > 0.01


def test_mistakes_are_explained():
    with pytest.raises(ValueError, match=r"must be \(9,\).*the readings, the last control"):
        Proportional(make()).act(make(None).reset()[0])
    with pytest.raises(ValueError, match=r"no estimate. Make it with estimator="):
        Proportional(make(None)).estimate(make(None).reset()[0])
    assert rollout(make(None), Proportional(make(None))).estimates is None
    for other, what in [
        ({"sensors": [0.1, 0.2, 0.3, 0.4]}, "sensors"),
        ({"sensor_noise": 1}, "sensor_noise"),
    ]:
        with pytest.raises(ValueError, match=f"0 and 1 differ in their {what}"):
            Proportional(gym.vector.SyncVectorEnv([make, lambda other=other: make(**other)]))
