"""The `sensors` scenario: filters for the planners, and a memory for the agents."""

import numpy as np
import pytest
from scipy import sparse

from planners import Comparison, LQRPlanner, SB3Planner, compare, rollout
from planners.bench.scenarios import read_cases
from tsa_gym.registration import EQUATIONS

SMALL = {"grid_points": 9, "dt": 0.125}


@pytest.mark.parametrize("name", EQUATIONS.values())
def test_every_environment_has_a_sensors_scenario_that_hides_some_state(name):
    (case,) = read_cases(name, "sensors")
    plant = case.model.make().plant
    assert 1 <= plant.sensors.shape[0] < plant.problem.state_dim
    assert min(plant.initial_spread, plant.process_noise, plant.sensor_noise) > 0


def test_the_report_has_the_filters_estimate_beside_the_truth(tmp_path):
    planners = {"lqr": "lqr", "idle": lambda obs: [1.0]}
    made = compare("heat", planners, scenarios="sensors", settings=SMALL, episodes=2, out=tmp_path)
    env = read_cases("heat", "sensors", SMALL)[0].plant.make()
    episode, comparison = rollout(env, LQRPlanner(env), seed=0), Comparison.load(made.folder)
    lqr, idle = (run.history for run in comparison.cases[0].runs)
    for name in ("states", "estimates", "spreads"):
        np.testing.assert_allclose(lqr[name], getattr(episode, name), rtol=1e-3)
    assert "estimates" not in idle and (made.folder / "heat-sensors-estimates.png").exists()
    _, halfway, _ = comparison.figures()["heat-sensors-estimates"].axes
    truth, estimate = (line.get_ydata().tolist() for line in halfway.lines)
    assert (truth, estimate) == (lqr["states"][4], lqr["estimates"][4])
    top = halfway.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((episode.estimates + 2 * episode.spreads)[4].max(), 1e-3)


def test_a_matrix_of_sensors_is_part_of_what_is_compared():
    matrices = sparse.eye_array(2, 9), sparse.eye_array(2, 9, k=1), np.eye(3, 9)
    cases = [read_cases("heat", "sensors", SMALL | {"sensors": each})[0] for each in matrices]
    assert len({str(case.plant.description) for case in cases}) == 3


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_an_agent_remembers_in_the_test_what_it_did_in_training(tmp_path, algorithm):
    budget = {"training_seeds": 1, "train_steps": 32, "episodes": 2, "agents": tmp_path}
    comparison = compare("heat", algorithm, scenarios="sensors", settings=SMALL, **budget)
    (run,) = comparison.cases[0].runs
    agent = SB3Planner.load(next(tmp_path.iterdir()))
    assert agent.memory == 8 and "its last 8 observations" in " ".join(str(comparison).split())
    assert agent.model.observation_space.shape == (8 * (4 + 1 + 1),)
    env = read_cases("heat", "sensors", SMALL)[0].plant.make()
    assert rollout(env, agent, seed=1).cost == pytest.approx(run.costs[1], 1e-9)
    validated = np.mean([rollout(env, agent, seed=2**31 + i).cost for i in range(32)])
    assert validated == pytest.approx(min(cost for _, cost in run.training["curve"]), 1e-6)


def test_a_supplied_policys_state_is_carried_through_an_episode_and_no_further():
    seen = []

    class Counts:
        def predict(self, obs, state=None, episode_start=None, deterministic=False):
            seen.append(state)
            return np.zeros(1), (state or 0) + 1

    compare("heat", [Counts()], scenarios="sensors", settings=SMALL, episodes=2)
    assert seen == 2 * [None, *range(1, 8)]
