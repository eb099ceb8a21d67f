import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

from tsa_gym import ControlEnv, ControlVectorEnv, Problem
from tsa_gym.registration import EQUATIONS

HEAT = "tsa_gym:tsa_gym/Heat-v0"
NOISE = {"initial_spread": 0.02, "process_noise": 0.02, "sensor_noise": 0.02}

# Depends on time, and diverges under a large control, so that episodes end at different steps.
FRAGILE = Problem(
    step=lambda y, u, t: np.where(u > 0.8, 1e30, y * np.cos(t) + u),
    running_cost=lambda y, u, t: (y**2).sum(axis=1) + t,
    terminal_cost=lambda y: y[:, 0] ** 2,
    constraint=lambda y, t: y - t,
    initial_state=[1.0, -1.0],
    dt=0.5,
    horizon=3,
    control_bounds=(-1, 1),
    discount=0.3,
)


def assert_same(actual, expected):
    if isinstance(expected, dict):
        assert set(actual) == set(expected)
        actual, expected = [actual[key] for key in expected], list(expected.values())
    if isinstance(expected, np.ndarray) and expected.dtype != object:
        assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
        np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-12)
    elif expected is None:
        assert actual is None
    else:
        for one, other in zip(actual, expected, strict=True):
            assert_same(one, other)


def run_together(native, reference, steps):
    """Compare every result, and return how many copies ended at each step."""
    assert native.action_space == reference.action_space
    assert native.observation_space == reference.observation_space
    assert_same(native.reset(seed=5), reference.reset(seed=5))
    native.action_space.seed(0)
    endings = []
    for _ in range(steps):
        actions = native.action_space.sample()
        result = native.step(actions)
        assert_same(result, reference.step(actions))
        ended = result[2] | result[3]
        endings.append(ended.sum())
        if ended.any() and native.metadata["autoreset_mode"] is AutoresetMode.DISABLED:
            assert_same(*(e.reset(options={"reset_mask": ended}) for e in (native, reference)))
    return endings


@pytest.mark.parametrize("levels", [None, 9])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_episodes_that_end_at_different_times_match_the_sync_env(mode, levels):
    keywords = {"action_levels": levels, **NOISE}
    native = ControlVectorEnv(FRAGILE, 5, autoreset_mode=mode, **keywords)
    sync = SyncVectorEnv([lambda: ControlEnv(FRAGILE, **keywords)] * 5, autoreset_mode=mode)
    assert {0, 1, 2} <= set(run_together(native, sync, 30))


@pytest.mark.parametrize("env_id", EQUATIONS)
def test_every_id_is_batched_by_default_and_matches_the_sync_env(env_id):
    keywords = {"horizon": 3 * gym.make(env_id).unwrapped.problem.dt, **NOISE}
    native = gym.make_vec(env_id, 3, **keywords)
    assert isinstance(native, ControlVectorEnv)
    endings = run_together(native, gym.make_vec(env_id, 3, "sync", **keywords), 7)
    assert endings == [0, 0, 3, 0, 0, 0, 3]


def test_async_mode_and_a_time_limit():
    envs = [gym.make_vec(HEAT, 2, mode, max_episode_steps=2, **NOISE) for mode in (None, "async")]
    assert run_together(*envs, 5) == [0, 2, 0, 0, 2]
    envs[1].close()


def test_a_masked_reset_takes_seeds_and_a_start():
    pair = [gym.make_vec(HEAT, 3, mode, **NOISE) for mode in (None, "sync")]
    run_together(*pair, 2)
    options = {"reset_mask": np.array([True, False, True]), "state": np.ones(99), "step": 18}
    assert_same(*(envs.reset(seed=[1, 2, None], options=dict(options)) for envs in pair))
    for _ in range(4):
        assert_same(*(envs.step(np.zeros((3, 1))) for envs in pair))


def test_copies_at_the_same_step_share_one_call():
    batches = []
    problem = Problem(
        step=lambda y, u, t: batches.append(len(y)) or y + u,
        running_cost=lambda y, u, t: y[:, 0],
        initial_state=[0],
        dt=1,
        horizon=5,
        control_bounds=(0, 1),
    )
    envs = ControlVectorEnv(problem, 256)
    envs.reset()
    batches.clear()
    envs.step(envs.action_space.sample())
    assert batches == [256]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_in_mid_episode_carries_on_identically(duplicate):
    envs, actions = ControlVectorEnv(FRAGILE, 3, **NOISE), [[0.0], [0.5], [1.0]]
    envs.reset(seed=0)
    envs.step(actions)
    twin = duplicate(envs)
    assert_same([twin.step(actions) for _ in range(8)], [envs.step(actions) for _ in range(8)])


def test_misuse_is_named():
    envs = gym.make_vec(HEAT, 2, autoreset_mode="Disabled", horizon=0.05)
    with pytest.raises(gym.error.ResetNeeded, match="not begun"):
        envs.step(np.zeros((2, 1)))
    with pytest.raises(gym.error.ResetNeeded, match="Reset all"):
        envs.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(ValueError, match="reset_mask must be 2 booleans"):
        envs.reset(options={"reset_mask": np.array([0, 1])})
    with pytest.raises(ValueError, match="one seed, or 2"):
        envs.reset(seed=[1])
    envs.reset()
    with pytest.raises(ValueError, match=r"must have shape \(2, 1\)"):
        envs.step(np.zeros(1))
    envs.step(np.zeros((2, 1)))
    with pytest.raises(gym.error.ResetNeeded, match=r"\[0, 1\] have ended"):
        envs.step(np.zeros((2, 1)))
    with pytest.raises(ValueError, match=r"num_envs.*limit"):
        gym.make_vec(HEAT, 10**9)
    with pytest.raises(ValueError, match="Choose one of: NextStep"):
        gym.make_vec(HEAT, 2, autoreset_mode="never")


def test_stable_baselines3_workers_report_the_true_return_under_normalisation():
    workers = make_vec_env(
        HEAT, 1, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"}
    )
    envs = VecNormalize(workers)
    envs.reset()
    for _ in range(20):
        _, _, dones, infos = envs.step(np.ones((1, 1)))
    envs.close()
    assert dones[0] and not infos[0]["TimeLimit.truncated"]
    assert infos[0]["episode"]["r"] == pytest.approx(-0.013703877, abs=1e-6)


def test_attributes_are_read_and_set_as_in_gymnasiums_own_vector_environment():
    keywords = {"render_mode": "rgb_array", **NOISE}
    native, plain = (gym.make_vec(HEAT, 2, mode, **keywords) for mode in (None, "sync"))
    assert len(set(native.np_random_seed)) == 2
    assert_same(native.get_attr("state"), plain.get_attr("state"))
    found = []
    for envs in native, plain:
        envs.reset(seed=[7, 3])
        envs.step([[0], [1]])
        envs.reset(seed=20, options={"reset_mask": np.array([False, True])})
        assert envs.np_random_seed == (7, 21)
        assert envs.get_attr("step_index") == (1, 0)
        assert envs.call("has_wrapper_attr", "label") == (False, False)
        envs.set_attr("label", ["a", "b"])
        assert envs.call("get_wrapper_attr", "label") == ("a", "b")
        assert [problem.n_steps for problem in envs.get_attr("problem")] == [20, 20]
        drawn = np.array([rng.random() for rng in envs.np_random])
        found.append([drawn, envs.get_attr("state"), envs.call("render")[1]])
        envs.set_attr("state", np.ones(99))
        envs.set_attr("np_random", [np.random.default_rng(seed) for seed in (1, 2)])
        assert envs.np_random_seed == (-1, -1)
        found[-1].append(envs.step([[0], [1]])[0])
    assert_same(*found)
    with pytest.raises(AttributeError, match="missing"):
        native.get_attr("missing")
    with pytest.raises(ValueError, match="a list of 2; got 3"):
        native.set_attr("label", [1, 2, 3])
    with pytest.raises(ValueError, match="problem cannot be set"):
        native.set_attr("problem", None)
    with pytest.raises(ValueError, match="reset cannot be called on each"):
        native.call("reset")
