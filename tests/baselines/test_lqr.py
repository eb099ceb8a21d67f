import warnings

import gymnasium as gym
import numpy as np
import pytest
from scipy import integrate, optimize

from planners import LQRPlanner, rollout
from planners.baselines import sweeps
from planners.baselines.riccati import riccati_path
from tsa_gym import ControlEnv, Problem
from tsa_gym.pdes.advection import advection
from tsa_gym.pdes.heat import heat

SYSTEM = {
    "A": np.array([[0.3, 1.0], [-2.0, -0.1]]),
    "B": np.array([[0.2, 0.0], [1.0, -0.5]]),
    "Q": np.array([[2.0, 0.5], [0.5, 1.0]]),
    "R": np.diag([0.3, 0.1]),
    "Qf": np.eye(2),
    "initial_state": [1.0, -0.5],
    "dt": 0.2,
    "horizon": 1.0,
    "discount": 0.7,
    "control_bounds": (-20, 20),
}


def scipy_optimum(problem):
    """The least cost over all control sequences, from the problem's own steps alone."""

    def cost(flat):
        state, total = problem.initial_state[None], 0.0
        for n, control in enumerate(flat.reshape(problem.n_steps, 1, -1)):
            state, charge = problem.advance(state, control, n)
            total += problem.step_discount**n * charge[0]
        return total + problem.step_discount**problem.n_steps * problem.final_cost(state)[0]

    low, high = (np.tile(bound, problem.n_steps) for bound in problem.control_bounds)
    bounds = optimize.Bounds(low, high)
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Values in x were outside bounds"
        )  # SciPy 1.12 clips them
        found = optimize.minimize(cost, (low + high) / 2, bounds=bounds, method="SLSQP", tol=1e-13)
    return found.fun


def lqr_cost(env):
    return rollout(env, LQRPlanner(env), seed=0).cost


def test_heat_costs_the_exact_optimum():
    env = gym.make("tsa_gym/Heat-v0")
    assert lqr_cost(env) == pytest.approx(0.010042927, abs=1e-9)
    assert not LQRPlanner(env).linearised


def test_discrete_actions_are_rounded():
    env = gym.make("tsa_gym/Heat-v0", action_levels=2)
    assert lqr_cost(env) == pytest.approx(0.011494840, abs=1e-9)


@pytest.mark.parametrize(
    "scheme", ["euler", "implicit_euler", "crank_nicolson", "exact", "discrete"]
)
def test_it_is_optimal_under_every_scheme(scheme):
    problem = Problem.linear_quadratic(**SYSTEM, scheme=scheme)
    assert lqr_cost(ControlEnv(problem)) == pytest.approx(scipy_optimum(problem), rel=1e-7)


def test_an_input_with_equal_bounds_is_a_known_forcing():
    problem = Problem.linear_quadratic(**SYSTEM | {"control_bounds": ([-20, 2], [20, 2])})
    assert lqr_cost(ControlEnv(problem)) == pytest.approx(scipy_optimum(problem), rel=1e-7)


def test_it_is_optimal_on_time_varying_tracking_without_jacobians():
    problem = Problem.from_ode(
        f=lambda y, u, t: y @ SYSTEM["A"].T * (1 + t) + u * [1.0, t] + 0.5,
        running_cost=lambda y, u, t: (
            (y[:, 0] + y[:, 1] - np.sin(t)) ** 2 + (u[:, 0] - y[:, 0]) ** 2
        ),
        terminal_cost=lambda y: ((y - 1) ** 2).sum(axis=1),
        scheme="heun",
        **{key: SYSTEM[key] for key in list(SYSTEM)[5:]},
    )
    env = ControlEnv(problem)
    assert LQRPlanner(env).linearised
    assert lqr_cost(env) == pytest.approx(scipy_optimum(problem), rel=1e-7)


def test_advection_is_linearised_close_to_its_optimum():
    assert lqr_cost(ControlEnv(advection())) == pytest.approx(0.0541917, rel=1e-4)


def test_the_sweep_for_large_grids_gives_the_same_feedback(monkeypatch):
    env = gym.make("tsa_gym/Burgers-v0", grid_points=20, horizon=0.2, discount=1.0)
    by_matrices = LQRPlanner(env)
    monkeypatch.setattr(sweeps, "_products_are_quicker", lambda problem: True)
    by_products = LQRPlanner(env)
    np.testing.assert_allclose(by_products.gains, by_matrices.gains, atol=1e-6)
    np.testing.assert_allclose(by_products.offsets, by_matrices.offsets, atol=1e-6)


def test_a_fine_grid_needs_no_dense_matrix():
    assert lqr_cost(ControlEnv(heat(grid_points=4000))) == pytest.approx(0.010043, rel=1e-4)


def test_an_uncontrolled_path_that_overflows_is_refused():
    problem = Problem.from_ode(
        f=lambda y, u, t: y**3 + u + 5,
        running_cost=lambda y, u, t: y[:, 0] ** 2,
        initial_state=[2.0],
        dt=0.1,
        horizon=3,
        control_bounds=(-20, 20),
    )
    with pytest.raises(ValueError, match="uncontrolled path"):
        LQRPlanner(ControlEnv(problem))


def test_the_riccati_value_of_heat():
    path = riccati_path(heat())
    assert path.values[0] == pytest.approx(0.008840258, abs=1e-9)
    assert [path.controls.min(), path.controls.max()] == pytest.approx([-0.884, -0.205], abs=1e-3)


def test_the_discounted_riccati_path_matches_an_ode_solver():
    A, B, Q, R, Qf = (SYSTEM[name] for name in ("A", "B", "Q", "R", "Qf"))
    G = B @ np.linalg.solve(R, B.T)

    def backward(t, flat):
        P = flat.reshape(2, 2)
        return -(A.T @ P + P @ A - P @ G @ P + Q - SYSTEM["discount"] * P).ravel()

    tight = {"rtol": 1e-11, "atol": 1e-12, "dense_output": True}
    P = integrate.solve_ivp(backward, (1, 0), Qf.ravel(), **tight).sol
    y = integrate.solve_ivp(
        lambda t, y: (A - G @ P(t).reshape(2, 2)) @ y, (0, 1), SYSTEM["initial_state"], **tight
    ).sol
    path, times = riccati_path(Problem.linear_quadratic(**SYSTEM)), np.linspace(0, 1, 6)
    np.testing.assert_allclose(path.states, y(times).T, atol=1e-8)
    np.testing.assert_allclose(path.values, [y(t) @ P(t).reshape(2, 2) @ y(t) for t in times], 1e-7)


def test_riccati_refuses_what_it_cannot_solve():
    with pytest.raises(ValueError, match="linear_quadratic"):
        riccati_path(advection())
    with pytest.raises(ValueError, match="positive definite R"):
        riccati_path(heat(control_weight=0))
