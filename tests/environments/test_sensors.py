import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from stable_baselines3.common.env_checker import check_env as check_env_for_sb3

from tsa_gym.registration import EQUATIONS

HEAT, SQUARE, PLANE = "tsa_gym/Heat-v0", "tsa_gym/AllenCahn2D-v0", "tsa_gym/VanDerPol-v0"
NOISE = {"initial_spread": 0.02, "process_noise": 0.02, "sensor_noise": 0.02}

pytestmark = pytest.mark.filterwarnings("error")


def matrix(env_id, sensors, **keywords):
    return gym.make(env_id, sensors=sensors, **keywords).unwrapped.plant.sensors.toarray()


@pytest.mark.parametrize("env_id", EQUATIONS)
def test_both_checkers_are_silent(env_id):
    env = gym.make(env_id, sensors=2, **NOISE).unwrapped
    assert env.observation_space.shape == (2 + env.problem.control_dim + 1,)
    check_env(env, skip_render_check=True)
    check_env_for_sb3(env)


@pytest.mark.parametrize("form", [np.array, sparse.coo_array, sparse.csr_matrix, np.ndarray.tolist])
def test_an_observation_is_the_readings_the_last_control_and_the_clock(form):
    weights = np.random.default_rng(0).normal(size=(3, 99))
    env = gym.make(HEAT, sensors=form(weights))
    obs, info = env.reset()
    np.testing.assert_allclose(obs, [*weights @ info["state"], 0, 0], rtol=1e-6)
    obs, *_, info = env.step([-7.0])  # clipped to the bound, −1
    np.testing.assert_allclose(obs, [*weights @ info["state"], -1, 1 / 20], rtol=1e-6)
    assert env.reset()[0][3] == 0


@given(
    st.lists(st.tuples(st.floats(1 / 8, 7 / 8), st.floats(1 / 8, 7 / 8)), min_size=1, max_size=4)
)
def test_positions_interpolate_as_scipy_does(positions):
    field, axis = np.random.default_rng(0).normal(size=(7, 7)), np.arange(1, 8) / 8
    on_square = matrix(SQUARE, positions, grid_points=7) @ field.ravel()
    expected = RegularGridInterpolator((axis, axis), field)(positions)
    np.testing.assert_allclose(on_square, expected, atol=1e-12)
    along = [x for x, _ in positions]
    on_line = matrix(HEAT, along, grid_points=7) @ field[0]
    np.testing.assert_allclose(on_line, np.interp(along, axis, field[0]), atol=1e-12)


def test_a_count_is_spread_evenly_over_the_first_field():
    x = np.arange(1, 100) / 100
    np.testing.assert_allclose(matrix(HEAT, 4) @ x, [1 / 8, 3 / 8, 5 / 8, 7 / 8], atol=0.005)
    np.testing.assert_allclose(matrix(HEAT, 99), np.eye(99), atol=1e-12)
    np.testing.assert_allclose(
        np.diff(matrix("tsa_gym/KuramotoSivashinsky-v0", 8) @ np.arange(64)), 8
    )
    assert not matrix("tsa_gym/Wave-v0", 5)[:, 49:].any()
    points = (np.indices((50, 50)).reshape(2, -1).T + 0.5) / 50
    np.testing.assert_allclose(4 * matrix(SQUARE, 4) @ points, [[1, 1], [1, 3], [3, 1], [3, 3]])
    assert len(np.unique((matrix(SQUARE, 7) @ points).round(6), axis=0)) == 7


def test_without_a_grid_sensors_read_entries():
    assert matrix(PLANE, 1).tolist() == [[1, 0]]
    assert matrix(PLANE, 2).tolist() == [[1, 0], [0, 1]]
    assert matrix(PLANE, [1]).tolist() == [[0, 1]]
    assert matrix(PLANE, [[2, 3]]).tolist() == [[2, 3]]


def test_each_reading_has_its_own_error_and_the_control_has_none():
    envs = gym.make_vec(HEAT, 4000, sensors=[0.5, 0.5, 0.51], sensor_noise=0.1)
    envs.reset(seed=0)
    observations = envs.step(np.zeros(4000))[0]
    np.testing.assert_allclose(np.cov(observations[:, :3].T), 0.01 * np.eye(3), atol=7e-4)
    assert (observations[:, 3] == -0.5).all()


def test_a_seed_gives_the_same_disturbances_whatever_the_sensors():
    def last_states(**sensing):
        env = gym.make(HEAT, **NOISE | sensing)
        return [
            (env.reset(seed=seed), env.step([0]), env.step([0]))[2][4]["state"]
            for seed in (3, None)
        ]

    np.testing.assert_array_equal(last_states(sensors=5), last_states(sensor_noise=0))
    env = gym.make(HEAT, sensors=1, sensor_noise=0.1)
    first, second, again = (env.reset(seed=seed)[0][0] for seed in (3, None, 3))
    assert first == again != second


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_environment_gives_the_same_observations(mode):
    keywords = {"sensors": 3, "horizon": 0.15, **NOISE}
    native = gym.make_vec(HEAT, 2, autoreset_mode=mode, **keywords)
    plain = gym.make_vec(HEAT, 2, "sync", {"autoreset_mode": mode}, **keywords)
    np.testing.assert_allclose(native.reset(seed=1)[0], plain.reset(seed=1)[0], rtol=1e-6)
    for actions in np.random.default_rng(0).uniform(-1, 1, (8, 2, 1)):
        np.testing.assert_allclose(native.step(actions)[0], plain.step(actions)[0], rtol=1e-6)


def test_frames_mark_the_sensors():
    def frames(sensors):
        env = gym.make(HEAT, sensors=sensors, render_mode="rgb_array")
        envs = gym.make_vec(HEAT, 1, sensors=sensors, render_mode="rgb_array")
        env.reset(), envs.reset()
        return env.render(), envs.render()[0]

    (left, left_in_vector), (right, _) = frames([0.2]), frames([0.8])
    assert (left != right).any()
    assert (left == left_in_vector).all()


@pytest.mark.parametrize(
    ("env_id", "sensors", "message"),
    [
        (HEAT, 0, "at least 1"),
        (HEAT, 0.5, "as a count, must be a whole number"),
        (HEAT, True, "whole number"),
        (HEAT, 100, "above the limit of 99"),
        (HEAT, "all", "array of real numbers"),
        (HEAT, [], r"shape \(0,\)"),
        (HEAT, [0.5, np.nan], "NaN"),
        (HEAT, [0.5, 1.5], "at 1.5 is outside.*0.01 to 0.99"),
        (HEAT, np.ones((99, 3)), r"matrix of shape \(p, 99\)"),
        (HEAT, sparse.eye_array(3), r"matrix of shape \(p, 99\)"),
        (HEAT, np.inf * sparse.eye_array(99), "infinity"),
        (HEAT, np.zeros((1, 99)), "row of zeros"),
        (HEAT, np.zeros((0, 99)), "no rows"),
        (SQUARE, [0.5, 0.5], r"positions of shape \(p, 2\)"),
        (PLANE, [0.5], "indices"),
        (PLANE, [2], "outside"),
    ],
)
def test_bad_sensors_are_explained(env_id, sensors, message):
    with pytest.raises(ValueError, match=message):
        gym.make(env_id, sensors=sensors)
