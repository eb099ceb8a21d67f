"""Mass matrices, outputs, cross weights and references, against formulas written out here."""

import pickle
import tracemalloc
import warnings
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.integrate import solve_ivp

from planners.core.linear import LinearModel
from tsa_gym import Problem
from tsa_gym.schemes.linear import LINEAR_SCHEMES
from tsa_gym.schemes.semilinear import SEMILINEAR_SCHEMES

RNG = np.random.default_rng(0)
A, B, N = RNG.normal(size=(3, 3)), RNG.normal(size=(3, 2)), RNG.normal(size=(3, 2))
E, C, Q = np.eye(3) + 0.3 * RNG.normal(size=(3, 3)), RNG.normal(size=(2, 3)), np.eye(2) + 0.5
Y, U, COSTATES = RNG.normal(size=(4, 3)), RNG.normal(size=(4, 2)), RNG.normal(size=(4, 3))
TIMES = {"dt": 0.1, "horizon": 0.5}
CUBIC = {"f": lambda y: -(y**3), "f_adjoint": lambda y, p: -3 * y**2 * p}


def ramp(t):
    return np.array([1 + 2 * t, -3 * t])


FULL = {"A": A, "B": B, "E": E, "C": C, "N": N, "Q": Q, "R": 0.3, "Qf": [2, 3], "reference": ramp}
FULL |= TIMES | {"initial_state": Y[0], "discount": 0.7}
BUILDERS = [(Problem.linear_quadratic, {"scheme": scheme}) for scheme in LINEAR_SCHEMES]
BUILDERS += [(Problem.semilinear, CUBIC | {"scheme": scheme}) for scheme in SEMILINEAR_SCHEMES]
every_scheme = pytest.mark.parametrize(
    ("build", "parts"), BUILDERS, ids=[f"{b.__name__}-{p['scheme']}" for b, p in BUILDERS]
)


def rate(y, u, t):
    error = C @ y - ramp(t)
    return error @ Q @ error + 0.3 * u @ u + 2 * y @ N @ u


def chain(size, ends=-2.0):
    diagonal = np.r_[ends, np.full(size - 2, -2.0), ends]
    return sparse.diags_array([np.ones(size - 1), diagonal, np.ones(size - 1)], offsets=[-1, 0, 1])


def plain(A, **changes):
    ones = np.ones(A.shape[0])
    parts = {"A": A, "B": ones, "Q": 1, "R": 1, "initial_state": ones} | TIMES
    return Problem.linear_quadratic(**parts | changes)


@every_scheme
def test_a_mass_matrix_is_the_same_as_dividing_by_it(build, parts):
    divided = {"E": None, "A": np.linalg.solve(E, A), "B": np.linalg.solve(E, B)}
    if "f" in parts:
        divided |= {"f": lambda y: np.linalg.solve(E, -(y.T**3)).T, "f_adjoint": None}
    ours, theirs = build(**FULL | parts), build(**FULL | parts | divided)
    for got, wanted in zip(ours.advance(Y, U, 2), theirs.advance(Y, U, 2), strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-11)


@every_scheme
def test_the_gradients_are_those_of_the_step_and_the_costs(build, parts):
    problem = pickle.loads(pickle.dumps(build(**FULL | parts)))

    def total(h):
        after, paid = problem.advance(Y + h * Y[::-1], U + h * U[::-1], 2)
        return paid + (after * COSTATES).sum(axis=1) + problem.final_cost(Y + h * Y[::-1])

    dy, du = problem.pull_back(Y, U, 2, COSTATES)
    slope = ((dy + problem.final_gradient(Y)) * Y[::-1]).sum(axis=1) + (du * U[::-1]).sum(axis=1)
    np.testing.assert_allclose(slope, (total(1e-6) - total(-1e-6)) / 2e-6, rtol=1e-7)


def test_the_costs_are_the_stated_ones():
    problem = Problem.linear_quadratic(**FULL)
    assert problem.step_cost(Y, U, 2)[1] == pytest.approx(0.1 * rate(Y[1], U[1], 0.2))
    np.testing.assert_allclose(problem.final_cost(Y), (Y @ C.T - ramp(0.5)) ** 2 @ [2, 3])
    assert problem.is_linear_quadratic and not problem.autonomous


def test_the_exact_scheme_integrates_a_moving_reference():
    def slope(t, z):
        flow = np.linalg.solve(E, A @ z[:3] + B @ U[0])
        return np.append(flow, np.exp(-0.7 * (t - 0.2)) * rate(z[:3], U[0], t))

    true = solve_ivp(slope, (0.2, 0.3), np.append(Y[0], 0), rtol=1e-13, atol=1e-13).y[:, -1]
    after, paid = Problem.linear_quadratic(**FULL, scheme="exact").advance(Y, U, 2)
    np.testing.assert_allclose(np.append(after[0], paid[0]), true, rtol=1e-11)


@pytest.mark.parametrize("scheme", ["implicit_euler", "crank_nicolson", "exact"])
@pytest.mark.parametrize("reference", [ramp, [1, -2], None])
def test_a_linear_model_has_its_problems_costs(scheme, reference):
    problem = Problem.linear_quadratic(**FULL | {"scheme": scheme, "reference": reference})
    basis = np.linalg.qr(A)[0]
    model, z = LinearModel(problem, basis), Y @ basis.T
    for n in (0, 4):
        np.testing.assert_allclose(model.advance(z, U, n)[1], problem.step_cost(Y, U, n))
        np.testing.assert_allclose(model.pair_costs(z, U, n).diagonal(), problem.step_cost(Y, U, n))
        dz, du = model.pull_back(z, U, n, COSTATES @ basis.T)
        wanted = np.hstack(problem.pull_back(Y, U, n, COSTATES))
        np.testing.assert_allclose(np.hstack([dz @ basis, du]), wanted)
    np.testing.assert_allclose(model.final_cost(z), problem.final_cost(Y))
    np.testing.assert_allclose(model.final_gradient(z) @ basis, problem.final_gradient(Y))
    untracked = Problem.linear_quadratic(**FULL | {"scheme": scheme, "reference": None})
    np.testing.assert_array_equal(model.weights, LinearModel(untracked, basis).weights)


def test_a_reference_may_be_a_number_a_vector_or_a_table():
    def cost(reference):
        problem = Problem.linear_quadratic(**FULL | {"reference": reference})
        return [*problem.step_cost(Y, U, 3), *problem.final_cost(Y)]

    assert cost(2) == cost([[2], [2]]) == cost(lambda t: 2)
    assert cost([ramp(0.1 * n) for n in range(6)]) == pytest.approx(cost(ramp))
    assert plain(A, reference=[1, 2, 3]).target(0.3).tolist() == [1, 2, 3]
    assert plain(A, reference=[1, 2, 3]).autonomous


@every_scheme
@settings(max_examples=6, deadline=None)
@given(st.integers(0, 1000))
def test_units_change_nothing(build, parts, seed):
    rng = np.random.default_rng(seed)
    units, rows, inputs = (10 ** rng.uniform(-12, 12, size) for size in (3, 3, 2))
    mass = E if seed % 2 else None
    rows = rows if seed % 2 else units
    changes = {
        "A": rows[:, None] * A / units,
        "B": rows[:, None] * B / inputs,
        "E": None if mass is None else rows[:, None] * mass / units,
        "C": C / units,
        "N": N / units[:, None] / inputs,
        "R": 0.3 / inputs**2,
        "initial_state": Y[0] * units,
        "control_bounds": (-inputs, inputs),
    }
    if "f" in parts:
        changes |= {"f": lambda y: -rows * (y / units) ** 3, "f_adjoint": None}
    after, paid = build(**FULL | parts | changes).advance(Y * units, U * inputs, 1)
    wanted = build(**FULL | parts | {"E": mass}).advance(Y, U, 1)
    np.testing.assert_allclose(after / units, wanted[0], rtol=1e-9)
    np.testing.assert_allclose(paid, wanted[1], rtol=1e-9)


@pytest.mark.parametrize("size", [12, 300])
@pytest.mark.parametrize("kind", ["cascade", "waves", "definite", "indefinite"])
def test_long_chains_in_mixed_units_are_solved_accurately(size, kind):
    rng = np.random.default_rng(1)
    units = 10 ** rng.uniform(-9, 9, size)
    up = sparse.eye_array(size, k=1)
    A = {
        "cascade": 5 * up,
        "waves": 300 * (up - up.T),
        "definite": 50 * chain(size),
        "indefinite": -5 * chain(size) + 1e-9 * sparse.eye_array(size),  # a diagonal near zero
    }[kind]
    left = sparse.diags_array(1 / units if "definite" in kind else units)
    right = sparse.diags_array(1 / units)
    problem = plain(left @ A @ right, E=left @ right, B=np.zeros(size))
    y, implicit = rng.normal(size=(1, size)), np.eye(size) - 0.1 * A.toarray()
    if kind == "indefinite":
        assert np.linalg.cond(implicit) < 1e4
    after = problem.next_states(y * units, np.zeros((1, 1)), 0) / units
    np.testing.assert_allclose(after[0], np.linalg.solve(implicit, y[0]), rtol=1e-8)
    pulled = problem.pull_back(0 * y, np.zeros((1, 1)), 0, y / units)[0] * units
    np.testing.assert_allclose(pulled[0], np.linalg.solve(implicit.T, y[0]), rtol=1e-8)


@pytest.mark.parametrize("size", [5, 400])
def test_a_matrix_that_is_singular_but_for_rounding_is_refused_in_any_units(size):
    units = sparse.diags_array(10 ** np.random.default_rng(0).uniform(-6, 6, size))
    floating = units @ chain(size, ends=-1.0) @ units / 3
    with pytest.raises(ValueError, match=r"E is singular too.*floats freely"):
        plain(floating, E=-floating / 7)
    for scheme in ("euler", "exact", "discrete"):
        with pytest.raises(ValueError, match=f"E is singular, so the scheme '{scheme}'.*implicit_"):
            plain(-sparse.eye_array(size), E=floating, scheme=scheme)
    with pytest.raises(ValueError, match=r"singular at this dt\. Change dt"):
        plain(sparse.eye_array(size) * (1 + 2e-16) / 0.1)


def test_a_singular_mass_matrix_gives_an_algebraic_equation():
    parts = {"A": np.array([[-1.0, 1], [1, -2]]), "E": [1, 0], "B": [0, 1]}
    after = plain(**parts).next_states(np.array([[3.0, 99]]), np.array([[1.0]]), 0)[0]
    first = (3 + 0.1 / 2) / (1 + 0.1 / 2)  # y₂ = (y₁ + u)/2, so ẏ₁ = (u − y₁)/2
    np.testing.assert_allclose(after, [first, (first + 1) / 2])
    with pytest.warns(UserWarning, match="algebraic unknowns swing"):
        plain(**parts, scheme="crank_nicolson")
    with warnings.catch_warnings(action="error"):
        plain(**parts | {"E": [1, 1e-20]}, scheme="crank_nicolson")
    with pytest.raises(ValueError, match="Use the scheme 'semi_implicit'"):
        Problem.semilinear(**FULL | CUBIC | {"E": [1, 1, 0], "scheme": "rk4"})


@pytest.mark.parametrize("scheme", ["implicit_euler", "crank_nicolson", "euler", "discrete"])
def test_nothing_dense_is_formed_from_a_sparse_model(scheme):
    size = 20_000
    mass = sparse.eye_array(size) + chain(size) / 6
    tracemalloc.start()
    problem = plain(chain(size), E=mass, C=np.ones((2, size)), reference=1, scheme=scheme)
    y = problem.initial_state[None]
    assert np.isfinite(problem.pull_back(y, np.ones((1, 1)), 0, y)[0]).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6  # a dense matrix would take 3.2e9


def test_a_second_order_model_swings_as_it_should():
    parts = {"M": 2, "K": [[8]], "B": 1, "Q": 1, "R": 1, "scheme": "exact"} | TIMES
    problem = Problem.second_order(**parts, C=3, initial_state=1)
    after = problem.next_states(problem.initial_state[None], np.array([[4.0]]), 0)[0]
    np.testing.assert_allclose(after, [0.5 + 0.5 * np.cos(0.2), -np.sin(0.2)])
    assert problem.C.toarray().tolist() == [[3, 0]]
    damped = Problem.second_order(**parts, D=8, C=[0, 1], initial_state=[1, -2])
    after = damped.next_states(damped.initial_state[None], np.zeros((1, 1)), 0)[0]
    np.testing.assert_allclose(after, np.exp(-0.2) * np.array([1, -2]))  # critically damped
    assert damped.C.toarray().tolist() == [[0, 1]]


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails for buf")])
def test_running_out_of_memory_is_not_called_singular(error):
    factorise = mock.patch("tsa_gym.matrices.splu", side_effect=error)
    with factorise, pytest.raises(MemoryError, match=r"factorising .* 200 unknowns"):
        plain(chain(200))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"E": np.eye(2)}, "E has shape"),
        ({"E": np.nan * E}, "E contains NaN"),
        ({"C": C.T}, r"C has shape \(3, 2\); it must be \(p, 3\)"),
        ({"Q": np.eye(3)}, "Q has shape.*weigh the outputs"),
        ({"N": N[:, :1]}, r"N has shape \(3, 1\); it must be \(3, 2\)"),
        ({"reference": [1, 2, 3]}, r"reference has shape.*\(6, 2\)"),
        ({"reference": lambda t: [1, 2, 3]}, "reference returned has shape"),
        ({"reference": lambda t: np.nan}, "reference returned contains NaN"),
        ({"autonomous": True}, "not autonomous"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        Problem.linear_quadratic(**FULL | changes)
