"""Policies under process noise, against dense grids, closed forms and planning again."""

import functools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from dense_grid import DenseGrid, cliff
from floored_heat import costs_and_chances, floored, tightened_mpc
from paired import acting, blind, run_batch
from tree_problems import integrator

from planners import ConstraintWarning, MPCPlanner, TSAPlanner, rollout
from planners.feedback.patches import Fitter, Patches
from tsa_gym import ControlEnv

pytestmark = pytest.mark.filterwarnings("error::planners.ConstraintWarning")


def make(name, **keywords):
    return gym.make(f"tsa_gym/{name}-v0", **keywords)


def on_off_heat(**keywords):
    return make("Heat", **{"action_levels": 2, "process_noise": 0.05} | keywords)


def walled(noise=0.1, **changes):
    """The cost pulls y down to a wall at 0.5."""
    problem = integrator(**{"constraint": lambda y, t: 0.5 - y} | changes)
    return ControlEnv(problem, process_noise=noise)


def mean_cost(env, planner, episodes):
    return run_batch(env, acting(planner), episodes)[0].mean()


@functools.cache
def on_the_cliff():
    env = ControlEnv(cliff(), process_noise=0.12)
    grid = DenseGrid(env.problem, 0.12, [-0.6, -1.2], [1.8, 1.6], (161, 71), np.linspace(-1, 1, 21))
    planner = TSAPlanner(env)
    planner.act(env.reset()[0])
    assert planner.stats.stage == "expected values"
    return env, planner, run_batch(env, grid, 60)[0].mean()


def test_the_cliff_costs_what_it_does_on_a_dense_grid():
    env, planner, best = on_the_cliff()
    assert mean_cost(env, planner, 60) < 1.03 * best
    assert planner.stats.plans < 0.01 * 60 * 40


def test_with_the_interpolation_zeroed_the_same_tree_fails(monkeypatch):
    env, planner, best = on_the_cliff()
    monkeypatch.setattr(Patches, "__call__", lambda self, points: np.zeros(len(points)))
    assert run_batch(env, acting(planner), 60)[0].mean() > 2 * best


def test_value_ignores_the_noise_unless_it_is_asked_not_to():
    env, planner, _ = on_the_cliff()
    obs, calm = env.reset()[0], ControlEnv(cliff())
    assert planner.value(obs) == pytest.approx(rollout(calm, TSAPlanner(calm)).cost, rel=1e-4)
    assert planner.value(obs, expected=True) == pytest.approx(1.055, rel=0.02)  # a dense grid's


def test_the_expected_value_of_a_linear_problem_is_riccatis():
    env = make("Heat", process_noise=0.1, control_bounds=(-50, 50), grid_points=20)
    problem, obs = env.unwrapped.problem, env.reset()[0]
    F = problem.next_states(np.eye(20), np.zeros((20, 1)), 0).T
    G = problem.next_states(np.zeros((1, 20)), np.ones((1, 1)), 0).T
    dx, dt, modes = problem.grid.weight, problem.dt, problem.grid.modes
    P, added = dx * np.eye(20), 0.0
    for _ in range(problem.n_steps):
        added += 0.1**2 * dt * np.trace(modes @ P @ modes.T)
        P = P - P @ G @ G.T @ P / (0.01 * dt + G.T @ P @ G)
        P = dt * dx * np.eye(20) + F.T @ P @ F
    planner = TSAPlanner(env)
    assert planner.value(obs, expected=True) - planner.value(obs) == pytest.approx(added, rel=0.04)
    assert planner.stats.stage == "polish"


def test_on_off_van_der_pol_costs_what_it_does_on_a_dense_grid():
    env = make("VanDerPol", action_levels=2, process_noise=0.2)
    grid = DenseGrid(env.unwrapped.problem, 0.2, [-3, -3.5], [3, 3.5], (151, 176), [-1, 1])
    assert mean_cost(env, TSAPlanner(env), 60) < 1.01 * run_batch(env, grid, 60)[0].mean()


def test_on_off_heat_beats_planning_again_with_one_plan():
    env = on_off_heat()
    planner = TSAPlanner(env)
    mean_cost(env, planner, 50)
    assert planner.stats.plans == 1
    # On these seeds planning again at every step costs 0.3% more.
    assert mean_cost(env, planner, 12) < mean_cost(env, blind(env), 12)


def test_on_off_allen_cahn_loses_next_to_nothing_to_the_noise():
    env = make("AllenCahn", action_levels=2, process_noise=0.05)
    planner = TSAPlanner(env)
    # Planning again costs 0.3% more than a plan that meets no noise.
    assert mean_cost(env, planner, 20) < 1.008 * planner.value(env.reset()[0])
    assert planner.stats.plans < 0.01 * 20 * 40


def test_advection_is_as_cheap_as_planning_again():
    env = make("Advection", process_noise=0.2, grid_points=60, dt=0.05)
    planner = TSAPlanner(env)
    assert mean_cost(env, planner, 8) < 1.01 * mean_cost(env, blind(env), 8)
    assert planner.stats.plans == 1


def test_the_hot_rod_runs_cooler_than_a_plan_would():
    env = make("HotRod", horizon=0.75, grid_points=20)
    assert mean_cost(env, TSAPlanner(env), 6) < 0.7 * mean_cost(env, blind(env), 6)


def test_the_obstacle_is_hit_as_seldom_as_asked_at_a_dense_grids_cost():
    env = make("VanDerPol", obstacle=(1.0, -0.6, 0.2), process_noise=0.1)
    planner = TSAPlanner(env)
    planner.act(env.reset()[0])
    costs, broke = run_batch(env, acting(planner), 300)
    assert abs(broke.mean() - 0.05) < 2 * np.sqrt(0.05 * 0.95 / 300)
    controls = np.linspace(-1, 1, 9)
    grid = DenseGrid(planner.problem, 0.1, [-2, -2.5], [2.6, 2], (139, 136), controls, price=2.0)
    best, its_hits = run_batch(env, grid, 300)
    assert its_hits.mean() == pytest.approx(0.05, abs=0.025)
    assert costs.mean() < 1.03 * best.mean()


@pytest.mark.parametrize("risk", [0.3, 0.05, 0.005])
def test_a_terminal_constraint_is_broken_nearly_as_often_as_allowed(risk):
    env = walled(constraint=None, terminal_constraint=lambda y: 0.5 - y, horizon=0.5)
    planner = TSAPlanner(env, risk=risk)
    planner.act(env.reset()[0])
    broke = run_batch(env, acting(planner), 3000)[1].mean()
    assert risk / 5 < broke < risk + 2 * np.sqrt(risk / 3000)


def test_a_floor_on_heat_is_broken_as_seldom_as_asked_and_no_dearer_than_by_tightened_mpc():
    env = floored(grid_points=20)
    planner = TSAPlanner(env)
    planner.act(env.reset()[0])
    policy = acting(planner)
    assert 0.01 < run_batch(env, policy, 400)[1].mean() < 0.075
    policies = policy, tightened_mpc(3.8, grid_points=20), tightened_mpc(3.0, grid_points=20)
    costs, chances = np.mean([costs_and_chances(env, each, 150) for each in policies], axis=2).T
    assert chances[1] < chances[0] < chances[2]
    assert costs[0] < np.interp(np.log(chances[0]), np.log(chances[1:]), costs[1:])


def test_the_quick_tightened_mpc_is_mpc_and_the_chances_of_a_break_match_a_count():
    env, mpc = floored(grid_points=20), MPCPlanner(floored(3.2, grid_points=20))
    with pytest.warns(RuntimeWarning, match="violates them least"):
        true = [rollout(env, mpc, seed).cost for seed in range(3)]
    assert run_batch(env, tightened_mpc(3.2, grid_points=20), 3)[0] == pytest.approx(true, rel=1e-5)

    def reckless(states, n):
        return np.full((len(states), 1), -0.16)

    counted = run_batch(env, reckless, 1000)[1].mean()
    assert 0.1 < counted < 0.9
    assert costs_and_chances(env, reckless, 1000)[1].mean() == pytest.approx(counted, abs=0.04)


def test_a_risk_that_cannot_be_met_warns_and_comes_close():
    env = walled(0.3, control_bounds=(-2, 0), initial_state=[0.7], horizon=0.5)
    planner = TSAPlanner(env)
    with pytest.warns(ConstraintWarning, match=r"safest policy.*risk=0.05 is not met"):
        planner.act(env.reset()[0])
    safest = run_batch(env, lambda y, n: 0 * y, 400)[1].mean()
    assert run_batch(env, acting(planner), 400)[1].mean() < safest + 0.03


def test_a_terminal_equality_under_noise_warns():
    env = walled(constraint=None, terminal_equality=lambda y: y - 0.5)
    with pytest.warns(ConstraintWarning, match="terminal_equality"):
        TSAPlanner(env).act(env.reset()[0])


def test_risk_holds_for_the_true_state_behind_a_noisy_sensor():
    env = ControlEnv(walled().problem, process_noise=0.1, sensors=[0], sensor_noise=0.1)
    planner = TSAPlanner(env)
    broke = np.mean([rollout(env, planner, seed).violation > 0 for seed in range(300)])
    assert 0.005 < broke < 0.05 + 2 * np.sqrt(0.05 * 0.95 / 300)


def test_a_constraint_on_the_control_is_never_broken():
    env = walled(control_constraint=lambda y, u, t: -u - 1.2 * y, horizon=0.7)
    planner = TSAPlanner(env)
    for seed in range(10):
        episode = rollout(env, planner, seed)
        assert (-episode.controls - 1.2 * episode.states[:-1]).max() < 1e-6
    assert planner.stats.stage == "expected values"


@pytest.mark.parametrize(
    ("name", "noise"), [("Heat", 0.3), ("AllenCahn", 0.05), ("VanDerPol", 0.03)]
)
def test_where_a_plans_feedback_is_enough_no_tree_is_grown(name, noise):
    env = make(name, process_noise=noise)
    ours, theirs = TSAPlanner(env), blind(env)
    assert rollout(env, ours, 0).cost == rollout(env, theirs, 0).cost
    assert ours.stats.nodes == theirs.stats.nodes


def test_a_tree_that_does_worse_than_the_plan_is_not_used(monkeypatch):
    env = on_off_heat(dt=0.1, process_noise=0.005)
    monkeypatch.setattr(Patches, "__call__", lambda self, points: np.zeros(len(points)))
    assert rollout(env, TSAPlanner(env), 0).cost == rollout(env, blind(env), 0).cost


def test_nor_is_a_wider_tree_that_does_worse_than_the_one_before(monkeypatch):
    (env, _, best), fit = on_the_cliff(), Fitter.__call__
    # Only the widest passes have so many nodes, and their values are turned upside down.
    monkeypatch.setattr(Fitter, "__call__", lambda self, v: fit(self, -v if len(v) > 600 else v))
    planner = TSAPlanner(env, width=1024)
    planner.act(env.reset()[0])
    assert planner.stats.stage == "expected values"
    assert mean_cost(env, planner, 60) < 1.1 * best


def test_one_tree_covers_random_starts():
    env = on_off_heat(initial_spread=0.05)
    planner = TSAPlanner(env)
    assert mean_cost(env, planner, 6) < 1.003 * mean_cost(env, blind(env), 6)
    mean_cost(env, planner, 50)
    assert planner.stats.plans == 1


def test_a_state_that_leaves_the_tree_gets_a_plan():
    env = on_off_heat()
    planner = TSAPlanner(env)
    options = {"state": -3 * rollout(env, planner, 0).states[5], "step": 5}
    assert rollout(env, planner, 0, options).cost == rollout(env, blind(env), 0, options).cost
    assert planner.stats.plans > 1


def test_a_copy_and_either_precision_take_the_same_actions():
    env = on_off_heat(discount=0.5)
    planner, (obs, _) = TSAPlanner(env), env.reset(seed=3)
    planner.act(obs)
    twin = pickle.loads(pickle.dumps(planner))
    for _ in range(20):
        action = twin.act(obs.astype(float))
        assert planner.act(obs) == action
        obs = env.step(action)[0]
    with pytest.raises(ValueError, match="NaN"):
        planner.act(np.append(np.float32("nan"), obs[1:] / 2))


def test_a_lookahead_grows_a_tree_for_each_window():
    env = on_off_heat()
    planner = TSAPlanner(env, lookahead=16)
    assert mean_cost(env, planner, 4) < 1.02 * mean_cost(env, TSAPlanner(env), 4)
    assert planner.stats.plans == 2  # one for each window, whatever the episode


def test_a_level_is_drawn_with_its_nodes_values_and_policy(tmp_path):
    _, planner, _ = on_the_cliff()
    values, policy = planner.plot_level(25).axes[:2]
    mesh, dots = values.collections
    assert len(dots.get_offsets()) > 100
    assert mesh.get_array()[:, -8:].mean() > 3 * mesh.get_array()[:, 10:20].mean()  # the cliff
    assert policy.collections[0].get_array().min() == -1
    heat = TSAPlanner(on_off_heat())
    with pytest.raises(ValueError, match="no tree of values"):
        heat.plot_level(3)
    heat.act(on_off_heat().reset()[0])
    heat.plot_level(3).savefig(tmp_path / "level.png")


@pytest.mark.parametrize("arguments", [{"risk": -0.1}, {"risk": 5}, {"polish": "no"}])
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        TSAPlanner(on_off_heat(), **arguments)


def test_the_expected_value_under_a_lookahead_is_that_of_the_whole_episode():
    # The standing charge makes the steps beyond the first window a seventh of the cost.
    problem = integrator(running_cost=lambda y, u, t: 1 + y[:, 0] ** 2 + 0.1 * u[:, 0] ** 2)
    env = ControlEnv(problem, process_noise=0.01)
    planner = TSAPlanner(env, lookahead=8)
    mean = np.mean([rollout(env, planner, seed).cost for seed in range(2)])
    assert planner.value(env.reset(seed=0)[0], expected=True) == pytest.approx(mean, rel=0.03)
