"""Random simulators, against value iteration and Riccati's equation."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from scipy.sparse import csgraph

from planners import PlanWarning, TSAPlanner, rollout

pytestmark = pytest.mark.filterwarnings("error::planners.PlanWarning")


def played(env, planner, steps):
    states, actions = [env.reset(seed=0)[0]], []
    for _ in range(steps):
        actions.append(planner.act(states[-1]))
        states.append(env.step(actions[-1])[0])
    return np.ravel(actions), np.ravel(states[:-1])


def action_values(table, horizon):
    q = np.zeros((horizon + 1, len(table), len(table[0])))
    for n in reversed(range(horizon)):
        value = q[n + 1].max(axis=1)
        for s, a in np.ndindex(q[n].shape):
            q[n, s, a] = sum(p * (r + (not end) * value[to]) for p, to, r, end in table[s][a])
    return q


class Table(gym.Env):
    """A random Markov decision process, in which the last state ends the episode."""

    action_space, observation_space = spaces.Discrete(2), spaces.Discrete(5)

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.chances, self.pays = rng.dirichlet([0.4] * 5, (5, 2)), rng.normal(size=(5, 2, 5))
        outcomes = np.broadcast_arrays(self.chances, np.arange(5), self.pays, np.arange(5) == 4)
        self.P = np.rec.fromarrays(outcomes).tolist()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s = 0
        return 0, {}

    def step(self, action):
        chances, pays = self.chances[self.s, action], self.pays[self.s, action]
        self.s = int((self.np_random.random() > chances.cumsum()[:-1]).sum())
        return self.s, pays[self.s], self.s == 4, False, {}


@pytest.mark.parametrize("seed", [0, 1, "lake"])
def test_a_small_random_task_gets_value_iteration_once(seed):
    core = gym.make("FrozenLake-v1").unwrapped if seed == "lake" else Table(seed)
    env, q = wrappers.TimeLimit(core, 30), action_values(core.P, 30)
    planner, (obs, _), lost = TSAPlanner.for_simulator(env), env.reset(seed=2), 0.0
    assert -planner.value(obs) == pytest.approx(q[0, obs].max(), rel=0.05)
    for n in range(30):
        action = planner.act(obs)
        lost += q[n, obs].max() - q[n, obs, action]
        obs, _, ended, *_ = env.step(action)
        if ended:
            break
    assert lost < 0.03
    assert planner.stats.plans == 1


class Bet(gym.Env):
    """No stake pays 1. A stake of 1 pays `win` by this chance and else `loss`, a step late."""

    observation_space = spaces.Discrete(1)

    def __init__(self, chance, win, loss, space=None):
        self.odds, self.action_space = (chance, win, loss), space or spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.due = 0.0
        return 0, {}

    def step(self, action):
        (chance, win, loss), stake, paid = self.odds, float(np.sum(action)), self.due
        self.due = 1 - stake + stake * (win if self.np_random.random() < chance else loss)
        return 0, paid, False, False, {}


BETS = [((0.5, 3.5, -9.5), 0), ((0.97, 2.5, -200.5), 0), ((0.1, 40.5, -0.5), 1)]


@pytest.mark.parametrize(("odds", "stake"), BETS)
@pytest.mark.parametrize("space", [None, spaces.Box(0, 1, (1,))])
def test_a_bet_is_taken_by_its_mean(odds, stake, space):
    env = wrappers.TimeLimit(Bet(*odds, space), 3)
    actions, _ = played(env, TSAPlanner.for_simulator(env, width=2), 2)
    np.testing.assert_allclose(actions, stake, atol=1e-3)


def test_a_random_task_with_no_time_limit_is_grown_once_too():
    env = Bet(*BETS[2][0])
    planner, (obs, _) = TSAPlanner.for_simulator(env, lookahead=8), env.reset(seed=0)
    planner.act(obs)
    nodes = planner.stats.nodes
    for _ in range(12):
        action = planner.act(obs)
        assert action == 1
        obs = env.step(action)[0]
    assert planner.stats.nodes == nodes


def test_what_only_a_rare_leap_reaches_in_time_is_valued():
    class Ladder(Bet):
        observation_space = spaces.Discrete(8)

        def step(self, action):
            leaps = self.due == 0 and 0.6 < self.np_random.random() < 0.62
            self.due = min(self.due + (4 if leaps else 1), 7)
            return int(self.due), 100.0 * (self.due == 7), False, False, {}

    env = wrappers.TimeLimit(Ladder(0, 0, 0), 4)
    assert TSAPlanner.for_simulator(env).value(env.reset()[0]) == pytest.approx(-2, rel=0.3)


class Drift(gym.Env):
    """x' = x + u + noise, paying x² + u². Beyond `edge` it falls, which costs 50."""

    action_space = spaces.Box(-2, 2, (1,))
    observation_space = spaces.Box(-np.inf, np.inf, (1,), float)

    def __init__(self, noise, edge=-np.inf):
        self.noise, self.edge = noise, edge

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 2.1
        return np.array([self.x]), {}

    def step(self, action):
        cost = self.x**2 + float(action[0]) ** 2
        self.x += float(action[0]) + self.noise * self.np_random.normal()
        fell = self.x < self.edge
        return np.array([self.x]), -cost - 50 * fell, fell, False, {}


def test_mild_noise_is_met_by_the_riccati_feedback_of_one_plan():
    env, gains, value = wrappers.TimeLimit(Drift(0.1), 8), [], 0.0
    for _ in range(8):
        gains.insert(0, value / (1 + value))
        value = 1 + gains[0]
    planner = TSAPlanner.for_simulator(env, width=2)
    actions, states = played(env, planner, 8)
    np.testing.assert_allclose(actions, -np.array(gains) * states, atol=0.02)
    assert planner.stats.plans == 1


def test_a_chance_of_falling_is_charged_for():
    env = wrappers.TimeLimit(Drift(0.2, edge=1.0), 2)
    action = TSAPlanner.for_simulator(env, width=2).act(env.reset(seed=0)[0])
    assert 2.1 + action[0] > 1.0 + 1.5 * 0.2  # with no noise, the best step ends at 1.05


def test_whole_outcomes_that_are_too_many_to_list_draw_a_warning():
    class Stock(Drift):
        def step(self, action):
            self.x = round(self.x) + int(self.np_random.integers(3))
            return np.array([self.x], float), -((self.x - float(action[0])) ** 2), False, False, {}

    env = wrappers.TimeLimit(Stock(0), 2)
    with pytest.warns(PlanWarning, match="most central outcome"):
        TSAPlanner.for_simulator(env, width=1).act(env.reset(seed=0)[0])


class Maze(gym.Env):
    """A grid of 13 × 13 tolls, with a prize in one cell."""

    action_space, observation_space = spaces.Discrete(4), spaces.Discrete(1)
    tolls = np.random.default_rng(0).integers(1, 9, (13, 13))
    moves = ((1, 0), (0, 1), (-1, 0), (0, -1))

    def reset(self, *, seed=None, options=None):
        self.cell = 0, 0
        return 0, {}

    def step(self, action):
        self.cell = tuple(np.clip(np.add(self.cell, self.moves[action]), 0, 12).tolist())
        arrived = self.cell == (9, 12)
        return 0, 500.0 * arrived - self.tolls[self.cell], arrived, False, {}


def test_each_state_of_a_small_task_is_stepped_from_once():
    cells = np.array(list(np.ndindex(13, 13)))
    beside = np.abs(cells[:, None] - cells).sum(axis=2) == 1
    least = csgraph.dijkstra(beside * Maze.tolls.ravel(), indices=0)[9 * 13 + 12]
    env = wrappers.TimeLimit(Maze(), 60)
    planner = TSAPlanner.for_simulator(env)
    assert rollout(env, planner).cost == least - 500
    assert planner.stats.nodes == 168
    assert planner.stats.simulator_steps < 2000
