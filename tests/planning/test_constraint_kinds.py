"""Terminal and control constraints, and unbounded controls, against closed forms and SLSQP."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from tree_problems import closed_loop, integrator, random_nonlinear

from planners import InfeasibleError, PlanWarning, TSAPlanner, rollout, solve
from tsa_gym import ControlEnv, Problem

pytestmark = pytest.mark.filterwarnings(
    "error::planners.PlanWarning", "error::planners.ConstraintWarning"
)
CART = {
    "A": [[1, 0.1], [0, 1]], "B": [0.005, 0.1], "Q": 1, "R": 1, "scheme": "discrete",
    "initial_state": [1, 0], "dt": 0.1, "horizon": 3, "control_bounds": (-1, 1),
}  # fmt: skip


def outcome(problem, controls):
    """The cost of one sequence, its inequalities and its equalities, from the definitions."""
    state, cost, limits = problem.initial_state[None], 0.0, [[-1.0]]
    for n, control in enumerate(np.reshape(controls, (problem.n_steps, 1, -1))):
        t = n * problem.dt
        cost += (
            np.exp(-problem.discount * t) * problem.dt * problem.running_cost(state, control, t)[0]
        )
        if problem.control_constraint:
            limits.append(np.ravel(problem.control_constraint(state, control, t)))
        state = problem.step(state, control, t)
    if problem.terminal_constraint:
        limits.append(np.ravel(problem.terminal_constraint(state)))
    misses = np.ravel(problem.terminal_equality(state)) if problem.terminal_equality else []
    cost += np.exp(-problem.discount * problem.horizon) * problem.terminal_cost(state)[0]
    return cost, np.concatenate(limits), misses


def slsqp(problem, start):
    kinds = [{"type": "ineq", "fun": lambda u: -outcome(problem, u)[1]}]
    if problem.terminal_equality:
        kinds.append({"type": "eq", "fun": lambda u: outcome(problem, u)[2]})
    bounds = np.tile(np.transpose(problem.control_bounds), (problem.n_steps, 1))
    found = optimize.minimize(
        lambda u: outcome(problem, u)[0], start.ravel(), bounds=bounds, constraints=kinds,
        method="SLSQP", tol=1e-11,
    )  # fmt: skip
    assert found.success
    return found.fun


@pytest.mark.parametrize(
    ("statement", "optimum"),
    [
        ({"terminal_equality": lambda y: y}, 1.934370),
        ({"terminal_constraint": lambda y: np.hstack([y, -y])}, 1.934370),
        ({"constraint": lambda y, t: np.hstack([y, -y]) - (0 if t > 2.95 else 9)}, 1.934370),
        ({"terminal_constraint": lambda y: (y**2).sum(axis=1) - 1e-4}, 1.919542),
        ({"constraint": lambda y, t: (y**2).sum(axis=1) - (1e-4 if t > 2.95 else 1e6)}, 1.919542),
    ],
)
def test_every_way_to_state_an_end_is_met(statement, optimum):
    episode = closed_loop(Problem.linear_quadratic(**CART, **statement))
    assert episode.cost == pytest.approx(optimum, rel=1e-5)
    assert episode.violation < 1e-6


@pytest.mark.parametrize("distance", [1e-4, 1.0, 1e5])
def test_unbounded_controls_move_a_mass_with_least_energy(distance):
    problem = Problem.from_ode(
        f=lambda y, u, t: np.hstack([y[:, 1:], u]), running_cost=lambda y, u, t: u[:, 0] ** 2,
        terminal_equality=lambda y: y - [distance, 0], initial_state=[0, 0], dt=0.02, horizon=1,
        autonomous=True,
    )  # fmt: skip
    episode = closed_loop(problem)
    assert episode.cost == pytest.approx(12 * distance**2 / (1 - 0.02**2), rel=1e-5)
    assert episode.violation < 1e-6 * distance


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_all_kinds_at_once_on_nonlinear_problems_match_slsqp(seed):
    free = random_nonlinear(seed, 2, steps=6)
    state = free.initial_state[None]
    for n in range(6):  # where half-size controls end, so that the problem is feasible
        state = free.step(state, np.array([[0.4, -0.3]]), n * free.dt)
    problem = random_nonlinear(
        seed, 2, steps=6,
        control_constraint=lambda y, u, t: (u**2).sum(axis=1) - 0.6 - 0.2 * np.sin(y[:, 0] + t),
        terminal_equality=lambda y: np.sinh(y[:, 0] - state[0, 0]),
        terminal_constraint=lambda y: y[:, 1] - state[0, 1] - 0.05,
    )  # fmt: skip
    episode = closed_loop(problem)
    assert episode.violation < 1e-5
    assert episode.cost == pytest.approx(slsqp(problem, episode.controls), rel=1e-4)
    assert episode.cost < 1.001 * slsqp(problem, np.tile([0.4, -0.3], 6))


def test_an_end_that_cannot_be_reached_is_refused():
    with pytest.raises(InfeasibleError, match="step 10"):
        closed_loop(integrator(terminal_equality=lambda y: y - 5))


def test_a_lookahead_meets_the_end_once_it_sees_it():
    episode = closed_loop(
        integrator(terminal_equality=lambda y: y - 0.3, horizon=3.0), lookahead=12
    )
    assert episode.states[-1, 0] == pytest.approx(0.3, abs=1e-6)
    assert abs(episode.states[12, 0]) < 0.1


def on_a_set(**statement):
    problem = integrator(
        control_bounds=None, control_set=[[-2], [-1], [1]], horizon=0.7, **statement
    )
    outcomes = (outcome(problem, u) for u in itertools.product([-2.0, -1.0, 1.0], repeat=7))
    return problem, min(c for c, limits, e in outcomes if max(limits) <= 0 and np.allclose(e, 0))


def test_a_finite_set_meets_an_equality_up_to_rounding():
    problem, optimum = on_a_set(terminal_equality=lambda y: y - 0.7)
    episode = closed_loop(problem)
    assert episode.cost == pytest.approx(optimum)
    assert episode.violation < 1e-12


@pytest.mark.parametrize("autonomous", [False, True])
def test_finite_sets_and_solve_honour_the_inequalities(autonomous):
    problem, optimum = on_a_set(
        control_constraint=lambda y, u, t: -u - 2.3 * y,
        terminal_constraint=lambda y: 0.55 - y,
        autonomous=autonomous,
    )
    assert optimum > 1.05 * on_a_set()[1]
    assert closed_loop(problem).cost == pytest.approx(optimum)
    assert solve(problem, tolerance=1e-9).value == pytest.approx(optimum)


def test_solve_says_that_it_ignores_an_equality():
    with pytest.warns(PlanWarning, match="ignores terminal_equality"):
        value = solve(integrator(terminal_equality=lambda y: y - 0.123)).value
    assert value == solve(integrator()).value


def test_one_sided_bounds_bind_on_their_side_only():
    free, one_sided = (
        closed_loop(ControlEnv(integrator(control_bounds=b))) for b in (None, (-1, np.inf))
    )
    assert free.controls.min() < -2.5
    assert one_sided.cost == pytest.approx(closed_loop(integrator(control_bounds=(-1, 50))).cost)


def test_an_equality_that_is_very_dear_to_meet_is_met_by_the_polish():
    problem = Problem.linear_quadratic(
        A=np.diag([-1, -1.01]), B=np.ones(2), Q=1, R=1e-3, initial_state=[1.0, 1.0], dt=0.1,
        horizon=2, control_bounds=(-1e4, 1e4), terminal_equality=lambda y: y - [0.5, 0],
    )  # fmt: skip
    env = ControlEnv(problem)
    planner = TSAPlanner(env)
    assert rollout(env, planner).states[-1] == pytest.approx([0.5, 0], abs=1e-4)
    assert planner.stats.nodes < 2000  # no wider tree had to look for a feasible path


def test_two_opposite_inequalities_are_met_with_no_margin():
    problem = Problem(
        step=lambda y, u, t: y + 0.1 * u, initial_state=[1.0, 1.0], dt=0.1, horizon=2,
        running_cost=lambda y, u, t: ((y - [1, -2]) ** 2 + 0.1 * u**2).sum(axis=1),
        constraint=lambda y, t: y - y[:, ::-1], control_bounds=([-3, -3], [3, 3]), autonomous=True,
    )  # fmt: skip
    assert closed_loop(problem).violation < 1e-7


def test_the_feedback_holds_an_unstable_system_to_its_terminal_equality():
    problem = Problem.from_ode(
        f=lambda y, u, t: np.column_stack([y[:, 1], 9 * np.sin(y[:, 0]) + u[:, 0]]),
        running_cost=lambda y, u, t: u[:, 0] ** 2, terminal_equality=lambda y: y,
        initial_state=[0.2, 0.0], dt=0.1, horizon=3, control_bounds=(-8, 8), autonomous=True,
    )  # fmt: skip
    env = ControlEnv(problem)
    planner = TSAPlanner(env)
    assert rollout(env, planner).violation < 1e-7
    assert planner.stats.plans == 1
