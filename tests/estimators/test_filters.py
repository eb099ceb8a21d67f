"""The filters' numbers: against a textbook filter, and against the errors that they really make."""

import tracemalloc
import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lqg_oracle import Lqg, matrices
from scipy import sparse

from planners import EstimatorWarning, rollout
from planners.base import ModelPlanner
from tsa_gym import ControlEnv, Problem

pytestmark = pytest.mark.filterwarnings("error")
KINDS = ["kalman", "ensemble"]


class Wiggle(ModelPlanner):
    def _control(self, state, n, row):
        low, high = self.problem.working_bounds
        return (low + high) / 2 + (high - low) / 4 * np.sin(n / 3 + np.arange(len(low)))


def make(name, sensors, start=0.2, process=0.05, sensor=0.05, **keywords):
    noise = {"initial_spread": start, "process_noise": process, "sensor_noise": sensor}
    return gym.make(f"tsa_gym/{name}-v0", sensors=sensors, **noise, **keywords)


def errors_and_spreads(env, planner, episodes):
    played = [rollout(env, planner, seed) for seed in range(episodes)]
    errors = np.array([each.estimates - each.states for each in played])
    return errors, np.array([each.spreads for each in played])


def rms(values):
    return np.sqrt(np.mean(values**2))


def assert_follows_the_textbook(env, kind):
    planner, oracle = Wiggle(env, kind), Lqg(env)
    obs, ended = env.reset(seed=0)[0], False
    while not ended:
        oracle.observe(obs)
        mean, spread = planner.estimate(obs)
        expected = np.sqrt(np.diag(oracle.P))
        np.testing.assert_allclose(spread, expected, rtol=1e-4, atol=1e-4 * expected.max())
        np.testing.assert_allclose(mean, oracle.mean, atol=1e-4 * expected.max())
        obs, _, ended, *_ = env.step(planner.act(obs))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["Heat", "Wave", "ReactionDiffusion"])
def test_exact_on_linear_equations(name, kind):
    assert_follows_the_textbook(make(name, 2, grid_points=25), kind)


@given(st.integers(0, 999), st.integers(1, 7), st.integers(1, 3), st.sampled_from(KINDS))
def test_exact_on_random_linear_systems(seed, size, readings, kind):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(size, size)), rng.normal(size=(size, 2))
    parts = {"initial_state": rng.normal(size=size), "control_bounds": (-1, 2)}
    problem = Problem.linear_quadratic(A=A, B=B, Q=1, R=1, dt=0.1, horizon=1, **parts)
    sizes = dict(
        zip(
            ("initial_spread", "process_noise", "sensor_noise"), rng.uniform(0.1, 1, 3), strict=True
        )
    )
    env = ControlEnv(problem, sensors=rng.normal(size=(readings, size)), **sizes)
    assert_follows_the_textbook(env, kind)


def test_the_whole_state_is_filtered_with_its_smooth_noise():
    """Each mode of the heat equation is then a scalar filter."""
    env = make("Heat", None, 0.1, 0.2, 0.3)
    problem = env.unwrapped.problem
    modes = problem.grid.modes
    decays = np.einsum("ij,jk,ik->i", modes, matrices(problem)[0], modes) / (modes**2).sum(axis=1)
    variances = np.full(5, 0.1**2)
    for spread in rollout(env, Wiggle(env, "kalman"), 0).spreads:
        variances = 1 / (1 / variances + 1 / 0.3**2)
        np.testing.assert_allclose(spread, np.sqrt(variances @ modes**2), rtol=1e-4)
        variances = decays**2 * variances + 0.2**2 * problem.dt


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("name", "sensors", "noise"),
    [
        ("AllenCahn", 4, (0.2, 0.05, 0.05)),
        ("Burgers", None, (0.2, 0.05, 0.2)),
        ("AllenCahn", None, (0, 0.05, 0.2)),
        ("KuramotoSivashinsky", 8, (0.3, 0.02, 0.05)),
        ("VanDerPol", 1, (0.5, 0.1, 0.05)),
    ],
)
def test_errors_agree_with_the_stated_spread(name, sensors, noise, kind):
    env = make(name, sensors, *noise)
    errors, spreads = errors_and_spreads(env, Wiggle(env, kind), 8)
    assert 0.7 < rms(errors[:, 1:] / spreads[:, 1:]) < 1.3
    assert rms(errors[:, 10:]) < 0.1 * rms(env.unwrapped.problem.initial_state)


@pytest.mark.parametrize("kind", KINDS)
def test_what_smooth_noise_leaves_untouched_is_used(kind):
    """Near zero, the slowest mode grows by 15% a step, and its own reading gives it to 0.1."""

    class Hold(ModelPlanner):
        def _control(self, state, n, row):
            return -state @ self.problem.B / 3

    env = make("AllenCahn", None, 0, 0.05, 0.2)
    assert rms(errors_and_spreads(env, Hold(env, kind), 4)[0]) < 0.025


def scalar(step, start=1.0, horizon=1, **keywords):
    keywords.setdefault("control_bounds", None if "control_set" in keywords else (-1, 1))
    parts = {"running_cost": lambda y, u, t: y[:, 0] ** 2, "dt": 1, "horizon": horizon}
    return Problem(step=step, initial_state=[start], **parts, **keywords)


def test_only_the_ensemble_sees_a_curved_step():
    """The square of a standard normal number has mean 1 and variance 2, and no slope at 0."""
    env = ControlEnv(
        scalar(lambda y, u, t: y**2, 0.0), sensors=1, initial_spread=1, sensor_noise=1e3
    )
    by_tangent, by_ensemble = (rollout(env, Wiggle(env, kind), 0) for kind in KINDS)
    assert abs(by_tangent.estimates[1, 0]) < 0.01
    assert by_tangent.spreads[1, 0] > 0.9  # it knows that its tangent misses something
    assert by_ensemble.estimates[1, 0] == pytest.approx(1, abs=0.01)
    assert by_ensemble.spreads[1, 0] == pytest.approx(np.sqrt(2), rel=0.3)


def test_an_ensemble_that_leaves_the_models_domain_falls_back_on_the_tangent():
    problem = scalar(lambda y, u, t: np.sqrt(y))
    env = ControlEnv(problem, sensors=1, initial_spread=0.9, sensor_noise=1e3)
    episode = rollout(env, Wiggle(env, "ensemble"), 0, {"state": [1.0]})
    assert episode.spreads[1, 0] == pytest.approx(0.45, rel=0.3)


def test_a_step_that_is_defined_only_on_its_control_set_gets_only_those_controls():
    gains = {0.1: 0.5, 0.7: 0.9}
    problem = scalar(
        lambda y, u, t: y * [[gains[each]] for each in u[:, 0]], horizon=5, control_set=[0.1, 0.7]
    )
    env = ControlEnv(problem, sensors=1)
    assert rms(errors_and_spreads(env, Wiggle(env), 1)[0]) < 1e-9


@pytest.mark.parametrize("kind", KINDS)
def test_rounding_does_not_grow_with_an_unstable_system_without_noise(kind):
    class Stabilise(ModelPlanner):
        def _control(self, state, n, row):
            return np.sin(n) / 7 - 2.9 * state

    problem = scalar(lambda y, u, t: 3 * y + u, 0.1, horizon=100, control_bounds=(-1.1, 1.7))
    env = ControlEnv(problem, sensors=1)
    assert np.abs(errors_and_spreads(env, Stabilise(env, kind), 1)[0]).max() < 1e-5


def test_entries_in_very_different_units_are_each_estimated():
    problem = Problem.from_ode(
        f=lambda y, u, t: np.column_stack([-y[:, 0] + u[:, 0], -1e4 * y[:, 1] ** 2]),
        running_cost=lambda y, u, t: y[:, 1],
        initial_state=[1e6, 1e-4],
        control_bounds=(-1, 1),
        dt=0.1,
        horizon=2,
    )
    env = ControlEnv(problem, sensors=2, initial_spread=1e-5, process_noise=1e-6, sensor_noise=1e-6)
    errors, spreads = errors_and_spreads(env, Wiggle(env), 10)
    assert 0.7 < rms(errors[..., 1] / spreads[..., 1]) < 1.3
    assert rms(errors[..., 1]) < 1e-6


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sensors", [4, None])
def test_a_large_grid_needs_no_square_matrix(sensors, kind):
    env = make("AllenCahn", sensors, grid_points=10_000, horizon=0.25)
    planner = Wiggle(env, kind)
    tracemalloc.start()
    errors, spreads = errors_and_spreads(env, planner, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 10_000**2 / 10
    assert rms(errors) < 3 * rms(spreads) < 0.3


def test_the_default_follows_the_problems_size_and_kind():
    assert Wiggle(make("Heat", 3, grid_points=2000)).estimator.kind == "kalman"
    assert Wiggle(make("AllenCahn", 3)).estimator.kind == "kalman"
    assert Wiggle(make("AllenCahn2D", 3)).estimator.kind == "ensemble"
    assert Wiggle(make("Heat", None)).estimator is None
    with pytest.raises(ValueError, match=r"Unknown estimator 'particle'.*kalman, ensemble"):
        Wiggle(make("Heat", 3), "particle")


def test_a_large_model_without_a_grid_has_its_noise_sampled():
    size = 1500
    parts = {"initial_state": np.ones(size), "control_bounds": (-1, 1), "dt": 0.5, "horizon": 2}
    problem = Problem.linear_quadratic(
        A=-sparse.eye_array(size), B=np.ones((size, 1)), Q=1, R=1, **parts
    )
    env = ControlEnv(problem, sensors=3, initial_spread=0.3, process_noise=0.1, sensor_noise=0.05)
    errors, spreads = errors_and_spreads(env, Wiggle(env), 1)
    assert 0.9 < rms(errors) / rms(spreads) < 1.2
    with pytest.raises(ValueError, match=r"at most 1,000. Use estimator='ensemble'"):
        Wiggle(env, "kalman")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("sensors", "noise"), [(6, 0.01), (6, 0), (None, 0.01)])
def test_a_filter_with_the_wrong_start_warns_once_and_recovers(sensors, noise, kind):
    env = make("AllenCahn", sensors, 0, 0, noise)
    with pytest.warns(EstimatorWarning, match="lost the state") as caught:
        episode = rollout(
            env, Wiggle(env, kind), 0, {"state": -env.unwrapped.problem.initial_state}
        )
    assert len(caught) == 1
    assert rms((episode.estimates - episode.states)[-10:]) < 0.02


def test_readings_that_are_steadily_a_little_too_noisy_are_noticed():
    model = make("Heat", 2, 0, 0, 0.01, horizon=3)
    with pytest.warns(EstimatorWarning):
        rollout(make("Heat", 2, 0, 0, 0.018, horizon=3), Wiggle(model), 0)


@pytest.mark.parametrize("step", [lambda y, u, t: np.exp(y**8), lambda y, u, t: y**99])
def test_a_model_that_diverges_restarts_the_filter(step):
    model = ControlEnv(scalar(step, horizon=6), sensors=1, sensor_noise=0.1)
    env = ControlEnv(scalar(lambda y, u, t: y, horizon=6), sensors=1, sensor_noise=0.1)
    with warnings.catch_warnings(action="ignore", category=EstimatorWarning):
        episode = rollout(env, Wiggle(model), 0, {"state": [3.0]})
    assert np.abs(episode.estimates[1:] - 3).max() < 0.5  # the first reading alone may be wild
