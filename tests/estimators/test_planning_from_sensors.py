"""The real planners, from sensors."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from lqg_oracle import Lqg

from planners import LQRPlanner, MPCPlanner, MPPIPlanner, TSAPlanner, rollout

pytestmark = pytest.mark.filterwarnings("error")

NOISE = {"initial_spread": 0.05, "process_noise": 0.02, "sensor_noise": 0.01}
LOOSE = {"control_bounds": (-100, 100)}


def cost(env, planner, episodes=2):
    return np.mean([rollout(env, planner, seed).cost for seed in range(episodes)])


@pytest.mark.parametrize("planner", [TSAPlanner, LQRPlanner, MPCPlanner])
@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("Heat", {"sensors": 2, **NOISE}),
        # An observation is then as long as one of the whole state, and must not be taken for it.
        ("Heat", {"sensors": 4, "grid_points": 5, **NOISE}),
        ("GinzburgLandau", {"grid_points": 49, "horizon": 20}),
    ],
)
def test_linear_problems_cost_what_lqg_does(name, keywords, planner):
    env = gym.make(f"tsa_gym/{name}-v0", **keywords, **LOOSE)
    assert cost(env, planner(env)) == pytest.approx(cost(env, Lqg(env)), rel=1e-3)


@pytest.mark.parametrize("kind", [TSAPlanner, LQRPlanner, MPCPlanner, MPPIPlanner])
def test_a_filter_helps_under_noisy_observations_and_survives_pickling(kind):
    env = gym.make("tsa_gym/Heat-v0", grid_points=20, process_noise=0.01, sensor_noise=0.2)
    planner, total = kind(env, estimator="ensemble"), 0.0
    obs, _ = env.reset(seed=0)
    for n in range(20):
        planner = pickle.loads(pickle.dumps(planner)) if n == 7 else planner
        obs, reward, *_ = env.step(planner.act(obs))
        total -= reward
    assert total == pytest.approx(cost(env, kind(env, estimator="ensemble"), 1), rel=1e-6)
    assert total < 0.99 * cost(env, kind(env), 1)


def test_a_saved_planner_keeps_its_filter(tmp_path):
    env = gym.make("tsa_gym/Heat-v0", sensors=2, **NOISE)
    planner = TSAPlanner(env, estimator="ensemble")
    expected = cost(env, planner)
    planner.save(tmp_path / "planner")
    loaded = TSAPlanner.load(tmp_path / "planner", env)
    assert loaded.estimator.kind == "ensemble"
    assert cost(env, loaded) == pytest.approx(expected, rel=1e-4)
