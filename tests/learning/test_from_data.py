"""Problems from logged episodes, against the plants that made the logs."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression
from sklearn.svm import SVR

from planners import LQRPlanner, ModelWarning, TSAPlanner, ZeroPlanner, rollout
from tsa_gym import ControlEnv, Problem

pytestmark = pytest.mark.filterwarnings("error")
TIMES = {"dt": 0.1, "horizon": 1.0}


def logged(step, size, inputs=1, lengths=(10,) * 12, seed=0, noise=0.0):
    rng, states, controls = np.random.default_rng(seed), [], []
    for length in lengths:
        path, applied = [rng.uniform(-1, 1, (1, size))], rng.uniform(-1, 1, (length, inputs))
        for n, u in enumerate(applied):
            path.append(step(path[-1], u[None], n / 10) + noise * rng.normal(size=size))
        states.append(np.vstack(path))
        controls.append(applied)
    return states, controls


def charge(y, u, t):
    return (y**2).sum(1) + 0.1 * (u**2).sum(1)


def drift(y, u, t):
    return 0.9 * y + 0.1 * u


def swing(y, u, t):
    return y + 0.1 * np.column_stack([y[:, 1], u[:, 0] * np.cos(y[:, 0]) - np.sin(2 * y[:, 0])])


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(1, 4), st.integers(1, 2), st.booleans(), st.booleans())
def test_a_linear_plant_in_any_units_gives_its_linear_problem(seed, size, inputs, affine, learned):
    rng, units = np.random.default_rng(seed), 10.0 ** np.linspace(-3, 3, size)
    parts = {"A": rng.normal(size=(size, size)), "B": rng.normal(size=(size, inputs))}
    if affine:
        parts |= {"forcing": rng.normal(size=size), "reference": rng.normal(size=size)}
    Q = rng.uniform(0.5, 2, size)
    start, bounds = np.full(size, 0.5), (-1, 1)
    truth = Problem.linear_quadratic(
        **parts, Q=Q, R=0.3, Qf=2 * Q, initial_state=start, control_bounds=bounds, **TIMES
    )
    states, controls = logged(truth.step, size, inputs, (10, 3, 10, 0, 7) * 16, seed)
    costs = [truth.step_cost(y[:-1], u, 0) for y, u in zip(states, controls, strict=True)]
    for path, paid in zip(states, costs, strict=True):
        paid[9:] += truth.final_cost(path[-1:])
    given_costs = {
        "running_cost": lambda y, u, t: truth.running_cost(y / units, u, t),
        "terminal_cost": lambda y: truth.terminal_cost(y / units),
    }
    problem = Problem.from_data(
        [path * units for path in states],
        controls,
        **({"costs": costs} if learned else given_costs),
        **TIMES,
    )
    assert problem.is_linear_quadratic and problem.fit.kind == "linear"
    assert (problem.forcing is not None) == affine
    y, u = rng.uniform(-1, 1, (5, size)), rng.uniform(-1, 1, (5, inputs))
    after, paid = problem.advance(y * units, u, 3)
    np.testing.assert_allclose(after / units, truth.next_states(y, u, 3), atol=1e-4)
    np.testing.assert_allclose(paid, truth.step_cost(y, u, 3), rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(problem.final_cost(y * units), truth.final_cost(y), 1e-3, 1e-3)


def test_a_log_of_the_heat_equation_gives_its_optimal_controller():
    env = gym.make("tsa_gym/Heat-v0", normalize_actions=False)
    env.action_space.seed(0)
    played = [rollout(env, lambda obs: env.action_space.sample()) for _ in range(5)]
    states, controls, costs = zip(*((e.states, e.controls, e.costs) for e in played), strict=True)
    problem = Problem.from_data(states, controls, costs=costs, dt=0.05, horizon=1)
    assert problem.is_linear_quadratic and problem.fit.rank < 8
    planner = TSAPlanner(ControlEnv(pickle.loads(pickle.dumps(problem)), normalize_actions=False))
    assert rollout(env, planner).cost == pytest.approx(rollout(env, LQRPlanner(env)).cost, 1e-5)


@pytest.fixture(scope="module")
def swinging():
    states, controls = logged(swing, 2, lengths=(10,) * 30)
    pairs = zip(states, controls, strict=True)
    costs = [np.cos(y[:-1, 0]) + y[:-1, 1] ** 2 * u[:, 0] for y, u in pairs]
    for path, paid in zip(states, costs, strict=True):
        paid[-1] += 3 * np.cos(path[-1, 0])
    return Problem.from_data(states, controls, costs=costs, **TIMES)


def test_the_reported_error_over_many_steps_is_that_on_new_episodes(swinging):
    states, controls = (np.array(each) for each in logged(swing, 2, lengths=(10,) * 100, seed=1))
    y, errors = states[:, 0], []
    for n in range(10):
        y = swinging.next_states(y, controls[:, n], n)
        errors.append(np.sqrt(np.mean((y - states[:, n + 1]) ** 2)))
    assert swinging.fit.kind == "Gaussian" and errors[-1] < 1e-3
    assert 0.1 < errors[-1] / swinging.fit.errors[-1] < 3 and "after 10" in str(swinging.fit)
    assert swinging.fit.errors[-1] > 2 * swinging.fit.errors[0]


def test_its_derivatives_are_those_of_its_functions_within_the_data_and_beyond(swinging):
    rng = np.random.default_rng(0)
    y, u, p, dy, du = (1.5 * rng.normal(size=(20, size)) for size in (2, 1, 2, 2, 1))

    def total(h):
        after, paid = swinging.advance(y + h * dy, u + h * du, 0)
        return np.array([paid + (p * after).sum(1), swinging.final_cost(y + h * dy)])

    by_state, by_control = swinging.pull_back(y, u, 0, p)
    running = (by_state * dy).sum(1) + (by_control * du).sum(1)
    slopes = running, (swinging.final_gradient(y) * dy).sum(1)
    np.testing.assert_allclose(slopes, (total(1e-4) - total(-1e-4)) / 2e-4, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("step", "kind", "autonomous"),
    [
        (lambda y, u, t: 0.9 * y + 0.1 * u * y[:, ::-1], "quadratic", True),
        (lambda y, u, t: y - 0.1 * y**3 + 0.1 * u, "cubic", True),
        (lambda y, u, t: (0.9 - 0.3 * t) * y + 0.1 * u, "quadratic", False),
    ],
)
def test_the_fit_is_as_complex_as_the_plant(step, kind, autonomous):
    problem = Problem.from_data(*logged(step, 2), terminal_cost=lambda y: y[:, 0], **TIMES)
    assert (problem.fit.kind, problem.autonomous) == (kind, autonomous)
    y, u = np.array([[0.3, -0.2]]), np.array([[0.5]])
    np.testing.assert_allclose(problem.next_states(y, u, 4), step(y, u, 0.4), atol=1e-5)


def test_a_few_corrupt_states_do_not_bend_the_fit():
    states, controls = logged(drift, 2, lengths=(10,) * 30)
    for path in states[::10]:
        path[-1] += 1.0
    problem = Problem.from_data(states, controls, running_cost=charge, **TIMES)
    y, u = np.array([[0.3, -0.2]]), np.array([[0.5]])
    np.testing.assert_allclose(problem.next_states(y, u, 0), drift(y, u, 0), atol=1e-5)


@pytest.mark.parametrize("lengths", [(10,) * 100, (1000,)])
def test_noise_is_estimated_and_is_not_mistaken_for_a_curve(lengths):
    states, controls = logged(drift, 2, lengths=lengths, noise=np.array([0.02, 0.005]))
    log = (states, controls) if len(lengths) > 1 else (states[0], controls[0][:, 0])
    problem = Problem.from_data(*log, running_cost=charge, **TIMES)
    assert problem.is_linear_quadratic
    sizes = np.linalg.norm(problem.fit.noise, axis=1) * 0.1**0.5
    np.testing.assert_allclose(sizes, [0.02, 0.005], rtol=0.1)
    plant = Problem(step=drift, initial_state=[0.1, 0.1], control_bounds=(-1, 1), **TIMES)
    planner = ZeroPlanner(ControlEnv(problem))  # it owns up to this noise, so there is no warning
    for seed in range(3):
        rollout(ControlEnv(plant, process_noise=sizes / 0.1**0.5), planner, seed)


def far_goal(step):
    def cost(y, u, t):
        return (y[:, 0] - 10) ** 2 + 0.01 * u[:, 0] ** 2

    parts = {"running_cost": cost, "initial_state": [0.0], "control_bounds": (-9, 9)}
    states, controls = logged(step, 1)
    env = ControlEnv(Problem.from_data(states, controls, **parts, **TIMES))
    return env, np.max(states)


def test_a_plan_stays_near_the_data_though_the_goal_is_far_beyond_it():
    env, highest = far_goal(lambda y, u, t: y + 0.3 * u - 0.05 * y**2)
    episode = rollout(env, TSAPlanner(env))
    assert 0.9 * highest < episode.states.max() < 1.5 * highest and episode.controls.max() < 1.2


def test_a_planner_that_is_far_beyond_the_data_says_so_once():
    env, _ = far_goal(drift)
    planner = LQRPlanner(env)
    with pytest.warns(ModelWarning, match="far outside the data") as caught:
        rollout(env, planner)
    assert len(caught) == 1
    states, controls = logged(drift, 1)
    flat = [np.column_stack([y, 0 * y + 2]) for y in states]
    problem = Problem.from_data(flat, controls, running_cost=charge, **TIMES)
    planner = ZeroPlanner(ControlEnv(problem))
    planner.act([0.5, 2.0, 0.0])
    with pytest.warns(ModelWarning):  # an entry that never varied in the log
        planner.act([0.5, 9.0, 0.0])


@pytest.mark.parametrize("regressor", [LinearRegression(), SVR(kernel="linear", epsilon=1e-4)])
def test_any_regressor_may_fit_the_step(regressor):
    parts = {"running_cost": lambda y, u, t: y @ y, "batched": False, "regressor": regressor}
    problem = Problem.from_data(*logged(drift, 2), **parts, **TIMES)
    y, u = np.array([[0.3, -0.2], [np.inf, 0]]), np.array([[0.5], [0.5]])
    after, paid = problem.guarded().advance(y, u, 0)
    np.testing.assert_allclose([*after[0], paid[0]], [0.32, -0.13, 0.013], atol=1e-3)
    assert np.isnan(after[1]).all() and problem.fit.kind == type(regressor).__name__
    assert not hasattr(regressor, "n_features_in_")


Y, U = logged(drift, 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"states": Y[:1], "controls": U[:1]}, "10 steps, which is too few.*at least 12"),
        ({"states": [y[:1] for y in Y], "controls": [u[:0] for u in U]}, "0 steps"),
        ({"states": [], "controls": []}, "a list of episodes"),
        ({"controls": None}, "a list of episodes"),
        ({"controls": [0 * u for u in U]}, "Entry 0 of the controls never varies"),
        ({"controls": [np.hstack([u, 2 * u]) for u in U]}, "never varies by itself"),
        ({"controls": [y[:-1, :1] / 2 for y in Y]}, "never varies by itself"),
        ({"controls": [np.roll(u, 1, axis=0) for u in U]}, "a step out of line"),
        ({"controls": [np.roll(u, -1, axis=0) for u in U]}, "a step out of line"),
        ({"states": [0 * y for y in Y]}, "states never change"),
        ({"states": [*Y[:-1], Y[-1] * [1, np.nan]]}, "Episode 11 of states contains NaN.*Split"),
        ({"states": [y[1:] for y in Y]}, "Episode 0 has 10 states and 10 controls"),
        ({"states": Y[0][1:], "controls": U[0]}, "Episode 0 has 10 states and 10 controls"),
        ({"controls": U[1:]}, "12 episodes and controls has 11"),
        ({"states": [*Y[:-1], Y[-1][:, :1]]}, "Episode 11 of states has shape.*2 entries"),
        ({"running_cost": None}, "costs in one way"),
        ({"costs": U}, "costs in one way"),
        ({"running_cost": None, "costs": [u[1:, 0] for u in U]}, "11 states and 9 costs"),
        ({"running_cost": lambda y, u, t: y}, "running_cost returned shape"),
        ({"initial_state": [1, 2, 3]}, r"initial_state has shape \(3,\)"),
        ({"regressor": LinearRegression}, "must be a scikit-learn regressor"),
        ({"step": drift}, "takes no step"),
    ],
)
def test_mistakes_are_explained(changes, message):
    arguments = {"states": Y, "controls": U, "running_cost": charge} | TIMES | changes
    with pytest.raises((ValueError, TypeError), match=message):
        Problem.from_data(**arguments)
