"""The forms of process and sensor noise."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

from tsa_gym import ControlEnv, Problem

DT = 0.25
STILL = Problem(
    step=lambda y, u, t: 2 * y, initial_state=[1, 2, 3], dt=DT, horizon=1, control_bounds=(-1, 1)
)
SHAPES = np.array([[1.0, 0, 0], [-2, 0, 1], [0, 0, 0]])


@pytest.mark.parametrize(
    ("given", "count", "covariance"),
    [
        (0, 0, np.zeros((3, 3))),
        (np.zeros((3, 2)), 0, np.zeros((3, 3))),
        (0.5, 3, np.eye(3) / 4),
        ([1, 0, 2], 2, np.diag([1, 0, 4])),
        (SHAPES, 2, SHAPES @ SHAPES.T),
        (sparse.csr_array(SHAPES), 2, SHAPES @ SHAPES.T),
        (lambda y, u, t: y * u + t, 3, np.diag([0.75, 1.25, 1.75]) ** 2),
    ],
)
def test_each_form_has_its_covariance_and_is_what_the_environment_adds(given, count, covariance):
    env = ControlEnv(STILL, process_noise=given)
    noise, start = env.plant.noise, STILL.initial_state
    assert (noise.count, noise.additive) == (count, not callable(given))
    copied = pickle.loads(pickle.dumps(env)).plant.noise
    assert copied == noise and env.plant.process_noise is given
    roots = copied.kicks(np.tile(start, (count, 1)), np.full((count, 1), 0.5), 1, np.eye(count))
    np.testing.assert_allclose(roots.T @ roots, DT * covariance)
    env.reset(seed=3, options={"step": 1})
    draws = np.random.default_rng(3).standard_normal(count)
    np.testing.assert_allclose(env.step([0.5])[4]["state"], 2 * start + draws @ roots)


def test_noises_are_equal_by_value():
    def noise(given):
        return ControlEnv(STILL, process_noise=given).plant.noise

    forms = [0, 0.5, [0.5, 0.5, 1], SHAPES, 2 * SHAPES, lambda y, u, t: y, lambda y, u, t: 2 * y]
    assert [[noise(a) == noise(b) for a in forms] for b in forms] == np.eye(7, dtype=bool).tolist()
    assert len({noise(0.5), noise([0.5] * 3)}) == 1


def test_on_a_grid_sizes_scale_the_smooth_noise():
    def kick(size):
        env = gym.make("tsa_gym/Heat-v0", grid_points=9, process_noise=size)
        env.reset(seed=0)
        return env.step(np.zeros(1, np.float32))[4]["state"]

    sizes, calm = np.arange(9.0), kick(0)
    np.testing.assert_allclose(kick(sizes) - calm, sizes * (kick(1) - calm))
    np.testing.assert_allclose(kick(lambda y, u, t: sizes + 0 * y), kick(sizes))


@pytest.mark.parametrize("sensors", [None, [0, 1, 2]])
def test_each_reading_has_its_own_error(sensors):
    def errors(size):
        return ControlEnv(STILL, sensors=sensors, sensor_noise=size).reset(seed=0)[0][:3] - [
            1,
            2,
            3,
        ]

    np.testing.assert_allclose(errors([0, 1, 3]), errors(1) * [0, 1, 3], atol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"process_noise": [1, 2]}, "one for each entry"),
        ({"process_noise": [1, -2, 1]}, "process_noise must not be negative"),
        ({"process_noise": [1, np.nan, 1]}, "process_noise contains NaN"),
        ({"process_noise": np.ones((2, 3))}, "a shape in each column"),
        ({"process_noise": lambda y, u, t: u}, "process_noise returned shape"),
        ({"sensor_noise": [1, 2, 3], "sensors": 2}, "or 2: one for each reading"),
    ],
)
def test_bad_noise_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        ControlEnv(STILL, **keywords)


def test_noise_that_turns_undefined_is_an_error_and_no_divergence():
    env = ControlEnv(STILL, process_noise=lambda y, u, t: np.sqrt(y * u))
    env.reset()
    with pytest.raises(ValueError, match="process_noise returned NaN"):
        env.step([-1.0])
