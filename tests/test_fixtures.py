"""Files written by earlier releases open whole, and give the actions that they gave then."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from planners import SB3Planner, TSAPlanner

FIXTURES = Path(__file__).parent / "fixtures"
SMALL_ROD = {"grid_points": 3, "dt": 0.05, "horizon": 0.25}
PLANNERS = {
    "heat-planner-v1": ("Heat", {"process_noise": 0.02}),
    "nonlinear-planner-v1": ("VanDerPol", {"process_noise": 0.01, "horizon": 2.0}),
    "on-off-planner-v1": ("Heat", {"action_levels": 2}),
    "constrained-planner-v1": ("Heat", {"min_temperature": 0.001}),
    "noisy-planner-v2": ("VanDerPol", {"action_levels": 2, "process_noise": 0.2, "horizon": 0.6}),
    "risk-planner-v2": ("Heat", {"min_temperature": 0.11, "process_noise": 0.02, **SMALL_ROD}),
    "tree-only-planner-v2": ("Heat", {"process_noise": 0.001, "control_weight": 0.1, **SMALL_ROD}),
    "risk-planner-v3": ("Heat", {"min_temperature": 0.11, "process_noise": 0.02, **SMALL_ROD}),
    "tree-only-planner-v3": ("Heat", {"control_weight": 0.1, **SMALL_ROD}),
    "reduced-planner-v1": ("AllenCahn", {"process_noise": 0.005, "horizon": 1.0}),
}


def assert_repeats_its_episode(planner, name):
    recorded = np.load(FIXTURES / f"{name}-episode.npz")
    actions = [planner.act(obs) for obs in recorded["observations"]]
    np.testing.assert_allclose(actions, recorded["actions"], atol=1e-6)


@pytest.mark.parametrize("name", PLANNERS)
def test_a_saved_planner_acts_from_its_saved_plans(name):
    equation, keywords = PLANNERS[name]
    env = gym.make(f"tsa_gym/{equation}-v0", **keywords)
    planner = TSAPlanner.load(FIXTURES / f"{name}.npz", env)
    plans = planner.stats.plans
    assert_repeats_its_episode(planner, name)
    assert planner.stats.plans == plans > 0


@pytest.mark.parametrize("name", ["heat-planner-v1", "risk-planner-v2", "tree-only-planner-v2"])
def test_an_old_planner_that_is_saved_again_keeps_its_actions(name, tmp_path):
    equation, keywords = PLANNERS[name]
    env = gym.make(f"tsa_gym/{equation}-v0", **keywords)
    TSAPlanner.load(FIXTURES / f"{name}.npz", env).save(tmp_path / "file")
    assert_repeats_its_episode(TSAPlanner.load(tmp_path / "file", env), name)


def test_a_saved_agent_keeps_its_actions_and_notes():
    agent = SB3Planner.load(FIXTURES / "agent-format-1.zip")
    assert_repeats_its_episode(agent, "agent-format-1")
    assert agent.notes["training_steps"] == 40_000
