"""How far from its path a plan answers: far enough to save time, and no further than is safe."""

import gymnasium as gym
import numpy as np
import pytest
from hard_problems import base_stock

from planners import MPCPlanner, TSAPlanner, rollout
from tsa_gym import ControlEnv, Problem

pytestmark = pytest.mark.filterwarnings("error::planners.PlanWarning")


@pytest.mark.parametrize("growth", [1.15, 1.25])
def test_a_small_push_at_the_edge_of_what_switches_can_hold_is_planned_for(growth):
    edge = 1 / (growth - 1)  # beyond it the state runs away, whatever the controls
    start = ((0.998 * edge - 1) / growth + 1) / growth  # down and then up lands just inside it
    problem = Problem(
        step=lambda y, u, t: growth * y + u, running_cost=lambda y, u, t: (y[:, 0] - edge) ** 2,
        initial_state=[start], control_set=[-1, 1], dt=1, horizon=40, autonomous=True,
    )  # fmt: skip
    env = ControlEnv(problem)
    planner = TSAPlanner(env)
    calm = rollout(env, planner)
    assert calm.controls[:2, 0].tolist() == [-1, 1]
    pushed = {"state": calm.states[1] + 0.03, "step": 1}  # a switch moves the state by 2
    assert rollout(env, planner, options=pushed).states.max() < 1.5 * edge


def test_on_a_stable_system_a_deviation_far_below_a_switch_needs_no_plan():
    env = gym.make("tsa_gym/Heat-v0", action_levels=2, sensor_noise=1e-4)
    planner = TSAPlanner(env)
    assert rollout(env, planner, 0).cost == pytest.approx(0.011333973, abs=1e-9)
    assert planner.stats.plans == 1


def test_a_large_correction_is_planned_since_later_bounds_may_bind():
    env = gym.make("tsa_gym/ReactionDiffusion-v0", process_noise=0.2)
    ours, exact = (
        np.mean([rollout(env, planner, seed).cost for seed in range(10)])
        for planner in (TSAPlanner(env), MPCPlanner(env))
    )
    assert ours < 1.005 * exact


def test_a_plan_that_soon_leads_back_into_the_tree_needs_no_other_tree():
    env = ControlEnv(base_stock(), process_noise=0.5)
    planner = TSAPlanner(env)
    planner.act(env.reset(seed=0)[0])
    planner.act(np.array([-9, 1 / env.problem.n_steps], np.float32))
    assert planner.stats.plans == 2 and planner.stats.stage != "expected values"
