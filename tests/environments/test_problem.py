import copy
import pickle
import tracemalloc

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, sparse

from tsa_gym import Grid, Jacobians, Problem
from tsa_gym.registration import equation_function

TIMING = {"dt": 0.1, "horizon": 0.3, "control_bounds": (-1, 1)}


def plain(**changes):
    parts = {
        "step": lambda y, u, t: 0.9 * y + u,
        "running_cost": lambda y, u, t: (y**2).sum(axis=1),
        "initial_state": [1, 2],
    }
    return Problem(**parts | TIMING | changes)


def linear(**changes):
    parts = {"A": [[0, 1], [-2, -1]], "B": [0, 1], "Q": 1, "R": 1, "initial_state": [1, 0]}
    return Problem.linear_quadratic(**parts | TIMING | changes)


def from_ode(**changes):
    parts = {"f": lambda y, u, t: u - y, "running_cost": lambda y, u, t: y[:, 0]}
    return Problem.from_ode(**parts | {"initial_state": [1, 2]} | TIMING | changes)


def test_arguments_stay_readable():
    problem = plain(step=(step := lambda y, u, t: y), discount=0.5)
    assert (problem.step, problem.n_steps, problem.discount) == (step, 3, 0.5)
    assert problem.initial_state.dtype == np.float64
    assert not problem.autonomous and not problem.is_linear_quadratic
    assert problem.terminal_cost(np.ones((4, 2))).tolist() == [0] * 4
    assert linear().autonomous and linear().is_linear_quadratic
    assert not linear(constraint=lambda y, t: y[:, 0] - t).autonomous


@given(st.integers(1, 10**6), st.floats(1e-6, 1e3))
def test_any_whole_number_of_steps_is_accepted_despite_rounding(steps, dt):
    assert plain(dt=dt, horizon=float(f"{steps * dt:.12g}")).n_steps == steps


WRONG_ADJOINT = Jacobians(step=lambda y, u, t, p: p, running_cost=lambda y, u, t: (y, u))


@pytest.mark.parametrize(
    ("build", "changes", "message"),
    [
        (plain, {"dt": 0}, "dt must be positive"),
        (plain, {"dt": "0.1"}, "dt must be a finite number"),
        (plain, {"dt": 0.07}, "does not divide.*Use dt=0.075"),
        (plain, {"dt": 1}, "does not divide"),
        (plain, {"horizon": np.inf}, "horizon must be a finite"),
        (plain, {"discount": -1}, "discount must not be negative"),
        (plain, {"control_bounds": (1, -1)}, "reversed"),
        (plain, {"control_bounds": 1}, "must be a pair"),
        (plain, {"control_bounds": (0, np.nan)}, "control_bounds.*NaN"),
        (plain, {"control_bounds": ([0, 0], [1, 1, 1])}, "one entry per input"),
        (plain, {"control_bounds": (np.inf, np.inf)}, "no finite control"),
        (plain, {"control_set": [0, 1]}, "not both"),
        (plain, {"control_bounds": None, "control_set": []}, "control_set has shape"),
        (plain, {"initial_state": [1, np.nan]}, r"initial_state contains NaN.*\[1\]"),
        (plain, {"initial_state": np.eye(2)}, "initial_state must be a vector"),
        (plain, {"initial_state": [1j, 0]}, "complex"),
        (plain, {"step": None}, "step must be a function"),
        (plain, {"step": lambda y, u, t: y[0]}, "step returned shape.*batched"),
        (plain, {"step": lambda y, u, t: y.T, "initial_state": np.ones(5)}, "step returned shape"),
        (plain, {"step": lambda y, u, t: None}, "step must return real numbers"),
        (plain, {"step": lambda y, u, t: [y[:, 0], 1.0]}, "step returned rows of unequal"),
        (plain, {"step": lambda y, u, t: y * np.nan}, "step returned NaN"),
        (plain, {"running_cost": lambda y, u, t: u**2}, "running_cost returned shape"),
        (plain, {"running_cost": lambda y, u, t: y[:, 0] / 0}, "running_cost returned NaN"),
        (plain, {"terminal_cost": lambda y: y.sum()}, "terminal_cost returned shape"),
        (plain, {"constraint": lambda y, t: y.T}, "constraint returned shape"),
        (plain, {"target": lambda t: [0, 0, 0]}, "target returned has shape"),
        (plain, {"grid": Grid.interval(3)}, "grid has 3 unknowns"),
        (plain, {"jacobians": {}}, "must be a tsa_gym.Jacobians"),
        (plain, {"jacobians": WRONG_ADJOINT}, "jacobians.step must return a pair"),
        (linear, {"A": np.ones((2, 3))}, "A has shape.*square"),
        (linear, {"A": sparse.csr_array([[np.nan, 0], [0, 1]])}, "A contains NaN"),
        (linear, {"B": np.ones((3, 2))}, "B has shape"),
        (linear, {"Q": np.eye(3)}, "Q has shape"),
        (linear, {"R": [1, 2]}, "R has shape"),
        (linear, {"initial_state": [1, 2, 3]}, r"must have shape \(2,\)"),
        (linear, {"scheme": "rk4"}, "Choose one of: euler"),
        (linear, {"A": 10 * np.eye(2)}, "singular at this dt"),
        (from_ode, {"scheme": "exact"}, "Unknown scheme"),
        (from_ode, {"f": 3}, "f must be a function"),
        (from_ode, {"f": lambda y, u, t: u}, "f returned shape"),
    ],
)
def test_a_mistake_is_named_where_the_problem_is_made(build, changes, message):
    with pytest.raises(ValueError, match=message):
        build(**changes)


WIDE = {"A": sparse.eye_array(20_000), "initial_state": np.ones(20_000)}


@pytest.mark.parametrize(
    ("build", "changes"),
    [
        (plain, {"dt": 1e-9}),
        (plain, {"control_bounds": (np.zeros(257), 1)}),
        (equation_function("heat"), {"grid_points": 10**10}),
        (equation_function("heat"), {"grid_points": 5000, "scheme": "exact"}),
        (equation_function("wave"), {"grid_points": 600_000}),
        (equation_function("allen_cahn_2d"), {"grid_points": 2500}),
        (equation_function("allen_cahn_2d"), {"actuators": 10**9}),
        (equation_function("burgers"), {"actuators": 10**9}),
        (linear, {"A": sparse.coo_array((10**9, 10**9))}),
        (linear, WIDE | {"B": WIDE["A"]}),
        (from_ode, {"initial_state": np.ones(50_000), "scheme": "implicit_euler"}),
    ],
)
def test_limits_are_refused_before_the_allocation(build, changes):
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"limit|at most"):
        build(**changes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6


@pytest.mark.parametrize("state_space", [control.ss, signal.StateSpace])
def test_state_space_objects_give_their_own_zero_order_hold(state_space):
    matrices = [[0, 1], [-2, -1]], [[0], [1]], [[1, 0]], [[0]]
    system = state_space(*matrices)
    held = system.sample(0.1) if state_space is control.ss else system.to_discrete(0.1)
    y, u = np.array([[1.0, -2.0]]), np.array([[0.5]])
    for source, scheme in ((system, "exact"), (held, "discrete")):
        problem = linear(A=source.A, B=source.B, Q=source.C.T @ source.C, scheme=scheme)
        np.testing.assert_allclose(problem.next_states(y, u, 0), y @ held.A.T + u @ held.B.T)


@pytest.mark.parametrize(
    "changes",
    [
        {"B": [[0], [1]], "Q": [1, 1], "R": [[1]], "initial_state": [[1], [0]]},
        {"B": [[0, 1]], "Q": [[1, 3], [-3, 1]]},
        {"A": sparse.coo_matrix([[0, 1], [-2, -1]]), "B": sparse.csc_matrix([[0], [1]])},
        {"Q": sparse.eye_array(2, dtype=int), "R": sparse.csr_matrix([[1]]), "Qf": None},
    ],
)
def test_every_spelling_of_a_linear_system_is_the_same_problem(changes):
    after, paid = linear(**changes).advance(np.array([[1, -2]]), np.array([[3]]), 0)
    np.testing.assert_allclose(after[0], np.linalg.solve([[1, -0.1], [0.2, 1.1]], [1, -1.7]))
    assert paid[0] == pytest.approx(0.1 * (5 + 9))


def test_changing_an_argument_afterwards_changes_nothing():
    A, start = np.array([[0.0, 1.0], [-2.0, -1.0]]), np.array([1.0, 0.0])
    problem = linear(A=A, initial_state=start, scheme="discrete")
    A[:], start[:] = 7, 7
    assert problem.next_states(problem.initial_state[None], np.zeros((1, 1)), 0).tolist() == [
        [0, -2]
    ]


@pytest.mark.parametrize("scheme", ["euler", "heun", "rk4", "implicit_euler"])
def test_functions_that_change_their_input_or_reuse_their_output_corrupt_nothing(scheme):
    buffers = {}

    def careless(function):
        def wrapped(*arguments):
            result = function(*arguments)
            buffer = buffers.setdefault(result.shape, np.empty(result.shape))
            buffer[:] = result
            for argument in arguments[:2]:
                if isinstance(argument, np.ndarray):
                    argument[:] = 99
            return buffer

        return wrapped

    functions = {
        "f": lambda y, u, t: u - y**3,
        "running_cost": lambda y, u, t: y[:, 0] * u[:, 0],
        "terminal_cost": lambda y: y[:, 1] ** 2,
        "constraint": lambda y, t: y - 5,
    }
    results = []
    for parts in (functions, {name: careless(f) for name, f in functions.items()}):
        problem = from_ode(scheme=scheme, **parts)
        y, u = np.array([[1.0, 2.0], [0.5, 0.0]]), np.array([[1.0], [-1.0]])
        values = *problem.advance(y, u, 0), problem.final_cost(y), problem.constraint_values(y, 0)
        results.append(
            np.concatenate([np.ravel(v) for v in (*values, y, u, problem.initial_state)])
        )
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("name", ["heat", "advection", "burgers", "wave"])
def test_a_row_that_blows_up_leaves_the_rest_of_its_batch_alone(name):
    problem = equation_function(name)(grid_points=200)
    states, controls = np.tile(problem.initial_state, (5, 1)), problem.sample_controls()
    clean = problem.next_states(states, controls, 0)
    states[1, -1], states[3, 0] = np.nan, np.inf
    with np.errstate(all="ignore"):
        after = problem.next_states(states, controls, 0)
    np.testing.assert_allclose(after[::2], clean[::2], rtol=1e-12)
    assert not np.isfinite(after[1::2]).all(axis=1).any()


def test_closures_pickle_even_when_they_refer_to_their_own_problem():
    made = []
    made.append(plain(step=lambda y, u, t: y + (made[0].dt if made else 0)))
    for twin in (pickle.loads(pickle.dumps(made[0])), copy.deepcopy(made[0]), copy.copy(made[0])):
        assert twin.next_states(np.zeros((1, 2)), np.zeros((1, 1)), 0).tolist() == [[0.1, 0.1]]


def test_a_grid_checks_its_modes():
    with pytest.raises(ValueError, match=r"modes has shape.*\(k, 6\)"):
        Grid(([1, 2, 3],), 1.0, np.ones((2, 3)), fields=("a", "b"))
