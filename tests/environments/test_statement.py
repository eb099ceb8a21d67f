"""Constraints of every kind, unbounded controls, substeps and optional costs."""

import pickle

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from planners.core.linear import LinearModel
from tsa_gym import ControlEnv, Problem

Y, U = np.array([[1.0, 2.0], [-3.0, 0.5]]), np.array([[0.5], [-2.0]])
ALL_KINDS = {
    "constraint": lambda y, t: y[:, 0] - t,
    "control_constraint": lambda y, u, t: np.column_stack([u[:, 0] * y[:, 0] - t, -u[:, 0] - 9]),
    "terminal_constraint": lambda y: y[:, 1] - 1,
    "terminal_equality": lambda y: y - [0, 9],
}


def cart(**changes):
    parts = {"A": [[0, 1], [0, 0]], "B": [0, 1], "Q": 1, "R": 0.1, "initial_state": [1, 0]}
    return Problem.linear_quadratic(**parts | {"dt": 0.1, "horizon": 2} | changes)


def cubic(**changes):
    parts = {
        "A": [[-1, 1], [0, -2]],
        "B": [0, 1],
        "f": lambda y: -(y**3),
        "f_adjoint": lambda y, p: -3 * y**2 * p,
    }
    rest = {"Q": 1, "R": 1, "initial_state": [1, 0], "dt": 0.1, "horizon": 1}
    return Problem.semilinear(**parts | rest | changes)


def test_a_step_is_charged_with_the_constraints_that_it_decides():
    problem, after = cart(**ALL_KINDS), np.array([[0.0, 9.0], [0.7, 2.0]])
    assert problem.is_constrained and not cart().is_constrained
    np.testing.assert_allclose(problem.step_violations(Y, U, after, 1), [0.4, 5.9])
    np.testing.assert_allclose(problem.step_violations(Y, 0 * U, after, 1), [0, 0.5])
    np.testing.assert_allclose(problem.step_violations(Y, 0 * U, after, 19), [8, 7])
    assert cart().step_violations(Y, U, after, 19).tolist() == [0, 0]
    assert cart().terminal_equality_values(Y).shape == (2, 0)


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_each_kind_is_checked_and_only_one_that_takes_t_ends_autonomy(kind):
    problem = cart(**{kind: ALL_KINDS[kind]})
    assert problem.is_constrained and problem.autonomous == kind.startswith("terminal")
    for wrong, message in [
        (3, "must be a function"),
        (lambda y, *rest: y.T, "returned shape"),
        (lambda y, *rest: 1.0, "returned shape"),
        (lambda y, *rest: [y[:, 0], 1.0], "returned rows of unequal"),
        (lambda y, *rest: y * np.nan, "returned NaN"),
    ]:
        with pytest.raises(ValueError, match=f"{kind} {message}"):
            cart(**{kind: wrong})


def test_a_linear_model_has_its_problems_constraints():
    problem, basis = cart(**ALL_KINDS), np.array([[0.6, 0.8], [-0.8, 0.6]])
    model, z = LinearModel(problem, basis), Y @ basis.T
    for n in (3, 19):
        np.testing.assert_allclose(
            model.step_residuals(z, U, model.next_states(z, U, n), n),
            problem.step_residuals(Y, U, problem.next_states(Y, U, n), n),
        )
    assert model.is_constrained and not LinearModel(cart(), basis).is_constrained


@settings(max_examples=15, deadline=None)
@given(st.floats(-12, 12), st.floats(-6, 6))
def test_working_bounds_follow_the_inputs_units_and_not_the_states(input_power, state_power):
    unit, size = 10**input_power, 10**state_power
    scaled = cart(
        A=[[0, 1 / size], [0, 0]], B=[0, size / unit], Q=[1, size**-2], R=0.1 / unit**2
    ).working_bounds
    assert scaled[0] == -scaled[1]
    assert 1 / 4 <= scaled[1] / unit / cart().working_bounds[1] <= 4


def test_working_bounds_keep_what_is_finite_and_hold_the_optimum():
    two = cart(B=[[0, 0, 0], [1, 1, 0]], control_bounds=([-1, 5, -np.inf], [2, np.inf, -3]))
    low, high = two.working_bounds
    assert np.isfinite(two.sample_controls()).all()
    assert (low[0], high[0], low[1], high[2]) == (-1, 2, 5, -3) and (low < high).all()
    # From rest to 1000 in unit time at least effort takes |u| up to 6000.
    far = cart(initial_state=[0, 0], Q=0, horizon=1, terminal_equality=lambda y: y - [1000, 0])
    assert 6e3 < far.working_bounds[1] < 6e5
    assert cart(initial_state=[0, 0]).working_bounds[1] == 32  # nothing sets a scale


@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|not having a spec)")
def test_unbounded_actions_are_physical_and_never_clipped():
    env = ControlEnv(cart(control_bounds=(-1, None)))
    check_env(env)
    assert env.action_space.is_bounded()  # stable-baselines3 refuses any other Box
    env.reset()
    assert env.step([1e4])[4]["control"] == 1e4 > env.action_space.high
    assert env.step([-7.0])[4]["control"] == -1
    assert env.action_map.actions(np.array([[1e4], [-7]])).tolist() == [[1e4], [-1]]
    with pytest.raises(ValueError, match="action_levels needs finite"):
        ControlEnv(cart(), action_levels=3)


@pytest.mark.parametrize("algorithm", ["PPO", "SAC"])
def test_stable_baselines_learns_with_unbounded_actions(algorithm):
    agents = pytest.importorskip("stable_baselines3")
    short = {"n_steps": 16, "batch_size": 16} if algorithm == "PPO" else {"learning_starts": 12}
    env = ControlEnv(cart())
    agent = getattr(agents, algorithm)("MlpPolicy", env, seed=0, **short)
    before = agent.policy.parameters_to_vector()
    after = agent.learn(16).policy.parameters_to_vector()
    assert np.isfinite(after).all() and (after != before).any()


def test_several_unbounded_inputs_must_be_counted():
    parts = {"f": lambda y, u, t: u[:, [0, 1]], "initial_state": [1, 2], "dt": 1, "horizon": 1}
    with pytest.raises(IndexError, match="For m unbounded inputs"):
        Problem.from_ode(**parts)
    problem = Problem.from_ode(**parts, control_bounds=(-np.inf, [np.inf] * 2))
    after, paid = problem.advance(Y, Y, 0)
    np.testing.assert_allclose(after, 2 * Y)
    assert paid.tolist() == [0, 0]  # there is no running cost


@pytest.mark.parametrize(
    ("scheme", "order"), [("euler", 1), ("implicit_euler", 1), ("heun", 2), ("rk4", 4)]
)
def test_substeps_converge_at_the_schemes_order(scheme, order):
    def f(y, u, t):
        return np.cos(3 * t) * u - y**2

    parts = {"f": f, "scheme": scheme, "initial_state": [1], "dt": 0.5, "horizon": 1}
    coarse = Problem.from_ode(**parts, substeps=8)
    fine = pickle.loads(pickle.dumps(coarse)).refined()
    true = solve_ivp(lambda t, y: f(y, 2, t), (0.5, 1), [1], rtol=1e-13, atol=1e-13).y[0, -1]
    ends = [
        problem.next_states(np.ones((1, 1)), np.full((1, 1), 2.0), 1)[0, 0]
        for problem in (coarse, fine, Problem.from_ode(**parts, substeps=16))
    ]
    assert np.log2((ends[0] - true) / (ends[1] - true)) == pytest.approx(order, abs=0.25)
    assert ends[1] == ends[2] and (coarse.substeps, fine.substeps, fine.n_steps) == (8, 16, 2)
    assert cart().refined() is None


@pytest.mark.parametrize("scheme", ["semi_implicit", "crank_nicolson", "heun", "rk4"])
def test_semilinear_substeps_are_shorter_steps_with_the_right_adjoint(scheme):
    problem, short = cubic(scheme=scheme, substeps=2).refined(), cubic(scheme=scheme, dt=0.025)
    states = Y / 3
    for _ in range(4):
        states = short.next_states(states, U, 0)
    np.testing.assert_allclose(problem.next_states(Y / 3, U, 0), states)

    def total(y, u):
        after, paid = problem.advance(y, u, 0)
        return paid + (after * Y).sum(axis=1)

    dy, du = problem.pull_back(Y / 3, U, 0, Y)
    slope = (total(Y / 3 + 1e-6, U + 2e-6) - total(Y / 3 - 1e-6, U - 2e-6)) / 2e-6
    np.testing.assert_allclose(dy.sum(axis=1) + 2 * du[:, 0], slope, rtol=1e-7)


@pytest.mark.parametrize("gradient", [None, np.cos])
def test_a_semilinear_terminal_cost_adds_to_the_quadratic_one(gradient):
    problem = cubic(Qf=2, terminal_cost=lambda y: np.sin(y).sum(axis=1), terminal_gradient=gradient)
    np.testing.assert_allclose(problem.final_cost(Y), (2 * Y**2 + np.sin(Y)).sum(axis=1))
    np.testing.assert_allclose(
        problem.final_gradient(Y), 4 * Y + np.cos(Y), rtol=1e-15 if gradient else 1e-8
    )


@pytest.mark.parametrize(
    ("build", "changes", "message"),
    [
        (cubic, {"substeps": 0}, "substeps must be a whole number"),
        (cubic, {"substeps": 10**9}, "above the limit"),
        (cubic, {"terminal_gradient": np.cos}, "give both"),
        (cubic, {"terminal_cost": np.cos}, "terminal_cost returned shape"),
        (cart, {"terminal_cost": np.sum}, "terminal cost is Qf"),
    ],
)
def test_a_mistake_is_named(build, changes, message):
    with pytest.raises(ValueError, match=message):
        build(**changes)
