"""Each half of the planner alone, and what is lost without the other."""

import gymnasium as gym
import pytest
from tree_problems import closed_loop, integrator

from planners import MPCPlanner, TSAPlanner, rollout
from planners.search import search
from planners.tsa import PolishOnlyPlanner
from tsa_gym import ControlEnv

HEAT_OPTIMUM = 0.010042927


def make(name, **keywords):
    return gym.make(f"tsa_gym/{name}-v0", **keywords)


@pytest.fixture
def no_polish(monkeypatch):
    monkeypatch.setattr(search, "polish", None)


@pytest.mark.parametrize(("feedback", "excess"), [("rbf", 5e-4), ("nearest", 5e-3)])
def test_trees_alone_solve_heat(feedback, excess, no_polish):
    env = make("Heat")
    planner = TSAPlanner(env, feedback, polish=False)
    assert rollout(env, planner).cost < (1 + excess) * HEAT_OPTIMUM
    assert (planner.stats.stage, planner.stats.plans) == ("interpolated values", 1)
    planner.plot_level(5)


@pytest.mark.parametrize(
    ("feedback", "excess", "count"), [("rbf", 1.5e-3, 10), ("nearest", 0.015, 1)]
)
def test_trees_alone_are_close_to_exact_mpc_under_noise(feedback, excess, count, no_polish):
    env = make("Heat", process_noise=0.05)
    planners = TSAPlanner(env, feedback, polish=False), MPCPlanner(env)
    ours, exact = (sum(rollout(env, each, i).cost for i in range(count)) for each in planners)
    assert ours < (1 + excess) * exact


def test_trees_alone_keep_clear_of_a_steep_charge_under_noise(no_polish):
    problem = integrator(
        running_cost=lambda y, u, t: y[:, 0] ** 2 + 0.1 * u[:, 0] ** 2 + 50 * (y[:, 0] < 0.45)
    )
    env = ControlEnv(problem, process_noise=0.1)
    planner = TSAPlanner(env, polish=False)
    planner.act(env.reset()[0])
    assert planner.stats.stage == "expected values"
    assert min(rollout(env, planner, seed).states.min() for seed in range(10)) > 0.45


def test_trees_alone_solve_advection(no_polish):
    assert closed_loop(make("Advection"), polish=False).cost <= 0.0545


def test_trees_alone_answer_beside_their_path_without_planning_again():
    env = ControlEnv(integrator())
    planner = TSAPlanner(env, polish=False)
    options = {"state": 1.005 * rollout(env, planner).states[3], "step": 3}
    best = rollout(env, TSAPlanner(env), options=options).cost
    assert planner.value(env.reset(options=options)[0]) == pytest.approx(best, rel=1e-3)
    assert rollout(env, planner, options=options).cost == pytest.approx(best, rel=1e-4)
    assert planner.stats.plans == 1


@pytest.mark.parametrize("levels", [None, 3])
def test_trees_alone_meet_a_constraint(levels):
    env = ControlEnv(integrator(constraint=lambda y, t: 0.45 - y), action_levels=levels)
    episode = closed_loop(env, polish=False)
    assert episode.violation == 0
    assert episode.cost < 1.02 * closed_loop(env).cost


def test_trees_alone_refuse_a_terminal_equality():
    with pytest.raises(ValueError, match="terminal_equality"):
        TSAPlanner(ControlEnv(integrator(terminal_equality=lambda y: y)), polish=False)


def test_the_polish_alone_is_exact_on_heat_and_rounds_on_a_finite_set():
    assert rollout(make("Heat"), PolishOnlyPlanner(make("Heat"))).cost == pytest.approx(
        HEAT_OPTIMUM
    )
    env = make("Heat", action_levels=2)
    assert rollout(env, PolishOnlyPlanner(env)).cost > 1.005 * closed_loop(env).cost
