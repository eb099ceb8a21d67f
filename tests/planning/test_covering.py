"""Routes that pay late or that only noise makes best, against dense grids and closed forms."""

import io
import itertools
import sys
import warnings

import gymnasium as gym
import hard_problems as hard
import numpy as np
import pytest
from families import disguised, doors, reef, stock
from grid_optimum import GridOptimum, regret
from hypothesis import given, settings
from hypothesis import strategies as st
from paired import acting, run_batch
from scipy.special import expit
from tree_problems import closed_loop, integrator

from planners import PlanWarning, TSAPlanner, rollout, solve
from planners.bench import classics
from planners.core.path import replay
from planners.policy import progress
from planners.tsa import PolishOnlyPlanner
from tsa_gym import ControlEnv, Problem

pytestmark = pytest.mark.filterwarnings("error::planners.PlanWarning")
LINE = {"box": [-8, 8], "points": 801, "levels": 41}


def excess(problem, noise, grid, part=None, inward=lambda y: y, episodes=20, **arguments):
    planner = TSAPlanner(ControlEnv(problem, process_noise=noise), **arguments)
    grids = [GridOptimum(part or problem, noise=noise, **grid)]
    return regret(grids, problem, noise, acting(planner), episodes, inward)


@pytest.mark.parametrize(
    ("problem", "best"),
    [
        (hard.pendulum((0.86, -0.46)), 121.644),
        (hard.catalyst_blend(), -10.093344),
        (hard.acrobot(12, 2), 1.547764),
    ],
)
def test_a_route_that_pays_late_is_found(problem, best):
    assert closed_loop(problem).cost < best + 1e-3 * abs(best)


def test_orders_with_a_fixed_charge_are_timed_as_on_a_grid():
    problem, _, grid, *_ = stock(np.random.default_rng(40))
    assert closed_loop(problem).cost < 1.005 * GridOptimum(problem, **grid).cost()


def test_the_other_side_of_an_obstacle_is_tried():
    rng = np.random.default_rng(9115)
    problem, _, grid, *_ = reef(rng)
    best = GridOptimum(problem, **grid | {"points": 101, "levels": 5}).cost()
    assert closed_loop(disguised(problem, rng)[0]).cost < best


def test_a_start_near_zero_does_not_hide_the_large_controls():
    rng = np.random.default_rng(18003)
    problem, _, grid, *_ = doors(rng)
    best = GridOptimum(problem, **grid).cost()
    assert closed_loop(disguised(problem, rng)[0]).cost < 1.005 * best


def test_nor_does_it_in_two_directions():
    def cost(y, u, t):  # a plateau, with a hollow that only large controls reach in time
        return 0.01 * (u**2).sum(axis=1) + expit((np.linalg.norm(y - [3, 2], axis=1) - 1) / 0.02)

    problem = Problem(
        step=lambda y, u, t: y + 0.1 * u, running_cost=cost, initial_state=[1e-3, 1e-3], dt=0.1,
        horizon=3, control_bounds=([-5, -5], [5, 5]), autonomous=True,
    )  # fmt: skip
    straight = np.where(np.arange(30)[:, None] < 5, [4.8, 3.2], 0.0)
    assert (
        closed_loop(problem).cost
        < replay(problem, problem.initial_state, 0, straight[None])[0].cost
    )


def test_the_noise_is_left_to_choose_between_two_targets():
    assert excess(hard.delayed_choice(), 1.0, LINE) < 0.005


def test_noise_makes_the_way_round_the_lake_best():
    assert excess(hard.spider(), 0.25, hard.PLANE | {"points": 121, "levels": 7}) < 0.02


def test_one_direction_among_thirty_is_found():
    problem, grid = hard.ledge(hard.HIDDEN[0]), LINE | {"box": [-2, 3]}
    assert excess(problem, 0.3, grid, hard.ledge(), lambda y: y @ hard.HIDDEN.T) < 0.01


def test_noise_that_grows_with_the_control_gives_the_stochastic_riccati_gain():
    problem = integrator(control_bounds=(-10, 10))
    env = ControlEnv(problem, process_noise=lambda y, u, t: 0.5 * u, normalize_actions=False)
    P = 0.0
    for _ in range(problem.n_steps):
        gain = 0.1 * P / (0.01 + P * (0.01 + 0.025))
        P = 0.1 + P * (1 - 0.1 * gain)
    assert TSAPlanner(env).act(env.reset(seed=0)[0])[0] == pytest.approx(-gain, rel=0.02)


@settings(max_examples=3)
@given(st.integers(0, 1000), st.sampled_from([0, 6]))
def test_under_noise_units_an_offset_and_a_rotation_change_nothing(seed, extra):
    rng = np.random.default_rng(seed)
    problem, noise, grid, *_ = doors(rng)
    hidden, inward, unit = disguised(problem, rng, extra)
    planner = TSAPlanner(ControlEnv(hidden, process_noise=noise * unit))
    grids = [GridOptimum(problem, noise=noise, **grid | {"points": 1601, "levels": 51})]
    assert regret(grids, hidden, noise * unit, acting(planner), 20, inward) < 0.01


@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_a_unit_and_an_offset_for_each_entry_change_nothing(seed):
    rng, tank = np.random.default_rng(seed), classics.luus_cstr()
    units, offset = 10 ** rng.uniform(-3, 3, 2), rng.uniform(-300, 300, 2)
    problem = Problem(
        step=lambda y, u, t: (tank.step(y / units - offset, u, t) + offset) * units,
        running_cost=lambda y, u, t: tank.running_cost(y / units - offset, u, t),
        initial_state=(tank.initial_state + offset) * units, dt=tank.dt, horizon=tank.horizon,
        control_bounds=tank.control_bounds, autonomous=True,
    )  # fmt: skip
    assert closed_loop(problem).cost == pytest.approx(0.1331772, rel=1e-3)


def test_the_hot_rod_costs_the_same_on_a_finer_grid():
    envs = [gym.make("tsa_gym/HotRod-v0", horizon=0.5, grid_points=cells) for cells in (16, 160)]
    coarse, fine = (run_batch(env, acting(TSAPlanner(env)), 60)[0].mean() for env in envs)
    assert fine == pytest.approx(coarse, rel=0.05)


def test_the_error_falls_as_the_width_grows_and_a_narrow_tree_says_so():
    problem, noise, grid, *_ = doors(np.random.default_rng(9))
    with pytest.warns(PlanWarning, match="Raise width"):
        narrow = excess(problem, noise, grid, episodes=4, width=12)
    assert narrow > 0.02 > 0.005 > excess(problem, noise, grid, width=400)


def test_a_search_that_a_narrow_width_stops_among_rival_minima_says_so():
    with pytest.warns(PlanWarning, match="Raise width"):
        closed_loop(hard.catalyst_blend(), width=16)


@pytest.mark.parametrize(("terminal", "long"), [(True, True), (True, False), (False, True)])
def test_a_long_plan_shows_progress_on_a_terminal_only(terminal, long, monkeypatch):
    stream, clock = io.StringIO(), itertools.count(0.0, long)
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "monotonic", lambda: next(clock))
    monkeypatch.setattr("tqdm.std.time", itertools.count().__next__)
    closed_loop(classics.luus_cstr())
    assert ("a tree of width" in stream.getvalue()) == (terminal and long)


@pytest.mark.parametrize(
    ("stage", "keywords", "arguments"),
    [
        ("polish", {}, {}),
        ("tree", {"action_levels": 2}, {}),
        ("interpolated values", {}, {"polish": False}),
        ("expected values", {"action_levels": 2, "process_noise": 0.05}, {}),
    ],
)
def test_the_stage_names_what_found_the_plan(stage, keywords, arguments):
    env = gym.make("tsa_gym/Heat-v0", dt=0.2, **keywords)
    rollout(env, planner := TSAPlanner(env, **arguments), 0)
    assert planner.stats.stage == stage


def test_the_polish_alone_stays_in_the_basin_of_rest():
    env = ControlEnv(hard.pendulum((0.86, -0.46), steps=80))
    rollout(env, both := TSAPlanner(env))
    assert both.stats.stage == "tree, then polish"
    with warnings.catch_warnings(action="ignore", category=PlanWarning):
        assert rollout(env, PolishOnlyPlanner(env)).cost > 1.2 * both.value(env.reset()[0])


def test_a_tolerance_adds_the_best_path_of_solves_tree():
    # A needle that no narrow tree finds: only one sequence of controls reaches it.
    needle = np.array([1, -1, -1, 1, 0, 1, -1, 0]) @ 3.0 ** np.arange(7, -1, -1)
    problem = Problem(
        step=lambda y, u, t: 3 * y + u, terminal_cost=lambda y: 1.0 * (y[:, 0] != needle),
        initial_state=[0], dt=1, horizon=8, control_set=[-1, 0, 1],
    )  # fmt: skip
    assert closed_loop(problem, width=4).cost == 1
    assert solve(problem, tolerance=0.1).value == 0
    assert closed_loop(problem, width=4, tolerance=0.1).cost == 0


def test_controls_are_all_that_a_tree_branches_over():
    problem = integrator(control_bounds=None, control_set=[-2, -1, 0])
    assert set(closed_loop(problem, controls=[[-1], [0]]).controls.ravel()) == {-1, 0}


@pytest.mark.parametrize("name", ["Heat", "VanDerPol"])
def test_a_level_is_drawn_after_an_episode_that_needed_no_tree(name):
    env = gym.make(f"tsa_gym/{name}-v0", horizon=0.5, dt=0.05)
    episode = rollout(env, planner := TSAPlanner(env))
    values = planner.plot_level(5).axes[0].collections[0].get_array()
    remaining = planner.value(np.append(episode.states[5], 0.5))
    assert values.min() < remaining < values.max()


def test_a_flat_cost_is_searched_until_a_small_target_is_met():
    angle = np.random.default_rng(0).uniform(0, 6.28)
    target = 1.2 * np.array([np.cos(angle), np.sin(angle)])
    problem = Problem(
        step=lambda y, u, t: y + 0.1 * u, running_cost=lambda y, u, t: np.zeros(len(y)),
        terminal_cost=lambda y: 1.0 * (np.linalg.norm(y - target, axis=1) > 0.01),
        initial_state=[0.0, 0.0], control_bounds=([-1, -1], [1, 1]), dt=0.1, horizon=2,
        autonomous=True,
    )  # fmt: skip
    assert closed_loop(problem).cost == 0


def test_a_field_whose_polish_is_hard_gets_more_starts():
    env = gym.make("tsa_gym/KuramotoSivashinsky-v0", initial_spread=0.5)
    assert closed_loop(env, seed=1).cost < 230  # the best leaf alone leads to 249


def test_loose_bounds_do_not_make_the_controls_too_coarse_for_a_faint_noise():
    def cost(y, u, t):
        return (y[:, 0] - 2) ** 2 + 1e-3 * u[:, 0] ** 2 + 30 * expit((y[:, 0] - 1) / 0.002)

    problem = integrator(
        running_cost=cost, terminal_cost=None, initial_state=[0.0], control_bounds=(-200, 200),
        horizon=2,
    )  # fmt: skip
    env = ControlEnv(problem, process_noise=0.02)
    # Jump to three and a half deviations of the noise from the wall, and stay there.
    simple = run_batch(env, lambda y, n: (0.978 - y) / 0.1, 60)[0].mean()
    assert run_batch(env, acting(TSAPlanner(env)), 60)[0].mean() < 1.01 * simple
