"""Costs as the environment charges them, with default arguments, against independent optima."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from tree_problems import (
    affine_states,
    brute_force,
    closed_loop,
    costs_of,
    integrator,
    linear_optimum,
    plain_allen_cahn,
    random_linear,
    random_nonlinear,
)

from planners import MPCPlanner, PlanWarning, TreeTooLargeError, TSAPlanner, rollout
from tsa_gym import ControlEnv, Problem
from tsa_gym.pdes.heat import heat

RICCATI_VALUE = 0.008840258


def make(name, **keywords):
    return gym.make(f"tsa_gym/{name}-v0", **keywords)


def mean_cost(env, planner, episodes):
    return np.mean([rollout(env, planner, seed=seed).cost for seed in range(episodes)])


@pytest.mark.parametrize(
    ("dt", "optimum"),
    [(0.1, 0.011289925), (0.05, 0.010042927), (0.025, 0.009435691), (0.0125, 0.009136452)],
)
def test_heat(dt, optimum):
    assert closed_loop(make("Heat", dt=dt)).cost == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("diffusivity", [0.01, 1.0])
@pytest.mark.parametrize("bounds", [(-1, 0), (-0.5, -0.3), (-1e6, 1e6)])
@pytest.mark.parametrize("shape", [lambda x: 0.3 * (x < 0.4), lambda x: np.sin(7 * x) * x])
def test_heat_with_other_coefficients_shapes_and_bounds(diffusivity, bounds, shape):
    base = heat(diffusivity=diffusivity)
    problem = Problem.linear_quadratic(
        A=base.A, B=base.B, Q=base.Q, R=base.R, Qf=base.Qf, dt=0.05, horizon=1,
        initial_state=shape(base.grid.x), control_bounds=bounds,
    )  # fmt: skip
    assert closed_loop(problem).cost == pytest.approx(linear_optimum(problem), rel=1e-5)


@pytest.mark.parametrize(("feedback", "excess"), [("rbf", 5e-4), ("nearest", 1.5e-2)])
@pytest.mark.parametrize("bounds", [(-1, 0), (-0.6, -0.3)])
def test_disturbed_heat_is_close_to_exact_mpc(feedback, excess, bounds):
    env = make("Heat", process_noise=0.05, control_bounds=bounds)
    exact = mean_cost(env, MPCPlanner(env), 20)
    assert mean_cost(env, TSAPlanner(env, feedback), 20) == pytest.approx(exact, rel=excess)


@pytest.mark.parametrize(
    ("name", "noise"), [("AllenCahn", 0.05), ("ReactionDiffusion", 0.05), ("VanDerPol", 0.03)]
)
def test_disturbed_unstable_problems_are_close_to_mpc(name, noise):
    env = make(name, process_noise=noise, horizon=1.5)
    assert mean_cost(env, TSAPlanner(env), 1) < 1.002 * mean_cost(env, MPCPlanner(env), 1)


def test_feedback_allows_for_bounds_that_would_cease_to_bind():
    env = make("Advection", dt=0.05, grid_points=100, sensor_noise=0.1)
    assert mean_cost(env, TSAPlanner(env), 2) < 1.005 * mean_cost(env, MPCPlanner(env), 2)


def test_on_off_heat_finds_the_best_of_all_sequences():
    assert closed_loop(make("Heat", action_levels=2)).cost == pytest.approx(0.011333973, abs=1e-9)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_a_control_set_is_optimised_without_leaving_it(seed):
    allowed = np.array([[-1.0, 0.5], [0.0, 0.0], [0.7, -1.0]])
    inner = random_nonlinear(seed, 2, steps=9)

    def step(y, u, t):
        assert (u[:, None] == allowed).all(axis=2).any(axis=1).all()
        return inner.step(y, u, t)

    problem = random_nonlinear(
        seed, 2, steps=9, step=step, control_bounds=None, control_set=allowed
    )
    assert closed_loop(problem).cost == pytest.approx(brute_force(problem, allowed), rel=1e-4)


def test_eight_on_off_inputs_beat_rounding():
    env = ControlEnv(random_linear(0, 20, 8, 0.3), action_levels=2)
    rounded = min(rollout(env, MPCPlanner(env, rounding=r)).cost for r in ("nearest", "sum_up"))
    assert closed_loop(env).cost < rounded


def test_advection():
    assert closed_loop(make("Advection")).cost == pytest.approx(0.0541917, rel=1e-5)


@functools.cache
def plain_episode(actuators):
    return closed_loop(plain_allen_cahn(actuators))


@pytest.mark.parametrize(("actuators", "optimum"), [(1, 0.631640), (4, 0.257336)])
def test_allen_cahn_in_plain_numpy(actuators, optimum):
    assert plain_episode(actuators).cost == pytest.approx(optimum, rel=1e-5)


def test_eight_actuators_without_derivatives():
    env = make("AllenCahn", actuators=8)
    assert closed_loop(plain_allen_cahn(8)).cost < 1.0001 * rollout(env, MPCPlanner(env)).cost


@pytest.mark.parametrize(
    ("size", "inputs", "growth"),
    [(2, 1, 0.5), (10, 3, -0.5), (40, 8, 0.5), (200, 1, 0.3), (200, 8, -0.3), (200, 8, 0.5)],
)
def test_random_linear_systems(size, inputs, growth):
    problem = random_linear(size + inputs, size, inputs, growth)
    assert closed_loop(problem).cost == pytest.approx(linear_optimum(problem), rel=1e-5)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 3))
def test_random_nonlinear_problems_match_multi_start_descent(seed, inputs):
    problem = random_nonlinear(seed, inputs, steps=6)

    def cost_and_gradient(u):
        costs = costs_of(problem, (u + 1e-7 * np.eye(u.size + 1, u.size)).reshape(-1, 6, inputs))
        return costs[-1], (costs[:-1] - costs[-1]) / 1e-7

    starts = np.random.default_rng(0).uniform(-1, 1, (5, 6 * inputs))
    box = [(-1, 1)] * starts.shape[1]
    found = min(optimize.minimize(cost_and_gradient, u, jac=True, bounds=box).fun for u in starts)
    assert closed_loop(problem).cost < 1.001 * found


def test_a_cost_with_kinks_matches_linear_programming():
    problem = integrator(
        step=lambda y, u, t: y + 0.1 * np.hstack([y[:, 1:], u]),
        running_cost=lambda y, u, t: np.abs(y[:, 0]) + 0.2 * np.abs(u[:, 0]),
        initial_state=[1.0, 0.0],
        horizon=3.0,
    )
    free, forced = (array[:-1, 0] for array in affine_states(problem))
    eye, zero = np.eye(30), np.zeros((30, 30))
    program = optimize.linprog(
        0.1 * np.repeat([0, 1, 0.2], 30),
        np.block(
            [[forced, -eye, zero], [-forced, -eye, zero], [eye, zero, -eye], [-eye, zero, -eye]]
        ),
        np.concatenate([-free, free, np.zeros(60)]),
        bounds=(-2, 2),
    )
    assert closed_loop(problem).cost == pytest.approx(program.fun, rel=2e-3)


@pytest.mark.parametrize(("state_unit", "cost_unit"), [(1e3, 1), (1, 1e3), (1e-3, 1e-3)])
def test_units_do_not_change_the_controls(state_unit, cost_unit):
    plain = plain_episode(4).controls
    scaled = closed_loop(plain_allen_cahn(4, state_unit, cost_unit)).controls
    np.testing.assert_allclose(scaled, plain, atol=1e-4)


def test_units_do_not_change_on_off_controls():
    base = heat()
    scaled = Problem.linear_quadratic(
        A=base.A, B=1e3 * base.B, Q=1e-3 * base.Q, R=1e3 * base.R, Qf=1e-3 * base.Qf, dt=0.05,
        horizon=1, initial_state=1e3 * base.initial_state, control_bounds=(-1, 0),
    )  # fmt: skip
    ours, theirs = (closed_loop(ControlEnv(p, action_levels=2)).controls for p in (base, scaled))
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize(("name", "points"), [("Heat", (99, 999)), ("AllenCahn", (127, 255))])
def test_a_finer_grid_changes_the_controls_little(name, points):
    coarse, fine = (closed_loop(make(name, grid_points=p)).controls for p in points)
    np.testing.assert_allclose(fine, coarse, atol=2e-3 * np.abs(coarse).max())


@pytest.mark.parametrize("scheme", ["crank_nicolson", "exact"])
def test_second_order_schemes_converge_at_second_order(scheme):
    errors = [
        closed_loop(make("Heat", dt=dt, scheme=scheme)).cost - RICCATI_VALUE
        for dt in (0.1, 0.05, 0.025)
    ]
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.05)


def test_the_exact_scheme_is_close_to_riccati_at_a_coarse_step():
    assert closed_loop(make("Heat", scheme="exact")).cost == pytest.approx(RICCATI_VALUE, rel=1e-3)


def test_a_lookahead_serves_a_long_horizon():
    env = make("VanDerPol", horizon=20.0)
    planner = TSAPlanner(env, lookahead=60)
    assert rollout(env, planner).cost < 1.01 * closed_loop(env).cost
    assert planner.stats.regrowths > 5


def reduced_cost(env, memory_limit):
    """Within a memory that is too small for the full problem, so that it cannot stand in."""
    with pytest.raises(TreeTooLargeError):
        TSAPlanner(env, reduce=False, memory_limit=memory_limit)
    return closed_loop(env, reduce=True, memory_limit=memory_limit).cost


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_planning_reduced_costs_about_the_same(noise):
    env = make("AllenCahn2D", grid_points=16, process_noise=noise)
    assert reduced_cost(env, 8e6) == pytest.approx(closed_loop(env, reduce=False).cost, rel=5e-3)


def test_a_problem_with_no_structure_can_be_reduced():
    assert reduced_cost(ControlEnv(plain_allen_cahn(4)), 3e6) == pytest.approx(0.257336, rel=1e-3)


@pytest.mark.parametrize("levels", [None, 3])
def test_a_linear_systems_entries_may_each_have_their_own_units(levels):
    def cost(units):
        A = np.array([[0, 1, 0], [-1, 0, 1], [0, 0, -2.0]])
        problem = Problem.linear_quadratic(
            A=units[:, None] * A / units, B=units * [0, 0, 2], Q=[1, 1, 0] / units**2, R=0.1,
            scheme="euler", initial_state=units * [1, 0, 0], dt=0.1, horizon=3,
            control_bounds=(-1, 1),
        )  # fmt: skip
        return closed_loop(ControlEnv(problem, action_levels=levels)).cost

    assert cost(np.array([1e-4, 1e-4, 1e4])) == pytest.approx(cost(np.ones(3)), rel=1e-4)


def test_noise_in_too_many_directions_gets_no_tree_of_values():
    env = make("AllenCahn2D", grid_points=16, process_noise=0.3)
    planner = TSAPlanner(env, reduce=True)
    with pytest.warns(PlanWarning, match="directions of the state.*ignores the noise"):
        planner.act(env.reset(seed=0)[0])
    assert planner.stats.stage != "expected values" and planner.stats.nodes < 10_000
