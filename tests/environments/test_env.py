import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.env_checker import check_env as check_env_for_sb3

from tsa_gym import ControlEnv, ControlVectorEnv, Problem
from tsa_gym.registration import EQUATIONS

HEAT = "tsa_gym/Heat-v0"
NOISE = {"initial_spread": 0.02, "process_noise": 0.02, "sensor_noise": 0.02}
QUIET = dict.fromkeys(NOISE, 0.0)

pytestmark = pytest.mark.filterwarnings("error")


def scalar(**changes):
    parts = {
        "step": lambda y, u, t: 0.5 * y + u + t,
        "running_cost": lambda y, u, t: (y**2 + t * u)[:, 0],
        "terminal_cost": lambda y: 3 * y[:, 0],
        "initial_state": [1],
        "dt": 0.5,
        "horizon": 5,
        "control_bounds": (-1, 3),
    }
    return Problem(**parts | changes)


def play(env, actions, **reset):
    """The rewards and the last info."""
    env.reset(**reset)
    rewards = []
    for action in actions:
        _, reward, terminated, truncated, info = env.step(action)
        rewards.append(reward)
        assert not truncated
        if terminated:
            break
    return rewards, info


@pytest.mark.parametrize("keywords", [{}, {"action_levels": 2, **NOISE}])
@pytest.mark.parametrize("env_id", EQUATIONS)
def test_both_checkers_pass_without_a_warning(env_id, keywords):
    check_env(gym.make(env_id, **keywords).unwrapped, skip_render_check=bool(keywords))
    check_env_for_sb3(gym.make(env_id, **keywords))


def test_an_id_works_with_no_import_and_nothing_heavy_is_loaded():
    program = """
import sys, gymnasium as gym
env = gym.make("tsa_gym:tsa_gym/Heat-v0", render_mode="rgb_array")
import planners
env.step(planners.ZeroPlanner(env).act(env.reset()[0]))
print(sorted({"torch", "matplotlib", "stable_baselines3"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"


@given(st.lists(st.floats(-2, 2), min_size=1, max_size=8), st.floats(0, 2))
def test_rewards_sum_to_minus_the_cost(actions, rate):
    y, cost, horizon = 1.0, 0.0, len(actions) / 2
    for n, action in enumerate(actions):
        t, u = n / 2, min(max(1 + 2 * action, -1), 3)
        y, cost = 0.5 * y + u + t, cost + np.exp(-rate * t) * 0.5 * (y**2 + t * u)
    env = ControlEnv(scalar(horizon=horizon, discount=rate))
    rewards, info = play(env, [[action] for action in actions])
    assert sum(rewards) == pytest.approx(-cost - np.exp(-rate * horizon) * 3 * y, abs=1e-12)
    assert (info["state"][0], info["control"][0], info["time"]) == pytest.approx((y, u, horizon))
    assert info["cost"] == -rewards[-1]
    with pytest.raises(gym.error.ResetNeeded, match="reset"):
        env.step([0.0])


@pytest.mark.parametrize("env_id", EQUATIONS)
def test_an_episode_can_be_resumed_from_any_state_and_step(env_id):
    env = gym.make(env_id, discount=0.3, sensors=None, **QUIET)
    env.action_space.seed(0)
    steps = env.unwrapped.problem.n_steps
    actions = [env.action_space.sample() for _ in range(steps)]
    whole, _ = play(env, actions)
    options = {"state": play(env, actions[:7])[1]["state"], "step": 7}
    assert play(env, actions[7:], options=options)[0] == whole[7:]
    expected = np.append(options["state"], 7 / steps).astype(np.float32)
    np.testing.assert_array_equal(env.reset(options=options)[0], expected)


@pytest.mark.parametrize(
    ("changes", "keywords", "actions", "controls"),
    [
        ({}, {}, [[-1], np.array([0]), 0.5, [1e308]], [-1, 1, 2, 3]),
        ({}, {"normalize_actions": False}, [[-5], [0], [2.5]], [-1, 0, 2.5]),
        ({}, {"action_levels": 3}, [0, np.int64(1), np.array(2), [1]], [-1, 1, 3, 1]),
        ({}, {"action_levels": 1}, [0], [1]),
        ({"control_bounds": (2, 2)}, {}, [[-1], [0.3]], [2, 2]),
        ({"control_bounds": (2, 2)}, {"action_levels": 5}, [0], [2]),
        ({"control_bounds": None, "control_set": [4, -7]}, {}, [0, 1], [4, -7]),
        ({"control_bounds": None, "control_set": [[4]]}, {}, [0], [4]),
    ],
)
def test_actions_become_controls(changes, keywords, actions, controls):
    env = ControlEnv(scalar(**changes), **keywords)
    assert [play(env, [action])[1]["control"][0] for action in actions] == controls
    back = env.action_map.actions(np.array(controls, dtype=float)[:, None])
    assert all(env.action_space.contains(action) for action in back)
    assert env.action_map.controls(back, len(back))[:, 0].tolist() == controls


def test_levels_combine_across_inputs():
    env = gym.make("tsa_gym/Burgers-v0", action_levels=2, control_bounds=([0, 2], [1, 3]))
    controls = [play(env, [action])[1]["control"].tolist() for action in range(env.action_space.n)]
    assert controls == [[0, 2], [0, 3], [1, 2], [1, 3]]


@pytest.mark.parametrize(
    ("levels", "action", "message"),
    [
        (None, [np.nan], "action contains NaN"),
        (None, [np.inf], "action contains NaN or infinity"),
        (None, [0, 0], r"action has shape \(2,\)"),
        (None, "left", "action must be an array of real numbers"),
        (3, 3, "from 0 to 2"),
        (3, -1, "from 0 to 2"),
        (3, 0.5, "whole number"),
    ],
)
def test_a_bad_action_is_named_and_moves_nothing(levels, action, message):
    env = ControlEnv(scalar(), action_levels=levels)
    env.reset()
    with pytest.raises(ValueError, match=message):
        env.step(action)
    assert env.step(1)[4]["time"] == 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state": [1, 2]}, "'state' has shape"),
        ({"state": [np.nan]}, "'state' contains NaN"),
        ({"step": 10}, "below 10"),
        ({"step": -1}, "at least 0"),
        ({"time": 1}, "Unknown reset options"),
        (np.ones(3), "must be a dict"),
    ],
)
def test_bad_reset_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ControlEnv(scalar()).reset(options=options)


def test_bad_keywords_are_named():
    with pytest.raises(TypeError, match=r"no keyword viscosity.*diffusivity"):
        gym.make(HEAT, viscosity=1)
    with pytest.raises(ValueError, match="process_noise must not be negative"):
        gym.make(HEAT, process_noise=-1)
    with pytest.raises(ValueError, match=r"action_levels=1000 on 4 input.*limit"):
        gym.make("tsa_gym/AllenCahn-v0", action_levels=1000)
    with pytest.raises(ValueError, match="drop action_levels"):
        ControlEnv(scalar(control_bounds=None, control_set=[0, 1]), action_levels=2)


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("step", lambda y, u, t: y + np.sqrt(1 - t)),
        ("running_cost", lambda y, u, t: y[:, 0] + np.log(1 - t)),
        ("terminal_cost", lambda y: np.sqrt(2 - y[:, 0])),
        ("constraint", lambda y, t: y + (np.nan if t > 1 else 0)),
    ],
)
def test_a_function_that_fails_in_mid_episode_is_named(name, function):
    with pytest.raises(ValueError, match=f"{name} returned NaN or infinity at step"):
        play(ControlEnv(scalar(**{name: function})), [[0.0]] * 10)


@pytest.mark.parametrize("leap", [1e9, 1e308])
@pytest.mark.parametrize("discount", [0.0, 5.0])
@pytest.mark.parametrize(
    "rate",
    [np.square, np.abs, np.cosh, np.cos, lambda y: -np.square(y), lambda y: y**2 * np.exp(-y / 9)],
)
def test_diverging_never_pays(rate, discount, leap):
    """Action 2 diverges at once; 0 and 1 roam, some of the time at great cost."""
    problem = scalar(
        step=lambda y, u, t: np.where(u == 2, y * leap * 10, y + 3 * u),
        running_cost=lambda y, u, t: rate(y[:, 0]),
        terminal_cost=None,
        control_bounds=None,
        control_set=[0, 1, 2],
        discount=discount,
    )
    env = ControlEnv(problem)
    worst = min(sum(play(env, [1] * k + [0] * (10 - k))[0]) for k in range(11))
    for calm_steps in (0, 9):
        rewards, info = play(env, [0] * calm_steps + [2, 0])
        assert info["diverged"] and len(rewards) == calm_steps + 1
        assert -np.inf < sum(rewards) < worst
        assert np.isfinite(info["state"]).all()


def test_an_unstable_scheme_ends_the_episode():
    rewards, info = play(gym.make(HEAT, scheme="euler"), [[0.0]] * 20)
    assert info["diverged"] and len(rewards) < 20


def test_violation_is_reported_and_not_charged():
    free, limited = ControlEnv(scalar()), ControlEnv(scalar(constraint=lambda y, t: y - 2 - t))
    assert "violation" not in free.reset()[1] and limited.reset()[1]["violation"] == 0
    rewards, info = play(limited, [[1.0]])
    assert info["violation"] == 3.5 - 2.5
    assert rewards == play(free, [[1.0]])[0]


def test_process_noise_is_the_stated_mix_of_sines():
    noisy, calm = (play(gym.make(HEAT, process_noise=s), [[0.0]], seed=4)[1] for s in (0.05, 0))
    draws, x = np.random.default_rng(4).standard_normal(5), np.arange(1, 100) / 100
    mix = sum(xi * np.sin(k * np.pi * x) / k for k, xi in enumerate(draws, start=1))
    np.testing.assert_allclose(noisy["state"] - calm["state"], 0.05 * 0.05**0.5 * mix, atol=1e-15)


def test_sensor_noise_stays_out_of_the_state_and_the_clock():
    env = ControlEnv(scalar(), sensor_noise=0.3)
    observations = np.array([env.reset(seed=seed)[0] for seed in range(400)])
    assert observations[:, 0].std() == pytest.approx(0.3, rel=0.15)
    assert (observations[:, 1] == 0).all()
    assert play(env, [[0.0]] * 10)[0] == play(ControlEnv(scalar()), [[0.0]] * 10)[0]


@pytest.mark.parametrize("env_id", sorted(set(EQUATIONS) - {"tsa_gym/VanDerPol-v0"}))
def test_noise_means_the_same_on_any_grid(env_id):
    sizes = []
    for points in (12, 24) if "NavierStokes" in env_id else (60, 120):
        seen = []
        for noise in (NOISE, QUIET):
            env = gym.make(env_id, grid_points=points, sensors=None, **noise)
            env.reset(seed=0)
            seen.append(env.step(np.zeros(env.action_space.shape))[0])
        sizes.append(np.sqrt(env.unwrapped.problem.grid.weight) * np.linalg.norm(seen[0] - seen[1]))
    assert sizes[0] == pytest.approx(sizes[1], rel=0.02)
    assert sizes[0] > 1e-3


def test_what_a_step_returns_can_be_changed_freely():
    env = ControlEnv(scalar(control_bounds=None, control_set=[0, 1]))
    expected = play(env, [1] * 3)[0]
    obs, info = env.reset()
    for reward in expected:
        obs[:] = info["state"][:] = info.get("control", obs)[:] = 99
        obs, paid, _, _, info = env.step(1)
        assert paid == reward


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("env_id", EQUATIONS)
def test_a_copy_made_in_mid_episode_carries_on_identically(env_id, duplicate):
    env = gym.make(env_id, **NOISE)
    action = np.full(env.action_space.shape, 0.3)
    play(env, [action] * 3, seed=0)
    twin = duplicate(env)
    ahead = [twin.step(action)[:2] for _ in range(3)]
    np.testing.assert_equal([env.step(action)[:2] for _ in range(3)], ahead)


@pytest.mark.parametrize(
    ("kind", "function", "expected"),
    [
        ("constraint", lambda y, t: y - 2.5, [0, 0, 0.5, 1.5]),
        ("control_constraint", lambda y, u, t: y + u + t - 3, [0, 0, 0.5, 2]),
        ("terminal_constraint", lambda y: np.hstack([y - 1, -y]), [0, 0, 0, 3]),
        ("terminal_equality", lambda y: y - 9, [0, 0, 0, 5]),
    ],
)
def test_the_violation_covers_every_kind_of_constraint(kind, function, expected):
    problem = scalar(step=lambda y, u, t: y + u, horizon=1.5, **{kind: function})  # y = 1, 2, 3, 4
    env, envs = ControlEnv(problem), ControlVectorEnv(problem, 2, autoreset_mode="SameStep")
    infos = [env.reset()[1], *(env.step([0])[4] for _ in range(3))]
    assert [info["violation"] for info in infos] == expected
    infos = [envs.reset()[1], *(envs.step([0, 0])[4] for _ in range(3))]
    assert [info.get("final_info", info)["violation"][1] for info in infos] == expected
    assert infos[-1]["violation"].tolist() == [0, 0]  # of the next episodes' starts
