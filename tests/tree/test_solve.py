import itertools
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tree_oracle import oracle
from tree_problems import brute_force, costs_of, integrator, random_nonlinear

from planners import InfeasibleError, PlanWarning, TreeTooLargeError, plot_tree, rollout, solve
from planners.core.subspace import reachable_model
from planners.tree.grow import grow
from planners.tree.sweep import sweep_back
from tsa_gym import ControlEnv, Grid, Problem
from tsa_gym.actions import control_grid
from tsa_gym.pdes.advection import advection
from tsa_gym.pdes.heat import heat

seeds = st.integers(0, 10_000)
pytestmark = pytest.mark.filterwarnings("ignore:The tree's value")


def grid_of(problem, count):
    return control_grid("controls", count, *problem.control_bounds)


@given(seeds, st.sampled_from([(1, 4), (2, 2)]), st.booleans())
def test_zero_tolerance_equals_brute_force(seed, shape, autonomous):
    inputs, count = shape
    problem = random_nonlinear(seed, inputs, autonomous=autonomous)
    tree = solve(problem, controls=count, tolerance=0)
    assert tree.value == pytest.approx(brute_force(problem, grid_of(problem, count)), rel=1e-12)
    assert costs_of(problem, tree.optimal_controls[None])[0] == pytest.approx(tree.value, rel=1e-12)
    assert tree.optimal_states.shape == (5, 3)
    assert tree.optimal_values[-1] == problem.terminal_cost(tree.optimal_states[-1:])[0]


@given(seeds, st.floats(0.02, 0.4), st.booleans(), st.integers(0, 3))
def test_tree_is_the_oracles_whatever_the_projection(seed, tolerance, shared, rank):
    problem = random_nonlinear(seed, 1, steps=5, size=5, autonomous=shared)
    controls = grid_of(problem, 4)
    value, levels = oracle(problem, controls, tolerance, shared)
    directions = np.linalg.qr(np.random.default_rng(seed).normal(size=(5, 5)))[0][:rank]
    graph = grow(
        problem,
        problem.initial_state,
        range(5),
        controls,
        tolerance,
        shared,
        1e9,
        False,
        directions,
    )
    for ours, theirs in zip(graph.nodes, levels, strict=True):
        np.testing.assert_allclose(ours.ravel(), theirs.ravel(), atol=1e-12)
    assert sweep_back(problem, graph)[0][0] == pytest.approx(value, rel=1e-12)
    assert solve(problem, 4, tolerance, share_levels=shared).value == pytest.approx(
        value, rel=1e-12
    )


@given(seeds, st.integers(1, 14))
def test_every_shared_level_obeys_bellmans_equation(seed, steps):
    problem = random_nonlinear(seed, 1, steps=steps, size=2, autonomous=True)
    controls = grid_of(problem, 3)
    graph = grow(problem, problem.initial_state, range(steps), controls, 0.1, True, 1e9)
    values = sweep_back(problem, graph)
    for n in range(steps):
        states, edges = graph.states(n), np.vstack(graph.edges[: n + 1])
        rates = [problem.running_cost(states, np.tile(u, (len(states), 1)), 0) for u in controls]
        totals = problem.dt * np.transpose(rates) + problem.step_discount * values[n + 1][edges]
        np.testing.assert_allclose(values[n], totals.min(axis=1), rtol=1e-12)


@pytest.mark.parametrize("count", [3, 20])  # the children of 20 controls are merged in runs
@pytest.mark.parametrize("shared", [True, False])
def test_stepping_in_the_subspace_gives_the_oracles_tree(shared, count):
    problem = heat(dt=0.1)
    value, levels = oracle(problem, grid_of(problem, count), 0.02, shared)
    tree = solve(problem, count, 0.02, share_levels=shared)
    assert tree.level_sizes == [len(level) for level in levels]
    assert tree.value == pytest.approx(value, rel=1e-7)


@given(seeds)
def test_the_subspace_keeps_its_error_bound(seed):
    problem = heat()
    model = reachable_model(problem, problem.initial_state, 20, 1e-5)
    assert len(model.basis) < 12
    y, z = problem.initial_state[None], problem.initial_state[None] @ model.basis.T
    for u in np.random.default_rng(seed).choice([-1.0, 0.0], (20, 1, 1)):
        y, z = problem.step(y, u, 0), model.next_states(z, u, 0)
        assert np.linalg.norm(y - z @ model.basis) <= 1e-5


def test_zero_tolerance_merges_identical_nodes():
    walk = integrator(step=lambda y, u, t: y + u, control_bounds=(-1, 1))
    assert solve(walk, 3, 0).level_sizes == list(range(1, 22, 2))


def test_shared_levels_may_run_out_of_new_nodes():
    problem = integrator(step=lambda y, u, t: np.clip(y + u, -1, 1), autonomous=True)
    tree = solve(problem, [-1, 0, 1], 0)
    assert tree.n_nodes == 3
    assert tree.value == pytest.approx(0.1 * 1.1)


def test_l2_norm_is_the_euclidean_one_scaled_by_the_grid():
    problem = advection(dt=0.1)
    assert solve(problem, 3, 0.01, "l2").level_sizes == solve(problem, 3, 0.1).level_sizes


@pytest.mark.parametrize(
    ("scheme", "power"), [("implicit_euler", 2), ("crank_nicolson", 3), ("exact", 3)]
)
def test_default_tolerance_is_one_order_above_the_scheme(scheme, power):
    coarse, fine = (solve(heat(dt=dt, scheme=scheme), 2).tolerance for dt in (0.25, 0.125))
    assert coarse / fine == pytest.approx(2**power)


def test_value_converges_at_second_order_under_heun():
    # With u fixed, the value is ∫ exp(−2t) dt + exp(−2), and only the scheme errs.
    def error(dt):
        problem = Problem.from_ode(
            f=lambda y, u, t: u * y, running_cost=lambda y, u, t: y[:, 0] ** 2,
            terminal_cost=lambda y: y[:, 0] ** 2, scheme="heun", initial_state=[1.0], dt=dt,
            horizon=1.0, control_bounds=(-1, 0),
        )  # fmt: skip
        return solve(problem, 3).value - (1 + np.exp(-2)) / 2

    assert np.log2(error(0.1) / error(0.05)) == pytest.approx(2, abs=0.15)


@given(seeds)
def test_infeasible_branches_are_cut(seed):
    free = random_nonlinear(seed, 1)
    ceiling = solve(free, 3, 0).optimal_states[1:, 0].max() - 0.02
    problem = random_nonlinear(seed, 1, constraint=lambda y, t: y[:, 0] - ceiling)
    expected = brute_force(problem, grid_of(problem, 3))
    if expected == np.inf:
        with pytest.raises(InfeasibleError):
            solve(problem, 3, 0)
    else:
        assert solve(problem, 3, 0).value == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("tolerance", [0.02, 0.05, 0.09])
def test_merging_does_not_carry_the_controls_across_a_constraint(tolerance):
    problem = integrator(constraint=lambda y, t: 0.47 - y[:, 0], autonomous=True)
    tree = solve(problem, 31, tolerance)
    assert costs_of(problem, tree.optimal_controls[None])[0] < np.inf


def test_infeasibility_names_the_first_step_that_fails():
    problem = integrator(control_bounds=(-2, -1), constraint=lambda y, t: 0.65 - y[:, 0])
    with pytest.raises(InfeasibleError, match="step 4") as caught:
        solve(problem)
    assert caught.value.step == 4


def test_branches_that_blow_up_are_dropped():
    broken = integrator(step=lambda y, u, t: np.where(u < -1.5, np.nan, y + 0.1 * u))
    assert solve(broken, 5, 1e-9).value == pytest.approx(
        solve(integrator(), [-1, 0, 1, 2], 1e-9).value
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"step": lambda y, u, t: y + (np.nan if t > 0.25 else 0)}, "step returned NaN.*step 3"),
        ({"running_cost": lambda y, u, t: y[:, 0] + (np.inf if t > 0.25 else 0)}, "running_cost"),
    ],
)
def test_a_function_that_fails_on_every_branch_is_named(changes, cause):
    with pytest.raises(ValueError, match=cause):
        solve(integrator(**changes))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"share_levels": True}, "time-dependent"),
        ({"tolerance": -1}, "tolerance"),
        ({"tolerance": np.nan}, "tolerance"),
        ({"norm": "max"}, "norm"),
        ({"controls": 0}, "controls"),
        ({"controls": 10**9}, "limit"),
        ({"controls": [[0, 1]]}, "shape"),
        ({"controls": [0, 3]}, "within the bounds"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        solve(integrator(), **arguments)


def test_controls_must_come_from_a_control_set():
    with pytest.raises(ValueError, match="finite set"):
        solve(integrator(control_bounds=None, control_set=[-1, 1]), controls=3)


def test_an_environment_is_not_a_problem():
    with pytest.raises(TypeError, match=r"env\.unwrapped\.problem"):
        solve(gym.make("tsa_gym/Heat-v0"))


def test_the_memory_limit_names_the_level_and_the_remedies():
    with pytest.raises(TreeTooLargeError, match=r"level 2 of 20.*max_nodes.*tolerance.*controls"):
        solve(heat(), 100, 0, memory_limit=3e6)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_an_unmerged_tree_is_refused_within_2_gb():
    program = """
import planners
from tsa_gym.pdes.heat import heat
try:
    planners.solve(heat(), controls=100, tolerance=0)
except planners.TreeTooLargeError:
    print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    assert 0 < int(subprocess.check_output([sys.executable, "-c", program])) < 2e6


def played(problem, controls):
    """The environment's episode under these controls; it fails if they run out before the end."""
    remaining = iter(controls)
    return rollout(ControlEnv(problem, normalize_actions=False), lambda obs: next(remaining))


def fisher():
    grid = Grid.interval(12)
    A = 0.01 * (np.eye(12, k=1) + np.eye(12, k=-1) - 2 * np.eye(12)) / grid.weight**2
    return Problem.semilinear(
        A=A, B=np.exp(-60 * (grid.x[:, None] - [0.3, 0.7]) ** 2), f=lambda y: 2 * y * (1 - y),
        Q=grid.weight, R=0.01, Qf=grid.weight, initial_state=0.5 * np.sin(np.pi * grid.x), dt=0.1,
        horizon=1.5, control_bounds=(-2, 0), grid=grid,
    )  # fmt: skip


@given(seeds, st.floats(0.0, 0.5), st.booleans())
def test_cost_is_what_the_controls_cost(seed, tolerance, autonomous):
    problem = random_nonlinear(seed, 1, autonomous=autonomous)
    tree = solve(problem, 3, tolerance)
    assert tree.cost == pytest.approx(costs_of(problem, tree.optimal_controls[None])[0], rel=1e-12)


def test_a_value_far_from_the_cost_warns_and_a_near_one_does_not():
    with pytest.warns(PlanWarning, match="really cost.*max_nodes"):
        coarse = solve(fisher(), tolerance=1.0)
    assert coarse.value < 0.5 * coarse.cost
    at_rest = Problem.linear_quadratic(
        A=-np.eye(2), B=[1, 1], Q=[1, 0], R=1, initial_state=[0, 0.3], dt=0.25, horizon=1,
        control_bounds=(-1, 1),
    )  # fmt: skip
    with warnings.catch_warnings(action="error"):
        solve(heat(dt=0.1), 5)
        assert solve(at_rest, 3, 1e-3).cost == 0


@pytest.mark.parametrize(
    "problem, most", [(fisher(), 40_000), (heat(), 4000), (random_nonlinear(0, 2, steps=8), 4000)]
)
def test_max_nodes_finds_a_tolerance_that_nearly_fills_it(problem, most):
    small, large = (solve(problem, max_nodes=budget) for budget in (100, most))
    assert small.n_nodes <= 100 and most / 2 < large.n_nodes <= most
    assert abs(large.cost - large.value) < abs(small.cost - small.value)
    assert solve(problem, tolerance=large.tolerance).level_sizes == large.level_sizes


def test_max_nodes_at_its_extremes():
    problem = random_nonlinear(0, 1)
    assert solve(problem, 3, max_nodes=10**6).level_sizes == [1, 3, 9, 27, 81]
    assert solve(problem, 3, max_nodes=5).level_sizes == [1] * 5
    assert solve(problem, 3, 0.1, max_nodes=10**6).tolerance == 0.1
    assert solve(problem, 3, 0, max_nodes=10**6).n_nodes == 121
    assert solve(problem, 3, 0, max_nodes=50).n_nodes <= 50
    assert 100 < solve(heat(), max_nodes=10**9, memory_limit=1e6).n_nodes < 10**4
    with pytest.raises(TreeTooLargeError, match="memory_limit"):
        solve(problem, 3, max_nodes=100, memory_limit=10)
    with pytest.raises(ValueError, match="max_nodes"):
        solve(problem, max_nodes=4)


def test_l2_norm_without_a_grid_says_that_it_is_euclidean():
    with pytest.warns(UserWarning, match="it has none, so distances are Euclidean"):
        solve(integrator(), 3, 0.1, "l2")


@given(seeds, st.booleans(), st.booleans())
def test_until_equals_brute_force_in_the_environment(seed, autonomous, constrained):
    start = random_nonlinear(seed, 1).initial_state
    changes = {
        "until": lambda y, t: 0.3 - np.abs(y - start).max(axis=1) * (1 + t * (not autonomous))
    }
    if constrained:
        changes["terminal_constraint"] = lambda y: y[:, 1] - start[1]
    problem = random_nonlinear(seed, 1, steps=3, autonomous=autonomous, **changes)
    episodes = [played(problem, each) for each in itertools.product(grid_of(problem, 3), repeat=3)]
    feasible = [episode for episode in episodes if episode.violation == 0]
    if not feasible:
        with pytest.raises(InfeasibleError):
            solve(problem, 3, 0)
        return
    best, tree = min(feasible, key=lambda episode: episode.cost), solve(problem, 3, 0)
    assert [tree.value, tree.cost] == pytest.approx([best.cost] * 2, rel=1e-12)
    np.testing.assert_allclose(tree.optimal_states, best.states)


@pytest.mark.parametrize("tolerance, slack", [(1e-9, 0), (0.05, 0.5), (0.09, 1), (0.17, 6)])
def test_merging_does_not_end_a_path_short_of_its_goal(tolerance, slack):
    problem = Problem(
        step=lambda y, u, t: y + 0.25 * np.column_stack([y[:, 1] + 0.125 * u[:, 0], u[:, 0]]),
        running_cost=lambda y, u, t: np.ones(len(y)), until=lambda y, t: abs(y).max(axis=1) - 0.01,
        initial_state=[-1, 0], dt=0.25, horizon=4, control_bounds=(-1, 1), autonomous=True,
    )  # fmt: skip
    tree = solve(problem, 3, tolerance)
    episode = played(problem, tree.optimal_controls)
    assert (tree.cost, len(tree.optimal_controls)) == (episode.cost, len(episode.controls))
    assert 2 <= tree.cost <= 2 + slack  # full thrust for 1, and full braking for 1
    assert len(plot_tree(tree).axes[0].patches) == 17


def test_a_path_that_only_its_nodes_have_ended_goes_on():
    # The child at 0.45 merges into that at 0.55, from which the goal is one step away.
    problem = integrator(
        step=lambda y, u, t: y + u, running_cost=lambda y, u, t: 1 + u[:, 0], initial_state=[0.0],
        until=lambda y, t: np.where(t > 0.25, 0.0, 0.99 - y[:, 0]),
    )  # fmt: skip
    tree = solve(problem, [0.55, 0.45], 0.2)
    assert tree.cost == pytest.approx(played(problem, tree.optimal_controls).cost)


def test_a_forced_linear_problem_equals_brute_force():
    problem = Problem.linear_quadratic(
        A=[[0, 1], [-1, 0]], B=[0, 1], Q=1, R=0.1, initial_state=[1, 0], dt=0.25, horizon=1,
        control_bounds=(-1, 1), forcing=lambda t: [np.cos(3 * t), 1.0],
    )  # fmt: skip
    tree = solve(problem, 3, 1e-6)
    assert tree.value == pytest.approx(brute_force(problem, grid_of(problem, 3)), rel=1e-9)


def test_a_branch_on_which_a_function_raises_is_dropped_and_a_slip_is_named():
    def table(y, u, t):
        if (y < 0.45).any():
            raise LookupError("off the table")
        return y + 0.1 * u

    floored = integrator(step=lambda y, u, t: np.where(y < 0.45, np.nan, y + 0.1 * u))
    assert solve(integrator(step=table), 5, 1e-9).value == solve(floored, 5, 1e-9).value
    with pytest.raises(ValueError, match="step raised LookupError: off the table"):
        solve(integrator(step=table, control_bounds=(-2, -1)))
    with pytest.raises(ValueError, match="step"):
        solve(integrator(step=lambda y, u, t: y + 0.1 * u[0]))
