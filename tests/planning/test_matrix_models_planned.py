"""Every planner honours a mass matrix, outputs, a cross weight and a reference."""

import itertools

import numpy as np
import pytest
from least_cost import least_cost
from scipy import sparse

from planners import LQRPlanner, MPCPlanner, MPPIPlanner, TSAPlanner, exact_optimum, rollout, solve
from planners.core.subspace import control_model
from tsa_gym import ControlEnv, Problem

pytestmark = pytest.mark.filterwarnings("error")
FEATURES = ["E", "singular E", "C", "N", "steady", "moving", "E C N moving"]


def rod(size, features, steps=8):
    """`least_cost`'s arguments for a rod with drift, on an uneven mesh."""
    x, up = np.linspace(0, 1, size), np.eye(size, k=1)
    inputs = np.column_stack([np.exp(-9 * x**2), np.exp(-9 * (1 - x) ** 2)])
    system = {"A": 0.05 * size**2 * (up + 1.2 * up.T - 2.2 * np.eye(size)), "B": inputs}
    system |= {"y0": np.cos(2 * x), "dt": 0.1, "steps": steps, "Q": 4 / size, "R": 0.2, "Qf": 0.3}
    if "E" in features:
        widths = np.random.default_rng(0).uniform(0.5, 1.5, size)
        system["E"] = np.diag(widths) + (up + up.T) / 6
    if "singular" in features:
        system["E"][1::3] = 0
    if "C" in features:
        system |= {"C": np.vstack([x / size, np.eye(size)[1]]), "Q": 4}
    if "N" in features:
        system["N"] = system.get("C", inputs.T / size).T * [0.3, -0.2]
    shape = np.array([0.5, -0.2]) if "C" in features else 0.5 - x
    if "steady" in features:
        system["reference"] = lambda t: shape
    if "moving" in features:
        system["reference"] = lambda t: np.sin(5 * t) * shape
    return system


def stated(system, features, build=Problem.linear_quadratic, **rest):
    parts = dict(system)
    parts |= {"initial_state": parts.pop("y0"), "horizon": parts.pop("steps") * parts["dt"]}
    if "steady" in features:
        parts["reference"] = parts["reference"](0)
    return build(**parts | rest)


@pytest.mark.parametrize("features", FEATURES)
@pytest.mark.parametrize(
    ("size", "bounds"), [(4, (-0.05, 0.05)), (150, (-0.05, 0.05)), (150, None)]
)
def test_the_tree_planner_reaches_the_least_cost_in_one_plan(size, bounds, features):
    system = rod(size, features)
    best = least_cost(**system, bounds=bounds)
    assert bounds is None or best > 1.0001 * least_cost(**system)
    env = ControlEnv(stated(system, features, control_bounds=bounds))
    planner = TSAPlanner(env)
    assert planner.value(env.reset()[0]) == pytest.approx(best, rel=1e-4)
    assert rollout(env, planner).cost == pytest.approx(best, rel=1e-6)
    assert planner.stats.plans == 1


@pytest.mark.parametrize("features", FEATURES)
@pytest.mark.parametrize("size", [4, 150])
def test_the_baselines_reach_the_least_cost(size, features):
    system = rod(size, features)
    for bounds, planners in [((-0.05, 0.05), [MPCPlanner]), (None, [MPCPlanner, LQRPlanner])]:
        best = pytest.approx(least_cost(**system, bounds=bounds), rel=1e-6)
        env = ControlEnv(stated(system, features, control_bounds=bounds))
        assert exact_optimum(env) == best
        for make in planners:
            assert rollout(env, make(env)).cost == best, make.__name__


@pytest.mark.parametrize("size", [4, 150])
def test_feedback_is_optimal_from_a_state_off_the_plan(size):
    system = rod(size, "E C N moving")
    env = ControlEnv(stated(system, "", control_bounds=(-3, 3)))
    planner, state = TSAPlanner(env), rollout(env, LQRPlanner(env)).states[3] + 0.03
    rollout(env, planner)
    later = {"y0": state, "steps": 5, "reference": lambda t: system["reference"](t + 0.3)}
    obs, cost = env.reset(options={"state": state, "step": 3})[0], 0.0
    for _ in range(5):
        obs, reward, *_ = env.step(planner.act(obs))
        cost -= reward
    assert cost == pytest.approx(least_cost(**system | later, bounds=(-3, 3)), rel=1e-4)


def test_a_constraint_and_a_reference_work_together():
    system = rod(150, "E C N moving")
    problem = stated(system, "", terminal_equality=lambda y: y @ system["C"].T - [0.3, 0.1])
    env = ControlEnv(problem)
    episode = rollout(env, TSAPlanner(env))
    assert episode.violation < 1e-5 and episode.cost > 1.01 * least_cost(**system)
    assert episode.cost == pytest.approx(exact_optimum(env), rel=1e-4)


def test_sampling_and_nonlinear_planning_honour_them_too():
    system, bounds = rod(40, "E C N moving"), (-0.3, 0.3)
    best = least_cost(**system, bounds=bounds)
    env = ControlEnv(stated(system, "", control_bounds=bounds))
    assert rollout(env, MPPIPlanner(env), seed=0).cost == pytest.approx(best, rel=0.02)
    zero = {"f": np.zeros_like, "f_adjoint": lambda y, costates: 0 * y}
    env = ControlEnv(stated(system, "", Problem.semilinear, **zero, control_bounds=bounds))
    for planner in (TSAPlanner(env), TSAPlanner(env, reduce=True), MPCPlanner(env)):
        assert rollout(env, planner).cost == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("features", ["E C N steady", "E C N moving", "singular E moving"])
def test_the_trees_match_brute_force_on_a_finite_set(features):
    members = np.array([[0.0, 0.0], [1.0, -1.0], [-1.0, 0.5]])
    problem = stated(rod(30, features, steps=5), features, control_set=members)
    sequences = members[list(itertools.product(range(3), repeat=5))]
    states, costs = np.tile(problem.initial_state, (len(sequences), 1)), 0.0
    for n in range(5):
        states, paid = problem.advance(states, sequences[:, n], n)
        costs = costs + paid
    best = (costs + problem.final_cost(states)).min()
    assert solve(problem, tolerance=1e-7, share_levels=False).value == pytest.approx(best)
    env = ControlEnv(problem)
    assert rollout(env, TSAPlanner(env)).cost == pytest.approx(best)


def test_a_reduced_model_keeps_entries_that_are_small_only_in_their_units():
    system = rod(500, "E C")
    units = sparse.diags_array(np.where(np.arange(500) < 5, 1e-7, 1.0))
    back = sparse.diags_array(1 / units.diagonal())
    scaled = {name: system[name] @ back for name in "AEC"} | {"y0": units @ system["y0"]}
    env = ControlEnv(stated(system | scaled, "", control_bounds=(-3, 3)))
    best = least_cost(**system, bounds=(-3, 3))
    assert rollout(env, TSAPlanner(env)).cost == pytest.approx(best, rel=1e-6)


def test_a_model_of_many_inputs_has_the_optimal_controls_from_any_state():
    size, steps, rng = 1000, 30, np.random.default_rng(0)
    system = rod(size, "E", steps) | {"B": rng.normal(size=(size, 8))}
    problem = stated(system, "")
    model, state = control_model(problem, steps, 1e-6), rng.normal(size=(1, size))
    controls = rng.normal(size=(steps, 2, 8))

    def gain(model, states):
        """How much more the first sequence of controls costs than the second."""
        states, costs = np.repeat(states, 2, axis=0), 0.0
        for n in range(steps):
            states, paid = model.advance(states, controls[n], n)
            costs = costs + paid
        return np.diff(costs + model.final_cost(states))

    from_state = gain(model, state @ model.basis.T) - gain(model, 0 * state @ model.basis.T)
    assert from_state == pytest.approx(gain(problem, state) - gain(problem, 0 * state), rel=1e-4)


def test_what_a_reduced_model_leaves_out_of_the_start_is_not_taken_for_a_disturbance():
    system = rod(300, "E C", steps=20)
    system |= {"A": system["A"] / 300, "y0": np.cos(np.arange(300) / 3)}
    env = ControlEnv(stated(system, "", control_bounds=(-1e-3, 1e-3)))
    planner = TSAPlanner(env)
    best = least_cost(**system, bounds=(-1e-3, 1e-3))
    assert rollout(env, planner).cost == pytest.approx(best, rel=1e-6)
    assert planner.stats.plans == 1
