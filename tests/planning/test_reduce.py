import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from simulation import assert_adjoints_match_differences

from planners import TreeTooLargeError, TSAPlanner, rollout
from planners.baselines.open_loop import solve_open_loop
from planners.planning.quadratic_map import as_quadratic_map
from planners.planning.reduce import galerkin
from tsa_gym import ControlEnv, Problem
from tsa_gym.pdes.stencils import gaussian_actuators, laplacian

SIZE = 12
RNG = np.random.default_rng(0)
A, B, C, N, SKEW = (RNG.standard_normal(s) for s in [(12, 12), (12, 2), (3, 12), (12, 2), (12, 12)])
ROTATION = np.linalg.qr(RNG.standard_normal((SIZE, SIZE)))[0]
MASS = np.eye(SIZE) + 0.05 * SKEW
FEATURES = {
    "plain": {},
    "mass": {"E": sparse.csr_array(MASS)},
    "singular mass": {"E": np.diag(np.arange(SIZE) // 2)},
    "outputs": {"C": sparse.csr_array(C), "Q": [1, 2, 3]},
    "cross weight": {"N": N},
    "reference": {"reference": np.arange(SIZE) / 5},
    "moving outputs": {"C": C, "Q": 1, "reference": lambda t: np.sin([t, 2 * t, 3 * t])},
    "substeps": {"substeps": 3, "scheme": "rk4", "E": MASS},
    "terminal cost": {"terminal_cost": lambda y: np.cos(y).sum(axis=1)},
    "terminal gradient": {
        "terminal_cost": lambda y: np.cos(y).sum(axis=1),
        "terminal_gradient": lambda y: -np.sin(y),
    },
    "constraints": {
        "constraint": lambda y, t: y[:, :2] - t,
        "control_constraint": lambda y, u, t: y[:, 3] * u[:, 0],
        "terminal_constraint": lambda y: y[:, 4],
        "terminal_equality": lambda y: y[:, 5:8],
    },
    "no bounds": {"control_bounds": None},
}


def system(**changes):
    arguments = {
        "A": A,
        "B": B,
        "f": np.sin,
        "f_adjoint": lambda y, costates: np.cos(y) * costates,
        "Q": np.arange(SIZE),
        "R": 0.3,
        "Qf": 2.0,
        "initial_state": np.linspace(-1, 2, SIZE),
        "dt": 0.1,
        "horizon": 0.5,
        "discount": 0.4,
        "control_bounds": (-1, 1),
    }
    return Problem.semilinear(**arguments | changes)


def everything(problem, states, controls):
    after, paid = problem.advance(states, controls, 4)
    residuals = problem.step_residuals(states, controls, after, 4)
    return after, np.column_stack([paid, problem.final_cost(after), residuals])


@pytest.mark.parametrize("structured", [True, False])
@pytest.mark.parametrize("feature", FEATURES)
def test_a_complete_basis_changes_nothing(feature, structured):
    problem = system(**FEATURES[feature])
    if not structured:
        problem.A = None
    model = galerkin(problem, ROTATION)
    states, controls = np.hsplit(np.random.default_rng(1).standard_normal((4, SIZE + 2)), [SIZE])
    after, values = everything(problem, states, controls)
    found = everything(model, states @ ROTATION.T, controls)
    np.testing.assert_allclose(found[0] @ ROTATION, after, atol=1e-9)
    np.testing.assert_allclose(found[1], values, atol=1e-9)
    np.testing.assert_equal(model.control_bounds, problem.control_bounds)
    assert model.autonomous == problem.autonomous


@pytest.mark.parametrize("feature", FEATURES)
def test_a_partial_basis_charges_the_true_cost_and_has_true_gradients(feature):
    problem, basis = system(**FEATURES[feature]), ROTATION[:5]
    model = galerkin(problem, basis)
    z, u = np.hsplit(np.random.default_rng(1).standard_normal((4, 7)), [5])
    np.testing.assert_allclose(model.step_cost(z, u, 2), problem.step_cost(z @ basis, u, 2))
    np.testing.assert_allclose(model.final_cost(z), problem.final_cost(z @ basis))
    np.testing.assert_equal(model.working_bounds, problem.working_bounds)
    assert_adjoints_match_differences(model)


@pytest.mark.parametrize("f", [np.sin, lambda y: 1 + y * np.roll(y, 1, axis=1)])
def test_the_equations_residual_is_orthogonal_to_the_basis(f):
    basis, (z, u) = ROTATION[:5], np.hsplit(np.random.default_rng(1).standard_normal((40, 7)), [5])
    after = galerkin(system(E=MASS, f=f, f_adjoint=None), basis).next_states(z, u, 0) @ basis
    residuals = (after - z @ basis) @ MASS.T / 0.1 - after @ A.T - f(z @ basis) - u @ B.T
    np.testing.assert_allclose(residuals @ basis.T, 0, atol=1e-10)


def test_a_quadratic_term_is_never_evaluated_on_the_grid_again_and_gains_an_adjoint():
    calls = []
    problem = system(f=lambda y: calls.append(1) or y * y, f_adjoint=None)
    model = galerkin(problem, ROTATION[:5])
    calls.clear()
    assert_adjoints_match_differences(model)
    assert calls == []


@given(st.integers(1, 6), st.integers(-6, 6), st.integers(0, 100))
def test_a_quadratic_map_is_recovered_in_any_units(rank, power, seed):
    rng, unit = np.random.default_rng(seed), 10.0**power
    tensor, (z, costates) = (
        rng.normal(size=(rank + 1, rank + 1, rank)),
        rng.normal(size=(2, 70, rank)),
    )

    def function(states):
        padded = np.insert(states / unit, 0, 1, axis=1)
        return np.einsum("ki,kj,ijl->kl", padded, padded, tensor)

    fitted = as_quadratic_map(function, unit * z[0], unit)
    np.testing.assert_allclose(fitted(unit * z), function(unit * z), atol=1e-10)
    slopes = [(function(unit * (z + e)) - function(unit * (z - e))) / 2 for e in np.eye(rank)]
    expected = np.einsum("ikl,kl->ki", slopes, costates)
    np.testing.assert_allclose(unit * fitted.adjoint(unit * z, costates), expected, atol=1e-10)


def refuses_large_states(z):
    if np.abs(z).max() > 4:
        raise ValueError("Outside the table.")
    return z * z


@pytest.mark.parametrize(
    "function",
    [
        lambda z: z * z + 1e-6 * z**3,
        lambda z: z * np.abs(z),
        lambda z: np.minimum(z * z, 30),
        lambda z: z * z + np.exp(-1e4 * z * z),
        lambda z: np.exp(1e3 * z),
        np.sqrt,
        refuses_large_states,
    ],
)
def test_a_map_that_is_only_nearly_quadratic_is_not_replaced(function):
    assert as_quadratic_map(function, np.array([2.0, 1.5, 2.5]), 1.0) is None


def test_a_large_problem_with_every_feature_is_planned_to_its_optimum():
    points = 600
    x = np.arange(1, points + 1) / (points + 1)
    mass = sparse.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(points, points))
    problem = Problem.semilinear(
        E=2 * mass,
        A=0.05 * laplacian(points, x[0]),
        B=gaussian_actuators(x, 2),
        f=lambda y: y - y**3,
        f_adjoint=lambda y, costates: (1 - 3 * y * y) * costates,
        C=sparse.eye_array(points, format="csr")[100::200],
        N=1e-5 * gaussian_actuators(x, 2),
        reference=lambda t: [t, 0.5, -t],
        Q=1.0,
        R=0.02,
        terminal_cost=lambda y: y.mean(axis=1) ** 4,
        terminal_gradient=lambda y: 4 * y.mean(axis=1, keepdims=True) ** 3 / points + 0 * y,
        initial_state=np.sin(np.pi * x),
        dt=0.1,
        substeps=2,
        horizon=1.0,
        control_bounds=(-3, 3),
    )
    env = ControlEnv(problem)
    best = solve_open_loop(problem, starts=1).cost
    with pytest.raises(TreeTooLargeError):  # so the full problem cannot stand in
        TSAPlanner(env, reduce=False, memory_limit=4e6)
    planner = TSAPlanner(env, reduce=True, memory_limit=4e6)
    assert rollout(env, planner).cost == pytest.approx(best, rel=2e-3)
