"""Sources, mass matrices and added costs, against manufactured solutions and SciPy."""

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp

from planners import rollout
from tsa_gym import ControlEnv, Problem

A, B = np.array([[-1.0, 2.0], [-0.5, -2.0]]), np.array([[0.3], [1.0]])
E, HELD = np.array([[2.0, 0.5], [0.3, 1.0]]), 0.4


def solution(t):
    return np.array([np.cos(2 * t), np.exp(t / 2)])


def term(y, u, t):
    return np.cos(3 * t) * u * y**2


def term_adjoint(y, u, t, p):
    return np.cos(3 * t) * 2 * u * y * p, np.cos(3 * t) * (p * y**2).sum(1, keepdims=True)


def source(t, nonlinear=False):
    y, rate = solution(t), np.array([-2 * np.sin(2 * t), np.exp(t / 2) / 2])
    return E @ rate - A @ y - B[:, 0] * HELD - nonlinear * term(y, HELD, t)


def manufactured(kind, scheme, dt, **keywords):
    shared = {"initial_state": solution(0), "horizon": 1, "control_bounds": (-1, 1), "E": E}
    shared |= {"scheme": scheme, "dt": dt, **keywords}
    if kind == "linear":
        return Problem.linear_quadratic(
            **{"A": A, "B": B, "Q": 1, "R": 1, "forcing": source} | shared
        )
    shared |= {"substeps": 2}
    if kind == "ode":
        return Problem.from_ode(
            f=lambda y, u, t: y @ A.T + u @ B.T + term(y, u, t) + source(t, True), **shared
        )
    return Problem.semilinear(
        A=A, B=B, f=term, Q=1, R=1, forcing=lambda t: source(t, True), **shared
    )


def last_state(problem):
    return rollout(ControlEnv(problem), lambda obs: [HELD]).states[-1]


ORDERS = {
    "linear": {"euler": 1, "implicit_euler": 1, "crank_nicolson": 2, "exact": 4},
    "semilinear": {"semi_implicit": 1, "crank_nicolson": 2, "euler": 1, "heun": 2, "rk4": 4},
    "ode": {"euler": 1, "implicit_euler": 1, "heun": 2, "rk4": 4},
}


@pytest.mark.parametrize(("kind", "scheme"), [(k, s) for k in ORDERS for s in ORDERS[k]])
def test_each_scheme_converges_at_its_order(kind, scheme):
    coarse, fine = (
        np.linalg.norm(last_state(manufactured(kind, scheme, dt)) - solution(1))
        for dt in (0.05, 0.025)
    )
    assert np.log2(coarse / fine) == pytest.approx(ORDERS[kind][scheme], abs=0.15)


@pytest.mark.parametrize("forcing", [[1.0, -2.0], lambda t: [3 * t, 1.0 * (t > 0.5)]])
def test_the_exact_scheme_integrates_a_forced_steps_state_and_cost(forcing):
    problem = manufactured("linear", "exact", 0.5, forcing=forcing, reference=[1, 2], discount=0.3)

    def rates(t, z):
        load = forcing(max(t, 0.5 + 1e-14)) if callable(forcing) else forcing
        cost = np.exp(-0.3 * (t - 0.5)) * (((z[:2] - [1, 2]) ** 2).sum() + HELD**2)
        return [*np.linalg.solve(E, A @ z[:2] + B[:, 0] * HELD + load), cost]

    right = solve_ivp(rates, (0.5, 1), [1, -1, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    found = problem.advance(np.array([[1.0, -1.0]]), np.array([[HELD]]), 1)
    np.testing.assert_allclose(np.append(*found), right, rtol=1e-8)


@pytest.mark.parametrize("scheme", [*ORDERS["linear"], "discrete"])
def test_the_homogeneous_problem_is_the_one_stated_without_forcing_or_reference(scheme):
    rng = np.random.default_rng(0)
    forced = manufactured("linear", scheme, 0.1, reference=np.sin)
    plain = manufactured("linear", scheme, 0.1, forcing=None)
    y, u = rng.normal(size=(3, 2)), rng.normal(size=(3, 1))
    found, right = (np.column_stack(p.advance(y, u, 3)) for p in (forced.homogeneous(), plain))
    np.testing.assert_allclose(found, right)
    assert forced.is_linear_quadratic and not forced.autonomous
    if scheme == "discrete":
        np.testing.assert_allclose(
            forced.next_states(y, u, 3) @ E.T, y @ A.T + u @ B.T + source(0.3)
        )


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize(("kind", "scheme"), [(k, s) for k in list(ORDERS)[:2] for s in ORDERS[k]])
def test_gradients_are_those_of_the_step_and_the_cost(kind, scheme, given):
    rng = np.random.default_rng(0)
    keywords = {"reference": np.sin if given else None}
    if kind == "semilinear":
        keywords |= {"f_adjoint": term_adjoint}
        keywords["running_cost"] = lambda y, u, t: t * (y**4).sum(1) + np.exp(u[:, 0])
        keywords["running_gradient"] = (
            (lambda y, u, t: (4 * t * y**3, np.exp(u))) if given else None
        )
    problem = manufactured(kind, scheme, 0.1, **keywords)
    z, p, move = rng.normal(size=(4, 3)), rng.normal(size=(4, 2)), rng.normal(size=(4, 3))

    def total(z):
        after, cost = problem.advance(z[:, :2], z[:, 2:], 3)
        return cost + (p * after).sum(1)

    slopes = (np.hstack(problem.pull_back(z[:, :2], z[:, 2:], 3, p)) * move).sum(1)
    np.testing.assert_allclose(
        slopes, (total(z + 1e-6 * move) - total(z - 1e-6 * move)) / 2e-6, 1e-6
    )


@pytest.mark.parametrize(("kind", "tolerance"), [(np.float64, 1e-3), (np.float32, 0.05)])
def test_an_added_costs_gradient_holds_near_zero_and_on_a_bound(kind, tolerance):
    problem = manufactured(
        "semilinear", "euler", 0.1, f_adjoint=term_adjoint, control_bounds=(0, 1),
        running_cost=lambda y, u, t: kind(np.exp(y).sum(1) + u[:, 0] + 0.1 * u[:, 0] ** 2.5),
    )  # fmt: skip
    y, u = np.full((2, 2), 1e-13), np.array([[0.0], [1e-13]])
    np.testing.assert_allclose(np.hstack(problem.pull_back(y, u, 0, 0 * y)), 0.1, rtol=tolerance)


def test_an_added_running_cost_adds_to_the_matrices():
    problem = manufactured("semilinear", "euler", 0.1, running_cost=lambda y, u, t: t + y[:, 0])
    cost = problem.step_cost(np.array([[2.0, 3.0]]), np.array([[0.5]]), 4)
    assert cost == pytest.approx(0.1 * (13 + 0.25 + 2.4))


def test_implicit_euler_takes_a_tiny_sparse_singular_mass_matrix():
    rng = np.random.default_rng(0)
    size, order = 40, rng.permutation(40)
    second = sparse.diags_array([1.0, -2.5, 1.0], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    mass = sparse.diags_array(1.0 * (np.arange(size) > 0)) @ (abs(second) + sparse.eye(size, k=3))
    mass, second = (1e-9 * each.tocsr()[order][:, order] for each in (mass, second))
    shared = {"E": mass, "scheme": "implicit_euler", "initial_state": rng.normal(size=size)}
    shared |= {"dt": 0.25, "horizon": 1, "control_bounds": (-1, 1)}
    found = Problem.from_ode(f=lambda y, u, t: y @ second + 1e-9 * (u + t), **shared)
    right = Problem.linear_quadratic(
        A=second, B=np.full(size, 1e-9), Q=0, R=0, forcing=lambda t: 1e-9 * t, **shared
    )
    np.testing.assert_allclose(last_state(found), last_state(right), rtol=1e-8)
    with pytest.raises(ValueError, match=r"E is singular.*implicit_euler"):
        Problem.from_ode(f=lambda y, u, t: y, **shared | {"scheme": "rk4"})


@pytest.mark.parametrize("load", [6.0, lambda t: 6.0, np.full(11, 6.0)])
def test_a_load_on_a_second_order_system_accelerates_it(load):
    falling = Problem.second_order(
        M=2, K=0, B=0, Q=0, R=0, forcing=load, initial_state=0, scheme="exact", dt=0.1, horizon=1
    )
    np.testing.assert_allclose(last_state(falling), [1.5, 3.0])
    assert falling.fixed != callable(load)


@pytest.mark.parametrize(
    ("kind", "keywords", "message"),
    [
        ("linear", {"forcing": [1, 2, 3]}, "forcing has shape"),
        ("linear", {"forcing": lambda t: np.ones(3)}, "What forcing returned has shape"),
        ("linear", {"autonomous": True}, "forcing that depends on t"),
        ("linear", {"running_cost": term}, "Problem.semilinear"),
        ("semilinear", {"f_adjoint": lambda y, p: p}, "f_adjoint must take"),
        ("semilinear", {"running_gradient": term}, "gradient of a running_cost"),
    ],
)
def test_bad_terms_are_named(kind, keywords, message):
    with pytest.raises(ValueError, match=message):
        manufactured(kind, "euler", 0.1, **keywords)
