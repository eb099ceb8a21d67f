import gymnasium as gym
import numpy as np
import pytest
from simulation import held, simulate

from planners import MPCPlanner, rollout
from tsa_gym.pdes.hot_rod import hot_rod

ROD = "tsa_gym/HotRod-v0"


def test_a_cooling_rod_is_reached_at_second_order_in_space_and_time():
    errors = []
    for cells in (40, 80):
        problem = hot_rod(grid_points=cells, dt=1 / cells, horizon=1, scheme="crank_nicolson")
        ripple = 0.1 * np.exp(-0.1 * np.pi**2) * np.cos(np.pi * problem.grid.x)
        final = simulate(problem, held(problem, 0))[0][0, -1]
        errors.append(np.abs(final - (0.8 + ripple) / np.e).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_only_the_part_above_the_limit_pays_the_steep_charge():
    states = np.array([[0.9, 0.9], [1.05, 1.05], [0.9, 1.15]])
    rates = hot_rod(grid_points=2).running_cost(states, np.ones((3, 2)), 0.0)
    np.testing.assert_allclose(rates - 0.002, [0.01, 0.0025, (0.01 + 0.0225 + 200 * 0.01) / 2])


@pytest.mark.parametrize(("keywords", "noise"), [({}, 0.2), ({"process_noise": 0.0}, 0.0)])
def test_the_id_brings_its_own_noise_and_a_keyword_overrides_it(keywords, noise):
    single, batch = gym.make(ROD, **keywords), gym.make_vec(ROD, 2, **keywords)
    assert single.unwrapped.plant.process_noise == batch.single_env.plant.process_noise == noise


def test_aiming_below_the_setpoint_beats_certainty_equivalence_only_under_noise():
    def cost(setpoint, noise):
        env = gym.make(ROD, horizon=1.0, process_noise=noise)
        planner = MPCPlanner(gym.make(ROD, horizon=1.0, setpoint=setpoint), iterations=5)
        return np.mean([rollout(env, planner, seed=s).cost for s in range(4 if noise else 1)])

    assert cost(0.95, 0.2) < 0.7 * cost(1.0, 0.2)
    assert cost(0.95, 0.0) > 1.1 * cost(1.0, 0.0)
