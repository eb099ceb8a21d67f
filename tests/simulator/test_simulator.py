import copy
import io
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers

from planners import PlanWarning, TSAPlanner, rollout


class Corridor(gym.Env):
    """Walk from 0 to a goal that `reset` draws. Only arriving pays; each move costs a little."""

    action_space = spaces.Discrete(3, start=-1)
    observation_space = spaces.Box(-100, 100, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.goal = 0, int(self.np_random.choice([-9, 6]))
        return np.zeros(1, np.float32), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.state = self.state + action
        arrived = bool(self.state == self.goal)
        return np.float32([self.state]), 10 * arrived - 0.1 * abs(action), arrived, False, {}


class Slider(gym.Env):
    """x' = x + u/10, paying x² + u²/10; its state is in `position`."""

    action_space = spaces.Box(-5, 5, (1,))
    observation_space = spaces.Box(-100, 100, (1,))

    def __init__(self, noise=0.0):
        self.noise, self.position = noise, 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position = 1.0
        return np.float32([self.position]), {}

    def step(self, action):
        u = float(action[0])
        reward = -(self.position**2 + u**2 / 10)
        self.position += u / 10 + self.noise * self.np_random.normal()
        return np.float32([self.position]), reward, False, False, {}


ACCESSORS = {
    "get_state": lambda env: env.position,
    "set_state": lambda env, state: setattr(env, "position", float(state)),
}
STATE_ONLY = {
    "get_state": lambda env: env.state,
    "set_state": lambda env, state: setattr(env, "state", state),
}
SLIDER_VALUE = (1 + np.sqrt(41)) / 2  # the algebraic Riccati equation's root


def test_a_sparse_reward_is_found_wherever_reset_puts_it():
    env = wrappers.TimeLimit(Corridor(), 30)
    env.reset(seed=0)
    planner, goals = TSAPlanner.for_simulator(env), set()
    for seed in range(4):
        episode = rollout(env, planner, seed)
        goals.add(env.unwrapped.goal)
        assert -episode.cost == pytest.approx(10 - 0.1 * abs(env.unwrapped.goal))
    assert goals == {-9, 6}


def test_a_state_of_whole_numbers_is_only_set_to_ones_that_were_reached():
    env = gym.make("FrozenLake-v1", map_name="8x8", is_slippery=False, max_episode_steps=40)
    env.reset(seed=0)

    def set_state(lake, cell):
        assert cell in lake.P
        lake.s = cell

    planner = TSAPlanner.for_simulator(env, 30, lambda lake: lake.s, set_state)
    assert rollout(env, planner, seed=0).cost == -1


def test_an_endless_task_is_planned_over_a_receding_horizon():
    env = Slider()
    planner = TSAPlanner.for_simulator(env, lookahead=30, width=8, **ACCESSORS)
    (obs, _), total = env.reset(seed=0), 0.0
    assert planner.value(obs) == pytest.approx(SLIDER_VALUE, rel=1e-4)
    for _ in range(45):
        obs, reward, *_ = env.step(planner.act(obs))
        total -= reward
    assert total == pytest.approx(SLIDER_VALUE, rel=1e-4)
    assert 3 < planner.stats.regrowths < 10


def test_the_environment_and_its_random_stream_are_untouched():
    env = wrappers.TimeLimit(Slider(noise=0.02), 15)
    obs, _ = env.reset(seed=3)
    twin, planner = copy.deepcopy(env), TSAPlanner.for_simulator(env, width=8, **ACCESSORS)
    for _ in range(15):
        action = planner.act(obs)
        obs = env.step(action)[0]
        assert obs == twin.step(action)[0]
    assert abs(obs[0]) < 0.2


def test_the_pendulum_swings_up_in_one_swing():
    env = gym.make("Pendulum-v1", max_episode_steps=70)
    episode = rollout(env, TSAPlanner.for_simulator(env, width=16), seed=2)
    assert -episode.cost > -120
    assert episode.states[-10, 0] > 0.999


def test_a_rewarded_ending_is_kept_while_the_effort_to_reach_it_is_cut():
    class Sprint(Slider):
        """Effort is dearer on every other step, and passing 2.9 ends it with a prize."""

        def step(self, action):
            u, self.steps = float(action[0]), getattr(self, "steps", 0) + 1
            self.position += u / 10
            arrived = self.position >= 2.9
            reward = 100 * arrived - (1 + 3 * (self.steps % 2)) * u**2 / 10
            return np.float32([self.position]), reward, arrived, False, {}

    env = wrappers.TimeLimit(Sprint(), 10)
    episode = rollout(env, TSAPlanner.for_simulator(env), seed=0)
    moves = np.diff(episode.states[:-1, 0])
    assert episode.cost < -90
    # The least Σ wu² for a given Σ u has the same wu at every step.
    np.testing.assert_allclose(moves * np.resize([4, 1], len(moves)), moves[1], rtol=0.02)


def test_the_mountain_car_arrives():
    env = gym.make("MountainCarContinuous-v0", max_episode_steps=120)
    assert -rollout(env, TSAPlanner.for_simulator(env, width=16), seed=0).cost > 94


@pytest.mark.filterwarnings("error")
def test_the_cart_pole_stays_up():
    env = gym.make("CartPole-v1", max_episode_steps=120)
    assert rollout(env, TSAPlanner.for_simulator(env, lookahead=40, width=24), seed=0).cost == -120


def table_optimum(env):
    values = np.zeros(len(env.P))
    for _ in range(60):
        moves = [[env.P[s][a][0] for a in env.P[s]] for s in env.P]
        values = [max(r + (0 if over else values[s]) for _, s, r, over in own) for own in moves]
    return values


@pytest.mark.parametrize("name", ["Taxi", "CliffWalking"])
def test_a_table_is_solved_exactly(name):
    env = gym.make(max(key for key in gym.registry if key.startswith(f"{name}-")), 20)
    start, _ = env.reset(seed=3)
    episode = rollout(env, TSAPlanner.for_simulator(env), seed=3)
    assert -episode.cost == table_optimum(env.unwrapped)[start]


def test_the_hull_swings_the_acrobot_up_and_wastes_little_afterwards():
    env = gym.make("Acrobot-v1", max_episode_steps=200)
    planner = TSAPlanner.for_simulator(env, width=64)
    assert rollout(env, planner, seed=0).cost < 75
    assert planner.stats.nodes < planner.stats.simulator_steps < 22_000


def test_a_short_lookahead_makes_progress_towards_a_reward_out_of_sight():
    env = gym.make("MountainCar-v0")
    assert rollout(env, TSAPlanner.for_simulator(env, lookahead=40, width=8), seed=0).cost < 200


class TwoExits(Corridor):
    def step(self, action):
        self.state = self.state + action
        prize = {2: 1.0, -20: 10.0}.get(int(self.state), 0.0)
        return np.float32([self.state]), prize - 0.01, prize > 0, False, {}


def test_a_near_ending_does_not_hide_a_better_one():
    env = wrappers.TimeLimit(TwoExits(), 30)
    assert -rollout(env, TSAPlanner.for_simulator(env), seed=0).cost == pytest.approx(9.8)


@pytest.mark.parametrize(
    ("progress", "terminal", "long", "shown"),
    [
        (None, True, True, True),
        (None, True, False, False),
        (None, False, True, False),
        (False, True, True, False),
        (True, False, False, True),
    ],
)
def test_a_long_plan_shows_progress_on_a_terminal(monkeypatch, progress, terminal, long, shown):
    screen, clock = io.StringIO(), itertools.count(0.0, 0.1 * long)
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
    env = wrappers.TimeLimit(Corridor(), 5)
    TSAPlanner.for_simulator(env, progress=progress).act(env.reset(seed=0)[0])
    assert ("simulator steps" in screen.getvalue()) == shown
    # A slow simulator takes few steps, and the count must move all the same.
    assert (screen.getvalue().count("Planning") > 10) == (shown and long)


def test_wrappers_and_pickling():
    env = wrappers.NormalizeObservation(
        wrappers.RescaleAction(wrappers.TimeLimit(Slider(), 30), np.float32(0), np.float32(1))
    )
    planner = TSAPlanner.for_simulator(env, width=8, **ACCESSORS)
    assert rollout(env, planner).cost == pytest.approx(SLIDER_VALUE, rel=1e-4)
    env = gym.make("Pendulum-v1", max_episode_steps=10)
    planner, (obs, _) = TSAPlanner.for_simulator(env, width=8), env.reset(seed=0)
    obs = env.step(planner.act(obs))[0]
    assert pickle.loads(pickle.dumps(planner)).act(obs) == planner.act(obs)


def test_a_reward_wrapper_draws_a_warning():
    with pytest.warns(UserWarning, match="ClipReward"):
        TSAPlanner.for_simulator(wrappers.ClipReward(gym.make("Pendulum-v1"), -1, 0))


@pytest.mark.filterwarnings("ignore::planners.PlanWarning")
def test_an_environment_with_a_problem_gets_the_ordinary_planner():
    env, spent = gym.make("tsa_gym/VanDerPol-v0", horizon=0.9), set()
    for given in ({}, {"lookahead": 3}, {"width": 5}, {"time_budget": 1e-9}):
        planner, ordinary = TSAPlanner.for_simulator(env, **given), TSAPlanner(env, **given)
        assert type(planner) is TSAPlanner
        assert rollout(env, planner).cost == rollout(env, ordinary).cost
        assert planner.stats.nodes == ordinary.stats.nodes
        spent.add(planner.stats.nodes)
    assert len(spent) == 4


class Momentum(Corridor):
    speed = 0

    def step(self, action):
        self.speed += int(action)
        self.state += self.speed
        return np.float32([self.state]), 0.0, False, False, {}


class Timed(Corridor):
    clock = 0

    def step(self, action):
        self.clock += 1
        return np.float32([self.state]), 0.0, self.clock >= 20, False, {}


@pytest.mark.parametrize(
    ("env", "arguments", "cause"),
    [
        (Momentum(), STATE_ONLY, "hidden state"),
        (Timed(), STATE_ONLY, "hidden state"),
        (Slider(), {"get_state": ACCESSORS["get_state"]}, "together"),
        (Slider(), ACCESSORS | {"set_state": lambda env, state: None}, "cannot be restored"),
        (Slider(), ACCESSORS | {"get_state": lambda env: {"x": 1}}, "set_state failed"),
    ],
)
def test_an_unfit_environment_is_refused(env, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        TSAPlanner.for_simulator(env, **arguments)


def test_a_batch_is_refused():
    env = gym.make("Pendulum-v1")
    with pytest.raises(ValueError, match="no batch"):
        TSAPlanner.for_simulator(env).act([env.reset()[0]] * 2)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("Pendulum-v1", lambda action: 0.5 * action + 0.3),
        ("CartPole-v1", lambda action: 1 - action),
    ],
)
def test_a_caller_who_changes_the_actions_is_warned_once_and_not_stopped(name, change):
    env = gym.make(name)
    planner, (obs, _) = TSAPlanner.for_simulator(env, lookahead=5, width=4), env.reset(seed=0)
    with pytest.warns(PlanWarning, match="other actions") as caught:
        for _ in range(7 if name == "CartPole-v1" else 12):
            obs = env.step(change(planner.act(obs)))[0]
    assert len(caught) == 1


@pytest.mark.parametrize(("seed", "cost"), [(1001, 126.2), (1034, 257.1)])
def test_a_pendulum_gets_up_without_a_needless_swing(seed, cost):
    # Each cost is that of a search twice as dear over the whole episode; a swing more adds 100.
    env = gym.make("Pendulum-v1")
    assert rollout(env, TSAPlanner.for_simulator(env), seed=seed).cost < cost + 4


def test_an_ending_by_the_environments_own_clock_holds_no_state():
    class Timed(Slider):
        def reset(self, *, seed=None, options=None):
            self.time = 0.0
            return super().reset(seed=seed)

        def step(self, action):
            self.time += 0.1
            return *super().step(action)[:3], self.time > 0.55, {}

    value = 0.0
    for _ in range(6):  # the Riccati recursion
        value = 1 + value - value**2 / (10 + value)
    env = Timed()
    cost = rollout(env, TSAPlanner.for_simulator(env, lookahead=30, width=2), seed=0).cost
    assert cost == pytest.approx(value, rel=1e-4)
