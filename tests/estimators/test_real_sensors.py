"""Readings that are missing, wild or wrapped, noise of every form, and covariances along a path."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from carts import Feedback, cart, play
from hypothesis import given
from hypothesis import strategies as st
from lqg_oracle import matrices

from planners import EstimatorWarning, TSAPlanner, ZeroPlanner, rollout
from planners.estimators.periods import Periods
from tsa_gym import ControlEnv, Problem

pytestmark = pytest.mark.filterwarnings("error")
KINDS = ["kalman", "ensemble"]
NOISE = {"sensor_noise": 0.02, "process_noise": 0.05}


def random_plant(rng, size, readings, form):
    A, B = rng.normal(size=(size, size)), rng.normal(size=(size, 1))
    parts = {"initial_state": rng.normal(size=size), "control_bounds": (0.5, 2)}
    problem = Problem.linear_quadratic(A=A, B=B, Q=1, R=1, dt=0.1, horizon=1, **parts)
    sizes, shapes = rng.uniform(0.1, 1, size) * (np.arange(size) != 1), rng.normal(size=(size, 2))
    noise, roots = {
        "sizes": (sizes, lambda t: np.diag(sizes)),
        "shapes": (shapes, lambda t: shapes),
        "function": (lambda y, u, t: (1 + t) * u * sizes, lambda t: (1 + t) * np.diag(sizes) / 2),
    }[form]
    sensing = {"sensors": rng.normal(size=(readings, size))}
    sensing["sensor_noise"] = rng.uniform(0.05, 1, readings)
    return ControlEnv(problem, initial_spread=0.3, process_noise=noise, **sensing), roots


def textbook_gain(P, C, errors):
    return P @ C.T @ np.linalg.inv(C @ P @ C.T + np.diag(errors**2))


FORMS = st.sampled_from(["sizes", "shapes", "function"])


@given(st.integers(0, 999), st.integers(2, 5), st.integers(1, 3), FORMS, st.sampled_from(KINDS))
def test_missing_readings_and_general_noise_follow_the_textbook(seed, size, readings, form, kind):
    rng = np.random.default_rng(seed)
    env, roots = random_plant(rng, size, readings, form)
    (F, G, _), C = matrices(env.problem), env.plant.sensors.toarray()
    errors = np.broadcast_to(env.plant.sensor_noise, readings)
    planner, (obs, _) = ZeroPlanner(env, kind), env.reset(seed=seed)
    mean, P = env.problem.initial_state, 0.09 * np.eye(size)
    for n in range(10):
        seen = rng.random(readings) < 0.6
        obs[:readings][~seen] = np.nan
        gain = textbook_gain(P, C[seen], errors[seen])
        mean, P = mean + gain @ (obs[:readings] - C @ mean)[seen], P - gain @ C[seen] @ P
        action = planner.act(obs)
        np.testing.assert_allclose(planner.estimate(obs), [mean, np.diag(P) ** 0.5], atol=1e-4)
        obs = env.step(action)[0]
        mean, P = F @ mean + G[:, 0] / 2, F @ P @ F.T + 0.1 * roots(n / 10) @ roots(n / 10).T


@given(st.integers(0, 999), st.integers(2, 5), st.integers(1, 3), FORMS, st.integers(0, 6))
def test_covariances_along_a_path_follow_the_textbook(seed, size, readings, form, first):
    env, roots = random_plant(np.random.default_rng(seed), size, readings, form)
    planner = ZeroPlanner(env)
    path = rollout(env, planner, seed)  # a history, which must not matter
    found = planner.estimator.shapes(path.states[first:], path.controls[first:], first)
    F, C = matrices(env.problem)[0], env.plant.sensors.toarray()
    assert (len(found.errors), len(found.innovations)) == (11 - first, 10 - first)
    prior = 0.09 * np.eye(size)
    for n in range(11):
        revealed = textbook_gain(prior, C, np.ones(readings) * env.plant.sensor_noise) @ C @ prior
        if n >= first:
            root = found.errors[n - first]
            np.testing.assert_allclose(root.T @ root, prior - revealed, atol=1e-5)
        if n > first:
            root = found.innovations[n - first - 1]
            np.testing.assert_allclose(root.T @ root, revealed, atol=1e-5)
        prior = F @ (prior - revealed) @ F.T + 0.1 * roots(n / 10) @ roots(n / 10).T


def test_noise_that_grows_with_the_state_is_averaged_over_the_belief():
    """y' = y + y·ξ from a standard normal y has variance 2, though the mean has no noise."""
    parts = {"initial_state": [0.0], "control_bounds": (-1, 1), "dt": 1, "horizon": 1}
    noise = {"initial_spread": 1, "sensor_noise": 1e4, "process_noise": lambda y, u, t: np.abs(y)}
    env = ControlEnv(Problem(step=lambda y, u, t: y, **parts), sensors=1, **noise)
    assert rollout(env, ZeroPlanner(env), 0).spreads[1, 0] == pytest.approx(2**0.5, rel=1e-3)


@pytest.mark.parametrize("drawn", [False, True])
def test_the_first_belief_is_that_of_the_environments_starts(drawn):
    table = np.array([[5.0, 1.0], [9.0, -1.0]])
    starts = (lambda rng: table[rng.integers(2)]) if drawn else table
    env = ControlEnv(cart(), starts=starts, initial_spread=0.5, sensors=[0], sensor_noise=0.1)
    found = Feedback(env).estimate([np.nan, 0, 0])
    expected = [[7, 0], np.hypot([2, 1], 0.5)]
    np.testing.assert_allclose(found, expected, atol=0.3 if drawn else 1e-9)


def test_part_of_a_whole_field_may_be_missing():
    env = gym.make("tsa_gym/Heat-v0", initial_spread=0.1, sensor_noise=np.linspace(0.01, 0.1, 99))

    def seen(obs, n):
        obs[20:70] = np.nan
        return obs

    states, means, spreads = play(env, ZeroPlanner(env, "kalman"), seen=seen)
    assert (np.abs(means - states) < 4 * spreads).all() and spreads[5:].max() < 0.01


def test_only_a_filters_readings_may_be_missing():
    with pytest.raises(ValueError, match=r"NaN.*estimator='kalman'"):
        Feedback(ControlEnv(cart())).act([np.nan, 0, 0])
    for obs in ([0, np.nan, 0], [0, 0, np.nan], [np.inf, 0, 0]):
        with pytest.raises(ValueError, match="NaN or infinity at index"):
            Feedback(ControlEnv(cart(), sensors=[0], **NOISE)).act(obs)


def changed(entries, by):
    def seen(obs, n):
        obs[entries] += by.get(n, 0.0)
        return obs

    return seen


@pytest.mark.parametrize(
    "glitches",
    [{0: 50}, {15: 0.5}, {15: -1e30}, {15: 50, 16: -20}, dict.fromkeys(range(3, 50, 2), 9)],
)
@pytest.mark.parametrize(
    ("sensors", "entries"),
    [([0], [0]), ([0, 0, 1], [1]), ([0, 0, 1], [0, 2]), (None, [0]), ([0] * 5, [0, 1, 2, 3, 4])],
)
def test_a_wild_reading_is_as_good_as_a_missing_one(sensors, entries, glitches):
    env = ControlEnv(cart(steps=25), sensors=sensors, **NOISE)
    wild = play(env, Feedback(env, "kalman"), seen=changed(entries, glitches))
    gaps = changed(entries, dict.fromkeys(glitches, np.nan))
    np.testing.assert_allclose(wild, play(env, Feedback(env, "kalman"), seen=gaps), atol=1e-9)


def test_a_wild_sensor_is_told_from_its_neighbours_when_the_forecast_is_vague():
    env = ControlEnv(cart(steps=2), sensors=[0, 0, 0], initial_spread=10, sensor_noise=0.01)
    states, means, _ = play(env, Feedback(env), seen=changed([1], {0: -1.0}))
    assert abs(means - states)[0, 0] < 0.03


@pytest.mark.parametrize("dt", [0.1, 0.02])
@pytest.mark.parametrize("kick", [[3, 0], [0.3, 0], [0, 10], [-40, 15]])
@pytest.mark.parametrize("every", [1, 3])
def test_a_true_jump_is_followed_and_is_not_blamed_on_the_model(kick, every, dt):
    env = ControlEnv(cart(dt=dt), sensors=[0], **NOISE)
    slow = changed([0], {n: np.nan for n in range(50) if n % every})
    with warnings.catch_warnings(record=True, action="always") as caught:
        states, means, spreads = play(env, Feedback(env), seen=slow, kicks={10: np.array(kick)})
    assert len(caught) <= 1 and not any("model" in str(each.message) for each in caught)
    assert (np.abs(means - states) < 5 * spreads)[11 + 6 * every :].all()


def test_readings_that_swing_wildly_are_believed_by_the_third():
    parts = {"initial_state": [0.0], "control_bounds": (-1, 1), "dt": 1, "horizon": 8}
    env = ControlEnv(Problem(step=lambda y, u, t: -y, **parts), sensors=1, sensor_noise=0.01)
    with pytest.warns(EstimatorWarning):
        states, means, _ = play(env, ZeroPlanner(env), kicks={1: 5.0})
    assert np.abs(means - states)[4:].max() < 0.05


def rotor(low, period, wrapped=True, dtype=float):
    def step(y, u, t):
        angle = y[:, 1] + 0.1 * period * y[:, 0]
        after = [0.9 * y[:, 0] + 0.1 * u[:, 0], (angle - low) % period + low if wrapped else angle]
        return np.column_stack(after).astype(dtype)

    start = [0.1, low + 0.93 * period]  # it comes to rest near the cut
    return Problem(step=step, initial_state=start, dt=0.1, horizon=4, control_bounds=(-1, 1))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sensors", [[1], [[0, -2.5]], None])
@pytest.mark.parametrize(("low", "period"), [(-np.pi, 2 * np.pi), (0, 360), (0, 0.37)])
def test_an_entry_that_wraps_is_estimated_as_if_it_did_not(low, period, sensors, kind):
    noise = {"process_noise": [0.02, 0.02 * period], "sensor_noise": 0.03 * period}
    found = []
    for wrapped in (True, False):
        env = ControlEnv(rotor(low, period, wrapped), sensors=sensors, **noise)
        states, means, _ = play(env, ZeroPlanner(env, kind), seed=1)
        found.append(means - states)
        assert not wrapped or (np.ptp(states[:, 1]) > period / 2 and np.ptp(means[:, 1]) < period)
    turns = (found[0] - found[1]) / period
    np.testing.assert_allclose(turns, turns.round(), atol=2e-3)


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_the_period_is_found_from_the_step(dtype):
    found = Periods.of(rotor(-12.0, 24.0, dtype=dtype))
    np.testing.assert_allclose([found.entries, found.lows, found.lengths], [[1], [-12], [24]], 1e-6)


def lookup(y, u, t):
    if np.abs(y).max() > 3:
        raise ValueError("outside the table")
    return y


@pytest.mark.parametrize(
    "step",
    [
        lambda y, u, t: np.sin(y),
        lambda y, u, t: y * (y < 2),
        lambda y, u, t: y - 2 * (y > 2),
        lambda y, u, t: y - y**3,
        lambda y, u, t: -y,
        lookup,
    ],
)
def test_a_drop_that_is_no_wrap_gives_no_period(step):
    parts = {"initial_state": [0.5], "control_bounds": (-1, 1), "dt": 1, "horizon": 2}
    assert not len(Periods.of(Problem(step=step, **parts)).entries)


def test_reset_forgets_the_episode():
    env = gym.make("tsa_gym/Heat-v0", sensors=2, sensor_noise=0.01, grid_points=9)
    for planner in (ZeroPlanner(env), TSAPlanner(env)):
        with warnings.catch_warnings(action="ignore"):
            obs = env.step(planner.act(env.reset(seed=0)[0]))[0]
        planner.reset()
        with pytest.raises(ValueError, match="expected step 0:"):
            planner.act(obs)
