"""Starts of the user's own, infos that can be logged, replays, and stable-baselines3's batches."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

from planners import exact_optimum
from tsa_gym import ControlEnv, ControlVectorEnv, Problem, to_sb3

MATRICES = {"A": -np.eye(2), "B": [1, 0], "Q": 1, "R": 1, "initial_state": [1, 2]}
PLAIN = Problem.linear_quadratic(**MATRICES, dt=0.2, horizon=1, control_bounds=(-1, 1))
ENDING = Problem.linear_quadratic(
    **MATRICES, dt=0.2, horizon=1, control_bounds=(-1, 1),
    until=lambda y, t: y[:, 0], constraint=lambda y, t: y[:, 1],
)  # fmt: skip
STARTS = np.array([[0.1, 1], [0.5, 2], [3, 3]])


def test_starts_are_drawn_evenly_by_the_seed_and_then_spread():
    env = ControlEnv(PLAIN, starts=STARTS)
    drawn = env.plant.draw_starts(np.random.default_rng(0), 600)
    rows, counts = np.unique(drawn, axis=0, return_counts=True)
    assert np.array_equal(rows, STARTS) and counts.min() > 160
    assert np.array_equal(env.reset(seed=0)[1]["state"], drawn[0])
    assert env.reset(options={"state": [7, 8]})[1]["state"].tolist() == [7, 8]
    assert env.plant.has_random_starts and exact_optimum(env) is None
    env = ControlEnv(PLAIN, starts=lambda rng: [rng.normal(5, 0.4), 0], initial_spread=0.3)
    drawn = pickle.loads(pickle.dumps(env)).plant.draw_starts(np.random.default_rng(0), 1000)
    np.testing.assert_allclose([drawn.mean(0), drawn.std(0)], [[5, 0], [0.5, 0.3]], atol=0.04)


@pytest.mark.parametrize("starts", [STARTS.T, np.zeros((0, 2)), [np.nan, 1], lambda rng: [1], "a"])
def test_bad_starts_are_named(starts):
    with pytest.raises(ValueError, match="starts"):
        ControlEnv(PLAIN, starts=starts)


def test_each_copy_takes_its_own_row_even_under_a_mask():
    envs = ControlVectorEnv(PLAIN, 3)
    np.testing.assert_array_equal(envs.reset(options={"state": STARTS})[1]["state"], STARTS)
    envs.reset(options={"state": -STARTS, "reset_mask": np.array([False, False, True])})
    np.testing.assert_array_equal(envs.get_attr("state"), STARTS * [[1], [1], [-1]])
    with pytest.raises(ValueError, match="a row for each copy"):
        envs.reset(options={"state": STARTS[:2]})


@pytest.mark.parametrize("problem", [PLAIN, ENDING])
@pytest.mark.parametrize("copies", [None, 3])
def test_every_info_has_the_same_keys_types_and_shapes(problem, copies):
    env = ControlVectorEnv(problem, copies) if copies else ControlEnv(problem)
    infos = [env.reset()[1], env.step(env.action_space.sample())[4]]
    first, later = ({k: (np.shape(v), np.array(v).dtype) for k, v in i.items()} for i in infos)
    assert first == later and not np.any(infos[0]["cost"]) and not np.any(infos[0]["control"])


def readings(env, **keywords):
    return [env.reset(**keywords)[0], *(env.step(0 * env.action_space.low)[0] for _ in range(3))]


@pytest.mark.parametrize("noise", [{}, {"process_noise": 0.1}, {"starts": STARTS}])
@pytest.mark.parametrize("copies", [None, 2])
def test_restoring_the_generator_replays_the_sensors(noise, copies):
    keywords = {"sensors": 1, "sensor_noise": 0.1, **noise}
    env = ControlVectorEnv(PLAIN, copies, **keywords) if copies else ControlEnv(PLAIN, **keywords)
    seeded, rngs = readings(env, seed=0), env.np_random if copies else [env.np_random]
    saved = [rng.bit_generator.state for rng in rngs]
    played = [readings(env) for _ in range(3)]
    for rng, state in zip(rngs, saved, strict=True):
        rng.bit_generator.state = state
    np.testing.assert_array_equal([readings(env) for _ in range(3)], played)
    assert len(np.unique([seeded, *played], axis=0)) == 4


def test_a_seeds_episodes_draw_from_its_generator_and_its_children_in_turn():
    env = ControlEnv(PLAIN, sensors=[0], sensor_noise=0.1, initial_spread=0.5)
    rng = np.random.default_rng(4)
    for seed in (4, None, None):
        obs, info = env.reset(seed=seed)
        np.testing.assert_array_equal(info["state"], [1, 2] + 0.5 * rng.standard_normal(2))
        assert obs[0] == np.float32(info["state"][0] + 0.1 * rng.spawn(1)[0].standard_normal())


@pytest.mark.parametrize("mode", AutoresetMode)
def test_to_sb3_gives_what_dummy_vec_env_does(mode):
    keywords = {"starts": STARTS, "process_noise": 0.1, "sensors": 1, "sensor_noise": 0.1}
    ours = to_sb3(ControlVectorEnv(ENDING, 4, autoreset_mode=mode, max_episode_steps=4, **keywords))
    theirs = DummyVecEnv([lambda: gym.wrappers.TimeLimit(ControlEnv(ENDING, **keywords), 4)] * 4)

    def played(envs):
        envs.seed(3)
        envs.set_options([{}, {"step": 3}, {"state": [9, 9]}, {}])
        record, rng = [envs.reset(), list(envs.reset_infos)], np.random.default_rng(0)
        for _ in range(12):
            record += [*envs.step(rng.uniform(-1, 0.5, (4, 1))), list(envs.reset_infos)]
        return [*record, envs.reset()]

    found, right = played(ours), played(theirs)
    np.testing.assert_equal(found, right)
    assert [np.array(each).dtype for each in found] == [np.array(each).dtype for each in right]
    infos = [info for step in right[5::5] for info in step]
    assert all(any(info[key] for info in infos) for key in ("TimeLimit.truncated", "reached"))


def test_to_sb3_reaches_single_copies_and_takes_sb3s_wrappers():
    envs = VecMonitor(to_sb3(ControlVectorEnv(PLAIN, 3)))
    envs.reset()
    envs.set_attr("state", [0, 0], indices=1)
    envs.set_attr("label", "a", indices=[2])
    assert envs.get_attr("label", 2) == ["a"] and not envs.has_attr("label")
    assert envs.env_method("get_wrapper_attr", "step_index", indices=[0, 2]) == [0, 0]
    infos = [envs.step(np.zeros((3, 1)))[3] for _ in range(5)][-1]
    assert [info["episode"]["r"] < 0 for info in infos] == [True, False, True]
    with pytest.raises(TypeError, match="make_vec"):
        to_sb3(ControlEnv(PLAIN))
