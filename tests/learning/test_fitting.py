"""What makes a fit safe and quick to plan on, against the functions that made its data."""

import gymnasium as gym
import numpy as np
import pytest

from planners import rollout
from tsa_gym import Problem
from tsa_gym.fitting.regression import Form, Regression
from tsa_gym.fitting.support import Support
from tsa_gym.fitting.surface import GAUSSIAN, Surface

pytestmark = pytest.mark.filterwarnings("error")


def log_of(step, starts, length, inputs=1, seed=0):
    controls = np.random.default_rng(seed).uniform(-1, 1, (len(starts), length, inputs))
    states = [starts]
    for n in range(length):
        states.append(step(states[-1], controls[:, n]))
    return np.stack(states, axis=1), controls


def squares(y, u, t):
    return (y**2).sum(1)


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("degree", [GAUSSIAN, 2, 3])
def test_a_surface_is_its_formula_on_more_rows_than_a_block(degree, outputs):
    rng, none = np.random.default_rng(0), np.zeros((3, outputs))
    scales, centres = rng.random(3), rng.normal(size=(200, 3))
    weights, points = rng.normal(size=(200, outputs)), rng.normal(size=(400, 3))
    surface = Surface(none[0], none, none, scales, centres, weights, degree)

    def formula(x):
        if degree == GAUSSIAN:
            return np.exp(-(((x * scales)[:, None] - centres) ** 2).sum(2) / 2) @ weights
        return (1 + x * scales @ centres.T) ** degree @ weights

    np.testing.assert_allclose(surface(points), formula(points), atol=1e-9)
    costates = rng.normal(size=(400, outputs)) * (rng.random((400, 1)) < 0.8)
    slopes = [(costates * formula(points + 1e-20j * e).imag).sum(1) * 1e20 for e in np.eye(3)]
    np.testing.assert_allclose(surface.pull_back(points, costates).T, slopes, atol=1e-9)


def test_the_distance_from_the_data_has_no_crease_between_two_landmarks():
    support = Support(np.array([[-1.0, 0], [1, 0]]), 1.0, np.zeros(1), np.ones(1))
    excess, slopes = support.state_excess(np.array([[-1e-6, 3], [1e-6, 3], [1, 3], [1, 0.5]]))
    np.testing.assert_allclose(excess, [10**0.5 - 1, 10**0.5 - 1, 2, 0], rtol=0.01)
    np.testing.assert_allclose(slopes[0], slopes[1], atol=1e-4)


def test_a_steep_charge_leaves_the_cheap_steps_their_own_costs():
    def cost(y):
        return ((y - 0.1) ** 2 + 500 * np.maximum(y - 0.3, 0) ** 2).sum(-1)

    rng = np.random.default_rng(0)
    states, controls = log_of(lambda y, u: 0.9 * y + 0.2 * u, rng.uniform(-0.3, 0.6, (60, 3)), 4)
    problem = Problem.from_data(states, controls, costs=cost(states[:, :-1]), dt=1, horizon=9)
    y, u = rng.uniform(-0.1, 0.25, (200, 3)), np.zeros((200, 1))
    assert np.abs(problem.step_cost(y, u, 0) - cost(y)).mean() < 0.1  # the dearest costs 150
    y[1::2], move = y[::2], rng.normal(size=y.shape)  # the polish repeats its rows
    ahead, behind = (problem.step_cost(y + h * move, u, 0) for h in (1e-5, -1e-5))
    slopes = (problem.pull_back(y, u, 0, 0 * y)[0] * move).sum(1)
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-5, atol=1e-3)


def test_long_runs_of_a_sine_and_a_cosine_stay_on_their_circle():
    def step(y, u):
        speed = (y[:, 2] + 0.75 * y[:, 1] + 0.3 * u[:, 0]).clip(-8, 8)
        angle = np.arctan2(y[:, 1], y[:, 0]) + 0.05 * speed
        return np.column_stack([np.cos(angle), np.sin(angle), speed])

    angles = np.linspace(0, 6, 12)
    starts = np.column_stack([np.cos(angles), np.sin(angles), 8 * np.sin(9 * angles)])
    states, controls = log_of(step, starts, 40)
    problem = Problem.from_data(states, controls, running_cost=squares, dt=1, horizon=40)
    runs = log_of(lambda y, u: problem.next_states(y, u, 0), starts, 150, seed=1)[0]
    assert np.abs(np.hypot(runs[..., 0], runs[..., 1]) - 1).max() < 0.03


def test_a_linear_field_is_found_linear_in_fifty_directions():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(50, 50)))[0]
    states, controls = log_of(lambda y, u: y @ turn + u, rng.normal(size=(30, 50)), 10)
    problem = Problem.from_data(states, controls, running_cost=squares, dt=1, horizon=10)
    np.testing.assert_allclose(problem.A, turn.T, atol=1e-6)


def test_a_rough_fit_of_a_chaotic_field_drops_the_directions_that_it_cannot_resolve():
    env = gym.make("tsa_gym/KuramotoSivashinsky-v0", normalize_actions=False, horizon=16)
    rng, played = np.random.default_rng(0), []
    for held in rng.uniform(-0.15, 0.15, (10, 4)):
        played.append(rollout(env, lambda obs, u=held: u + rng.uniform(-0.15, 0.15, 4)))
    states, controls = [each.states for each in played], [each.controls for each in played]
    problem = Problem.from_data(states, controls, running_cost=squares, dt=0.4, horizon=24)
    lengths = np.linalg.svd(np.vstack(states) - np.vstack(states).mean(0), compute_uv=False)
    assert problem.fit.rank < np.sum(lengths > 1e-4 * lengths[0])
    assert problem.fit.errors[0] < 0.02  # of states of size one


def test_a_quadratic_buys_no_small_gain_with_a_steep_saddle():
    rng = np.random.default_rng(0)
    a, b = rng.uniform(-1, 1, (2, 400))
    points = np.column_stack([a, b, 0.03 * a**2, 0.03 * a * b])  # the last two are thin
    costs = a**2 + a * b + b**2 + 0.1 * a**3 * b + 0.01 * rng.normal(size=400)  # convex
    data = Regression(points, costs[:, None], np.arange(400) // 50, 1e-9, np.ones(4), np.eye(4, 0))
    closest = data.fitted(Form(2, np.ones(4)))

    def least_curvature(fitted):
        slopes = fitted.whole.pull_back(np.eye(5, 4, -1), np.ones((5, 1)))
        return np.linalg.eigvalsh(slopes[1:] - slopes[0])[0]

    assert least_curvature(closest) < -10 and least_curvature(data.thinned(closest)) > -1
