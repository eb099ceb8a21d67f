import numpy as np
import pytest
from scipy import integrate, linalg, optimize, sparse

from tsa_gym import ControlEnv, Problem
from tsa_gym.pdes.heat import heat
from tsa_gym.pdes.stencils import laplacian

A = np.array([[-1.0, 2.0], [-1.5, 0.3]])
B = np.array([[0.5, 0.0], [1.0, -0.4]])
Q, R = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([[0.3, 0.1], [0.1, 0.2]])
START, HELD, RATE = np.array([1.0, -0.5]), np.array([0.7, -0.2]), 0.8
COMMON = {"initial_state": START, "horizon": 1, "control_bounds": ([-1, -1], 1), "discount": RATE}


def rate_of_cost(y, u, t):
    return ((y @ Q) * y).sum(-1) + ((u @ R) * u).sum(-1)


SLOPES = {
    "from_ode": lambda y, u, t: y @ A.T + np.sin(y + 3 * t) + u @ B.T,
    "semilinear": lambda y, u, t: y @ A.T + np.sin(y) + u @ B.T,
    "linear_quadratic": lambda y, u, t: y @ A.T + u @ B.T,
}


def build(kind, scheme, dt):
    parts = {"A": A, "B": B, "Q": Q, "R": R}
    if kind == "from_ode":
        parts = {"f": SLOPES[kind], "running_cost": rate_of_cost}
    if kind == "semilinear":
        parts.update(f=np.sin, f_adjoint=lambda y, costates: np.cos(y) * costates)
    return getattr(Problem, kind)(scheme=scheme, dt=dt, **parts, **COMMON)


def errors(kind, scheme, dt):
    """Of the final state and of the cost, against an adaptive integrator."""

    def augmented(t, z):
        cost = np.exp(-RATE * t) * rate_of_cost(z[:2], HELD, t)
        return np.append(SLOPES[kind](z[:2], HELD, t), cost)

    truth = integrate.solve_ivp(augmented, (0, 1), [*START, 0], "DOP853", rtol=1e-13, atol=1e-13)
    problem, state, cost = build(kind, scheme, dt), START[None], 0.0
    for n in range(problem.n_steps):
        state, paid = problem.advance(state, HELD[None], n)
        cost += problem.step_discount**n * paid[0]
    return np.array([np.abs(state - truth.y[:2, -1]).max(), abs(cost - truth.y[2, -1])])


ORDERS = [
    ("from_ode", "euler", 1, 1),
    ("from_ode", "heun", 2, 2),
    ("from_ode", "rk4", 4, 1),
    ("from_ode", "implicit_euler", 1, 1),
    ("linear_quadratic", "euler", 1, 1),
    ("linear_quadratic", "implicit_euler", 1, 1),
    ("linear_quadratic", "crank_nicolson", 2, 2),
    ("semilinear", "semi_implicit", 1, 1),
    ("semilinear", "crank_nicolson", 2, 2),
    ("semilinear", "euler", 1, 1),
    ("semilinear", "heun", 2, 2),
    ("semilinear", "rk4", 4, 1),
]


@pytest.mark.parametrize(("kind", "scheme", "state_order", "cost_order"), ORDERS)
def test_state_and_cost_converge_at_the_schemes_order(kind, scheme, state_order, cost_order):
    measured = np.log2(errors(kind, scheme, 1 / 64) / errors(kind, scheme, 1 / 128))
    np.testing.assert_allclose(measured, [state_order, cost_order], atol=0.15)
    assert build(kind, scheme, 0.5).order == cost_order


@pytest.mark.parametrize("dt", [1.0, 0.1])
def test_exact_has_no_error_at_any_step(dt):
    assert errors("linear_quadratic", "exact", dt).max() < 1e-11


def test_exact_integrates_a_stiff_discounted_cost():
    problem = heat(scheme="exact", dt=0.5, discount=RATE)
    rates, modes = linalg.eigh(problem.A.toarray())
    start = np.random.default_rng(0).standard_normal(99)
    rest = -np.linalg.solve(problem.A.toarray(), problem.B[:, 0] * -0.7)

    def state(t):
        return rest + modes @ (np.exp(rates * t) * (modes.T @ (start - rest)))

    def cost(t):
        return np.exp(-RATE * t) * (0.01 * state(t) @ state(t) + 0.01 * 0.7**2)

    after, paid = problem.advance(start[None], np.array([[-0.7]]), 0)
    np.testing.assert_allclose(after[0], state(0.5), atol=1e-11)
    assert paid[0] == pytest.approx(integrate.quad(cost, 0, 0.5, points=[1e-3, 1e-2])[0], rel=1e-7)


def test_discrete_applies_the_matrices_as_they_are():
    after, paid = build("linear_quadratic", "discrete", 0.25).advance(START[None], HELD[None], 0)
    np.testing.assert_allclose(after[0], A @ START + B @ HELD)
    assert paid[0] == pytest.approx(0.25 * (START @ Q @ START + HELD @ R @ HELD))


@pytest.mark.parametrize("scheme", ["euler", "implicit_euler", "crank_nicolson", "discrete"])
def test_large_unsymmetric_systems_match_dense_algebra(scheme):
    rng, dt, eye = np.random.default_rng(0), 0.1, np.eye(150)
    matrix = sparse.diags_array([3.0, -4.0, 0.5], offsets=[-1, 0, 2], shape=eye.shape)
    full, inputs = matrix.toarray(), rng.standard_normal((150, 2))
    share = {"euler": 0, "implicit_euler": 1, "crank_nicolson": 0.5}.get(scheme)
    F, G = full, inputs
    if share is not None:
        inverse = np.linalg.inv(eye - share * dt * full)
        F, G = inverse @ (eye + (1 - share) * dt * full), dt * inverse @ inputs
    y, u = rng.standard_normal((3, 150)), rng.standard_normal((3, 2))
    for given in (matrix, sparse.csc_matrix(matrix), full):
        problem = Problem.linear_quadratic(
            A=given, B=inputs, Q=1, R=1, scheme=scheme, dt=dt, **COMMON | {"initial_state": y[0]}
        )
        np.testing.assert_allclose(problem.next_states(y, u, 0), y @ F.T + u @ G.T, atol=1e-12)
        by_state, by_control = problem.jacobians.step(y, u, 0.0, y)
        np.testing.assert_allclose(np.hstack([by_state, by_control]), y @ np.c_[F, G], atol=1e-11)


def implicit(f, start, dt=0.1, bounds=(-1, 1)):
    return Problem.from_ode(
        f=f,
        running_cost=lambda y, u, t: (y**2).sum(axis=1),
        scheme="implicit_euler",
        initial_state=start,
        dt=dt,
        horizon=10 * dt,
        control_bounds=bounds,
    )


@pytest.mark.parametrize("size", [1, 5, 40])
@pytest.mark.parametrize("amplitude", [1.0, 1e-14, 0.0])
def test_implicit_euler_solves_a_stiff_nonlinear_step(size, amplitude):
    second = laplacian(size, 1 / (size + 1), periodic=True).toarray() - 50 * np.eye(size)

    def f(y, u, t):
        return y @ second - y**3 + u + t

    start = amplitude * np.cos(np.arange(size))
    controls = np.array([[-1.0], [0.5]])
    stepped = implicit(f, start).next_states(np.tile(start, (2, 1)), controls, 2)
    for after, u in zip(stepped, controls, strict=True):
        root = optimize.root(lambda y, u=u: y - start - 0.1 * f(y, u, 0.3), np.ones(size))
        np.testing.assert_allclose(after, root.x, atol=1e-8)


def test_implicit_euler_finds_a_coupling_that_a_zero_control_hides():
    second = laplacian(30, 1 / 31).toarray()
    start = np.cos(np.arange(30))
    problem = implicit(lambda y, u, t: -u * (y @ second), start, bounds=(-1, 0))
    after = problem.next_states(start[None], np.array([[-1.0]]), 0)
    np.testing.assert_allclose(after[0], np.linalg.solve(np.eye(30) - 0.1 * second, start), 1e-8)


def test_implicit_euler_can_land_on_zero():
    problem = implicit(lambda y, u, t: u - np.sin(y), [0.03, 0.03])
    assert np.abs(problem.next_states(np.full((1, 2), 0.03), np.array([[-0.3]]), 0)).max() < 1e-12


def test_an_implicit_step_with_no_solution_is_divergence():
    problem = implicit(lambda y, u, t: y**2 + u, [1.0])  # y' = y + 0.1·y'² needs y ≤ 2.5
    with np.errstate(all="ignore"):
        after = problem.next_states(np.array([[1.0], [3.0], [np.nan]]), np.zeros((3, 1)), 0)
    assert after[0, 0] == pytest.approx(5 - np.sqrt(15))
    assert not np.isfinite(after[1:]).any()
    env = ControlEnv(problem)
    env.reset(options={"state": [3.0]})
    assert env.step([0.0])[4]["diverged"]
