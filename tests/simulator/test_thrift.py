"""Plans on simulators whose steps are dear: how many they take, and what a deadline does."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from scipy import linalg, optimize

from planners import PlanWarning, TSAPlanner, rollout

CELLS, STEPS, DT = 24, 60, 0.03
X = np.arange(1, CELLS + 1) / (CELLS + 1)
LAPLACIAN = (np.eye(CELLS, k=1) - 2 * np.eye(CELLS) + np.eye(CELLS, k=-1)) * (CELLS + 1) ** 2
FLOW = linalg.expm(0.03 * DT * LAPLACIAN)
HEATERS = DT * np.exp(-(((X[:, None] - [0.3, 0.7]) / 0.2) ** 2))
TICKS = itertools.count()  # a clock that steps drive; copies would each get their own in a closure


class Rod(gym.Env):
    """y_t = 0.03·y_xx + 2y − cubic·y³ + heaters, which keeps its own time."""

    action_space = spaces.Box(-4, 4, (2,))
    observation_space = spaces.Box(-np.inf, np.inf, (CELLS,), float)
    start = np.sin(np.pi * X) + 0.5 * np.sin(2 * np.pi * X)

    def __init__(self, cubic=0.0):
        self.cubic = cubic

    def reset(self, *, seed=None, options=None):
        self.y, self.n = self.start.copy(), 0
        return self.y, {}

    def step(self, action):
        next(TICKS)
        cost, self.y = self.cost(self.y, action), self.moved(self.y, action)
        self.n += 1
        return self.y, -cost, False, self.n == STEPS, {}

    def moved(self, y, u):
        return (y + DT * (2 * y - self.cubic * y**3)) @ FLOW + u @ HEATERS.T

    def cost(self, y, u):
        return (y**2).mean(axis=-1) + 0.02 * (u**2).sum(axis=-1)

    def least_cost(self, guess=0.0):
        """By L-BFGS-B, with complex-step gradients."""

        def total(flat):
            controls = (flat + 1e-20j * np.eye(len(flat))).reshape(-1, STEPS, 2).swapaxes(0, 1)
            y, costs = self.start, 0.0
            for u in controls:
                y, costs = self.moved(y, u), costs + self.cost(y, u)
            return costs[0].real, costs.imag / 1e-20

        first, bounds = np.full(2 * STEPS, guess), [(-4, 4)] * (2 * STEPS)
        return optimize.minimize(total, first, jac=True, bounds=bounds, options={"ftol": 1e-6}).fun


@pytest.mark.filterwarnings("error::planners.PlanWarning")
@pytest.mark.parametrize(("cubic", "passes"), [(0.0, 32), (3.0, 50)])
def test_a_field_takes_a_few_dozen_passes_over_its_episode(cubic, passes):
    env = wrappers.TimeLimit(Rod(cubic), STEPS)
    planner = TSAPlanner.for_simulator(env)
    planner.act(env.reset()[0])
    assert planner.stats.simulator_steps < passes * STEPS
    assert rollout(env, planner).cost == pytest.approx(Rod(cubic).least_cost(), rel=2e-3)
    assert planner.stats.simulator_steps < 150 * STEPS


class TwoWells(Rod):
    """The rod's mean is charged by a double well, whose far side is the lower."""

    def cost(self, y, u):
        mean = y.mean(axis=-1)
        return (mean**2 - 0.3) ** 2 + 0.1 * mean + 0.002 * (u**2).sum(axis=-1)


def test_a_tree_on_the_learned_model_finds_the_far_basin():
    core = TwoWells(3.0)
    near, far = core.least_cost(), core.least_cost(-3.0)
    assert far < near - 1
    env = wrappers.TimeLimit(core, STEPS)
    planner = TSAPlanner.for_simulator(env)
    with pytest.warns(PlanWarning, match="several minima.*width=32"):
        assert rollout(env, planner).cost < far + 0.02 * (near - far)
    assert planner.stats.simulator_steps < 100 * STEPS  # a tree of real steps takes over 250


def test_a_fit_that_gains_next_to_nothing_is_not_trusted():
    problem = gym.make("tsa_gym/Bistable-v0").unwrapped.problem

    class Medium(gym.Env):
        action_space = spaces.Box(-2, 2, (2,))
        observation_space = spaces.Discrete(1)

        def reset(self, *, seed=None, options=None):
            self.y, self.n = problem.initial_state[None].copy(), 0
            return 0, {}

        def step(self, action):
            self.y, cost = problem.advance(self.y, np.float64(action)[None], self.n)
            self.n += 1
            cost += problem.final_cost(self.y) * (self.n == problem.n_steps)
            return 0, -cost[0], False, False, {}

    env = wrappers.TimeLimit(Medium(), problem.n_steps)
    assert TSAPlanner.for_simulator(env).value(env.reset()[0]) < 3.1  # 5.9 in the basin of rest


class Ripples(Rod):
    """A reaction with many wells, which five random runs do not show well enough."""

    def moved(self, y, u):
        return (y + 3 * DT * np.sin(3 * y)) @ FLOW + u @ HEATERS.T


@pytest.mark.filterwarnings("ignore:The model that was learned")
def test_a_poor_fit_is_fitted_again_and_its_plan_polished_on():
    env = wrappers.TimeLimit(Ripples(), STEPS)
    planner = TSAPlanner.for_simulator(env)
    promised = planner.value(env.reset()[0])
    assert planner.stats.simulator_steps < 70 * STEPS
    assert promised < Ripples().least_cost()
    assert rollout(env, planner).cost < promised - 1e-3  # later plans polish on


def test_a_width_asks_for_trees_of_real_steps_too():
    env, spent = wrappers.TimeLimit(Rod(), 20), []
    for width in (None, 32):
        planner = TSAPlanner.for_simulator(env, width=width)
        planner.act(env.reset()[0])
        spent.append(planner.stats.simulator_steps)
    assert spent[1] > spent[0] + 32 * 20


@pytest.mark.parametrize("budget", [300, 1500, 4000])
def test_a_budget_is_a_deadline_and_is_warned_of_once(monkeypatch, budget):
    env = wrappers.TimeLimit(Rod(3.0), STEPS)
    planner, (obs, _) = TSAPlanner.for_simulator(env, time_budget=budget), env.reset()
    monkeypatch.setattr("time.perf_counter", lambda: next(TICKS))
    with pytest.warns(PlanWarning, match="Raise time_budget") as caught:
        for _ in range(3):
            before = next(TICKS)
            obs = env.step(planner.act(obs))[0]
            assert next(TICKS) - before < 1.25 * budget
    assert len(caught) == 1
    assert not planner.stats.converged


@pytest.mark.filterwarnings("error")
def test_a_budget_that_is_not_reached_changes_nothing():
    env = gym.make("Pendulum-v1", max_episode_steps=10)
    free, bound = (TSAPlanner.for_simulator(env, width=4, time_budget=t) for t in (None, 1e6))
    assert rollout(env, free, seed=0).cost == rollout(env, bound, seed=0).cost


class Kinked(gym.Env):
    """A turning point in the plane, charged for the absolute values of its state and input."""

    action_space = spaces.Box(-1, 1, (2,))
    observation_space = spaces.Box(-np.inf, np.inf, (3,), float)
    rng = np.random.default_rng(1)
    A, B = np.linalg.qr(rng.standard_normal((3, 3)))[0], 0.5 * rng.standard_normal((3, 2))
    start = 2 * rng.standard_normal(3)
    del rng

    def reset(self, *, seed=None, options=None):
        self.x = self.start.copy()
        return self.x, {}

    def step(self, action):
        self.x = self.A @ self.x + self.B @ action
        return self.x, -np.abs(self.x).sum() - 0.1 * np.abs(action).sum(), False, False, {}


def test_absolute_values_reach_the_linear_programme():
    steps = 16
    states = np.eye(3 * steps) - np.kron(np.eye(steps, k=-1), Kinked.A)
    dynamics = np.hstack([states, -np.kron(np.eye(steps), Kinked.B)])
    least = optimize.linprog(
        2 * ([1.0] * (3 * steps) + [0.1] * (2 * steps)),
        A_eq=np.hstack([dynamics, -dynamics]),
        b_eq=np.append(Kinked.A @ Kinked.start, np.zeros(3 * steps - 3)),
        bounds=2 * ([(0, None)] * (3 * steps) + [(0, 1)] * (2 * steps)),
    ).fun
    env = wrappers.TimeLimit(Kinked(), steps)
    cost = rollout(env, TSAPlanner.for_simulator(env, width=4)).cost
    assert cost == pytest.approx(least, rel=2e-3)


def test_a_narrow_window_is_hit_by_finer_controls():
    class Window(Kinked):
        action_space = spaces.Box(-1, 1, (1,))

        def reset(self, *, seed=None, options=None):
            self.x = np.zeros(3)
            return self.x, {}

        def step(self, action):
            self.x = self.x + action
            reward = np.sum(np.abs(self.x[0] - 0.25) < [0.15, 0.03])
            return self.x, float(reward), False, False, {}

    env = wrappers.TimeLimit(Window(), 6)
    assert rollout(env, TSAPlanner.for_simulator(env)).cost == -12
