"""Episodes that end at a goal."""

import gymnasium as gym
import numpy as np
import pytest

from planners import LQRPlanner, MPPIPlanner, exact_optimum, rollout
from planners.core.fingerprint import difference, fingerprint
from tsa_gym import ControlEnv, ControlVectorEnv, Problem


def walk(**keywords):
    """Steps of at most 0.1 from 0 towards the goal y ≥ 0.35, each costing its time."""
    arguments = {
        "step": lambda y, u, t: y + 0.1 * u,
        "running_cost": lambda y, u, t: np.ones(len(y)),
        "until": lambda y, t: 0.35 - y[:, 0],
        "initial_state": [0.0],
    }
    return Problem(**arguments | keywords, dt=0.1, horizon=1.0, control_bounds=(-1, 1))


def test_the_terminal_cost_is_charged_at_the_goal_and_discounted_to_it():
    env = ControlEnv(walk(terminal_cost=lambda y: 5 * y[:, 0], discount=0.7))
    episode = rollout(env, lambda obs: [1.0])
    factors = np.exp(-0.07 * np.arange(5))
    assert episode.reached and len(episode.controls) == 4
    assert episode.cost == pytest.approx(0.1 * factors[:4].sum() + factors[4] * 5 * 0.4)
    with pytest.raises(gym.error.ResetNeeded):
        env.step([1.0])
    idle = rollout(env, lambda obs: [-1.0])
    assert not idle.reached and idle.costs[-1] == pytest.approx(0.1 * np.exp(-0.63) - 5 / np.e**0.7)


def test_the_goal_is_tested_after_the_noise_at_the_new_time_and_never_at_the_start():
    env = ControlEnv(walk(), process_noise=0.5)
    for seed in range(20):
        path = rollout(env, lambda obs: [0.5], seed=seed).states[:, 0]
        assert (path[:-1] < 0.35).all() and (path[-1] >= 0.35 or len(path) == 11)
    timed = ControlEnv(walk(until=lambda y, t: np.full(len(y), 0.25 - t)))
    assert len(rollout(timed, lambda obs: [0.0]).controls) == 3
    assert len(rollout(ControlEnv(walk(initial_state=[1.0])), lambda obs: [0.0]).controls) == 1


def test_terminal_constraints_apply_wherever_the_episode_ends():
    env = ControlEnv(walk(terminal_constraint=lambda y: 0.5 - y[:, 0]))
    env.reset()
    assert [env.step([1.0])[4]["violation"] for _ in range(4)] == pytest.approx([0, 0, 0, 0.1])


def test_a_faulty_until_is_named():
    with pytest.raises(ValueError, match="until returned shape"):
        walk(until=lambda y, t: y)
    env = ControlEnv(walk(until=lambda y, t: 1 + np.sqrt(0.15 - y[:, 0])))
    with pytest.raises(ValueError, match="until returned NaN after step 1"):
        rollout(env, lambda obs: [1.0])


@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode)[:2])
def test_copies_end_one_by_one_as_separate_environments_do(mode):
    problem = walk(terminal_cost=lambda y: y[:, 0], terminal_equality=lambda y: y[:, 0] - 0.4)
    noise = {"process_noise": lambda y, u, t: 0.3 * u}
    ours = ControlVectorEnv(problem, 4, autoreset_mode=mode, **noise)
    makers = [lambda: ControlEnv(problem, **noise)] * 4
    theirs = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    ours.reset(seed=0), theirs.reset(seed=0)
    actions = np.array([[1.0], [0.7], [0.4], [-1.0]], np.float32)
    for _ in range(25):
        (*found, info), (*right, expected) = ours.step(actions), theirs.step(actions)
        np.testing.assert_allclose(np.column_stack(found), np.column_stack(right))
        for key in ("reached", "violation"):
            np.testing.assert_array_equal(info.get(key), expected.get(key))


def test_mppi_stops_paying_at_the_goal():
    # Past the goal the cost is huge, so a planner that looked beyond it would hold back.
    env = ControlEnv(walk(running_cost=lambda y, u, t: 1 + 1e3 * (y[:, 0] >= 0.35)))
    assert rollout(env, MPPIPlanner(env, samples=32, iterations=2)).cost == pytest.approx(0.4)


def test_what_cannot_end_early_says_so():
    arguments = {"A": -1, "B": 1, "Q": 1, "R": 1, "initial_state": 1, "dt": 0.1, "horizon": 1}
    problem = Problem.linear_quadratic(**arguments, until=lambda y, t: y[:, 0] - t)
    assert problem.is_linear_quadratic and not problem.autonomous
    with pytest.raises(ValueError, match=r"LQRPlanner .* until"):
        LQRPlanner(ControlEnv(problem))
    assert exact_optimum(problem) is None
    assert difference(fingerprint(Problem.linear_quadratic(**arguments)), problem) == "until"
