"""The classic problems and twins of them, with default arguments: right, feasible and silent."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, special
from tree_problems import affine_states, closed_loop, integrator, least_squares_form, scaled_model

from planners import TSAPlanner, rollout
from planners.bench import classics
from planners.core.path import replay
from planners.polish.polish import polish
from tsa_gym import ControlEnv, Problem
from tsa_gym.pdes.bistable import bistable

pytestmark = pytest.mark.filterwarnings(
    "error::planners.PlanWarning", "error::planners.ConstraintWarning"
)


def restated(problem, **changes):
    """The same problem with nothing but its functions to go by."""
    names = "step running_cost terminal_cost constraint initial_state dt horizon autonomous"
    arguments = {name: getattr(problem, name) for name in names.split()}
    return Problem(**arguments | {"control_bounds": problem.control_bounds} | changes)


def riccati_optimum(problem):
    """Of a discrete-time problem whose bounds do not bind."""
    A, B = problem.A, problem.B
    Q, R, P = (np.diag(weight.diagonal()) for weight in (problem.Q, problem.R, problem.Qf))
    for _ in range(problem.n_steps):
        K = np.linalg.solve(problem.dt * R + B.T @ P @ B, B.T @ P @ A)
        P = problem.dt * (Q + K.T @ R @ K) + (A - B @ K).T @ P @ (A - B @ K)
    return problem.initial_state @ P @ problem.initial_state


def unstable(seed, size, inputs, growth, decades=0, steps=120, **changes):
    """A system that grows by e^growth, with each entry and input in units of its own."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(size, size))
    A *= np.exp(growth / steps) / np.abs(np.linalg.eigvals(A)).max()
    B, start = rng.normal(size=(size, inputs)), rng.normal(size=size)
    y, u = (10 ** (decades * rng.uniform(-1, 1, count)) for count in (size, inputs))
    arguments = {"control_bounds": (-1e4 * u, 1e4 * u), "Qf": 1 / y**2} | changes
    return Problem.linear_quadratic(
        A=y[:, None] * A / y, B=y[:, None] * B / u, Q=1 / y**2, R=1 / u**2, scheme="discrete",
        initial_state=y * start, dt=1, horizon=steps, **arguments,
    )  # fmt: skip


@pytest.mark.parametrize("name", classics.CLASSICS)
def test_a_classic_problem_reaches_its_known_cost(name):
    classic = classics.CLASSICS[name]
    episode = closed_loop(classic.build())
    assert episode.cost == pytest.approx(classic.cost, rel=5e-3 if name == "fuller" else 1e-4)
    assert episode.violation <= (1e-6 if name == "bryson_denham" else 0)


@settings(max_examples=20)
@given(st.integers(0, 1000), st.integers(1, 5), st.integers(1, 3), st.floats(0, 100))
def test_unstable_linear_systems_in_mixed_units_match_riccati(seed, size, inputs, growth):
    optimum = riccati_optimum(unstable(seed, size, inputs, growth))
    mixed = unstable(seed, size, inputs, growth, decades=5)
    episode = closed_loop(ControlEnv(mixed, normalize_actions=False))
    assert episode.cost == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize(("size", "inputs", "decades"), [(3, 1, 4), (30, 12, 0), (30, 12, 3)])
@pytest.mark.parametrize("opaque", [False, True])
def test_growth_of_e_to_the_100_is_held_without_matrices_too(size, inputs, decades, opaque):
    problem = unstable(1, size, inputs, 100, decades, steps=200)
    env = ControlEnv(
        restated(problem, autonomous=True) if opaque else problem, normalize_actions=False
    )
    optimum = riccati_optimum(unstable(1, size, inputs, 100, steps=200))
    assert closed_loop(env).cost == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("bound", [2.1, 2.5])
def test_an_unstable_system_that_saturates_matches_a_quadratic_program(bound):
    # The bound binds only at first, and the cost after 3 s is negligible. So a short horizon with
    # the long one's value at its end is exact, and is well enough conditioned for least squares.
    long, short = classics.upright(30.0, bound=bound), classics.upright(3.0, bound=bound)
    M, b = least_squares_form(short)
    free, forced = affine_states(short)
    F, G = (
        short.step(np.eye(2), np.zeros((2, 1)), 0).T,
        short.step(np.zeros((1, 2)), np.eye(1), 0).T,
    )
    root = linalg.cholesky(linalg.solve_discrete_are(F, G, 0.05 * np.eye(2), 0.005 * np.eye(1)))
    M, b = np.vstack([M, root @ forced[-1]]), np.append(b, -root @ free[-1])
    u = optimize.lsq_linear(M, b, (-bound, bound), method="bvls", tol=1e-15).x
    assert np.abs(u).max() == bound
    assert closed_loop(long).cost == pytest.approx(((M @ u - b) ** 2).sum(), rel=1e-4)


def test_a_nonlinear_pendulum_is_held_upright_for_any_horizon():
    def pendulum(horizon):
        return Problem.from_ode(
            f=lambda y, u, t: np.column_stack([y[:, 1], 20 * np.sin(y[:, 0]) + u[:, 0]]),
            running_cost=lambda y, u, t: (y**2).sum(axis=1) + 0.1 * u[:, 0] ** 2,
            initial_state=[0.6, 0], dt=0.05, horizon=horizon, control_bounds=(-15, 15),
            autonomous=True,
        )  # fmt: skip

    assert closed_loop(pendulum(20.0)).cost == pytest.approx(closed_loop(pendulum(4.0)).cost, 1e-5)


@pytest.mark.parametrize("bounds", [(0, 20), (0, 200)])
def test_loose_bounds_do_not_hide_the_tanks_better_basin(bounds):
    assert closed_loop(classics.luus_cstr(bounds)).cost < 0.13318


@pytest.mark.parametrize("twin", [{"squared": True}, {"dt": 0.15}])
def test_twins_of_the_trap_are_escaped(twin):
    episode = closed_loop(classics.bug_trap(**twin))
    assert episode.cost == pytest.approx(4.196, rel=5e-3)
    assert episode.violation == 0


def test_more_width_never_gives_a_worse_plan():
    env = ControlEnv(classics.bug_trap(dt=1.0))
    values = [TSAPlanner(env, width=width).value(env.reset()[0]) for width in (8, None, 100)]
    assert values[0] > 1.05 * values[1] >= 1.05 * values[2]


def test_an_ample_time_budget_changes_nothing():
    problem = classics.luus_cstr()
    assert closed_loop(problem, time_budget=1e4).cost == closed_loop(problem).cost


@pytest.mark.parametrize(("offset", "dt"), [(0.005, 0.01), (0.01, 0.02)])
def test_twins_of_fuller_match_dynamic_programming_on_their_lattice(offset, dt):
    problem = classics.fuller(offset, dt)
    states, spent = problem.initial_state[None], np.zeros(1)
    for n in range(problem.n_steps):
        controls = np.resize([0.0, 1.0], (2 * len(states), 1))
        states, costs = problem.advance(np.repeat(states, 2, axis=0), controls, n)
        spent = np.repeat(spent, 2) + costs
        order = np.argsort(spent)
        order = order[spent[order] < 2e-5]  # above both optima
        cells = np.round((states[order] - [offset, 0]) / [dt**2 / 2, dt]) @ [4096, 1]
        kept = order[np.unique(cells, return_index=True)[1]]
        states, spent = states[kept], spent[kept]
    assert closed_loop(problem).cost == pytest.approx(
        (spent + problem.final_cost(states)).min(), 5e-3
    )


@pytest.mark.parametrize(("seed", "inputs"), [(0, 1), (1, 2), (2, 2)])
def test_costs_with_many_kinks_match_linear_programming(seed, inputs):
    rng = np.random.default_rng(seed)
    F, G = np.eye(3) + 0.1 * rng.normal(size=(3, 3)), 0.2 * rng.normal(size=(inputs, 3))
    W, shift = rng.normal(size=(3, 3)), 0.3 * rng.normal(size=3)
    problem = integrator(
        step=lambda y, u, t: y @ F + u @ G,
        running_cost=lambda y, u, t: np.abs(y @ W - shift).sum(axis=1) + np.abs(u).sum(axis=1) / 5,
        initial_state=rng.normal(size=3), horizon=2.0, autonomous=True,
        control_bounds=(-np.ones(inputs), np.ones(inputs)),
    )  # fmt: skip
    free, forced = (array[:-1] for array in affine_states(problem))
    count = 20 * inputs
    rows = np.vstack([np.concatenate(W.T @ forced), np.eye(count) / 5])
    offsets, eye = np.append((free @ W - shift).ravel(), np.zeros(count)), np.eye(60 + count)
    program = optimize.linprog(
        np.append(np.zeros(count), np.full(len(eye), 0.1)),
        np.block([[rows, -eye], [-rows, -eye]]),
        np.append(-offsets, offsets),
        bounds=[(-1, 1)] * count + [(0, None)] * len(eye),
    )
    assert closed_loop(problem).cost == pytest.approx(program.fun, rel=2e-4)


def test_a_kink_is_the_limit_of_its_smoothed_twins():
    kinked = classics.soft_floor(floor=0.5, charge=3.0, points=30)

    def rounded(y, u, t):
        short = 0.5 - y[:, 15]
        hinge = 1e-3 * special.log_expit(-short / 1e-3)
        return kinked.running_cost(y, u, t) - 3 * np.maximum(short, 0) - 3 * hinge

    # The smoothed problem's plan is a plan for the kinked one too, and a nearly optimal one.
    smooth = ControlEnv(restated(kinked, running_cost=rounded))
    rival = rollout(ControlEnv(kinked), TSAPlanner(smooth)).cost
    assert 0.97 * rival < closed_loop(kinked).cost < rival


@pytest.mark.parametrize("bounds", [None, (-1e4, 1e4)])
def test_a_free_angle_steers_a_spacecraft_to_the_published_orbit(bounds):
    # Bryson and Ho's orbit raising; the greatest radius is 1.525.
    def f(y, u, t):
        radius, outward, around = y.T
        thrust = 0.1405 / (1 - 0.0749 * t)
        radial = around**2 / radius - 1 / radius**2 + thrust * np.sin(u[:, 0])
        return np.column_stack(
            [outward, radial, thrust * np.cos(u[:, 0]) - outward * around / radius]
        )

    episode = closed_loop(Problem.from_ode(
        f=f, terminal_cost=lambda y: -y[:, 0], initial_state=[1, 0, 1], dt=3.32 / 50, horizon=3.32,
        terminal_equality=lambda y: np.column_stack([y[:, 1], y[:, 2] - np.abs(y[:, 0]) ** -0.5]),
        control_bounds=bounds,
    ))  # fmt: skip
    assert episode.cost == pytest.approx(-1.525, abs=5e-4)
    assert episode.violation < (1e-6 if bounds is None else 1e-5)


def test_a_trap_of_steep_charges_is_escaped_like_one_of_walls():
    walls = classics.bug_trap(dt=0.5)

    def charged(y, u, t):
        return (u**2).sum(axis=1) + 2e4 * (np.maximum(walls.constraint(y, t), 0) ** 2).sum(axis=1)

    episode = closed_loop(restated(walls, running_cost=charged, constraint=None))
    assert episode.cost == pytest.approx(4.2, rel=0.02)


@pytest.mark.parametrize("unit", [1e-10, 1e7])
def test_a_long_chain_with_a_few_entries_in_other_units(unit):
    def chain(units):
        A = 0.5 * np.eye(80) + 0.5 * np.eye(80, k=-1)
        return Problem.linear_quadratic(
            A=units[:, None] * A / units, B=units * np.eye(80)[0], Q=1 / units**2, R=1,
            initial_state=units, scheme="discrete", dt=1, horizon=90, control_bounds=(-9, 9),
        )  # fmt: skip

    mixed = chain(np.where(np.arange(80) < 5, unit, 1.0))
    assert closed_loop(mixed).cost == pytest.approx(riccati_optimum(chain(np.ones(80))), rel=1e-5)


def test_a_dear_push_into_a_better_basin_is_found_on_a_large_state():
    # From rest, and from the cheapest path of the tree, the polish ends at 5.95. L-BFGS-B reaches
    # 5.292 from a start that flips the medium.
    assert closed_loop(bistable(control_weight=2, control_bounds=(-3, 3))).cost < 5.3


def test_a_bilinear_step_is_polished_without_its_pairs_of_differences():
    inner, rows = classics.schrodinger(points=10, level=1), []

    def step(y, u, t):
        rows.append(len(y))
        return inner.step(y, u, t)

    problem = restated(inner, step=step)
    guess = replay(
        problem, problem.initial_state, 0, 20 * np.sin(0.15 * np.arange(100))[None, :, None]
    )
    found = polish(scaled_model(problem), guess)
    assert found.smooth
    assert sum(rows) < 100 * found.iterations * 21**2 / 4  # the pairs alone would be twice that
