"""Every kind of action space, against dynamic programming, brute force and least squares."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, OneOf, Text, Tuple
from scipy import optimize

from planners import PlanWarning, TSAPlanner

STEPS, GOAL = 4, 7.0


class Point(gym.Env):
    """`effect(action)` gives a push and its price. Each step also pays for missing the goal."""

    observation_space = Box(-np.inf, np.inf, (1,), float)

    def __init__(self, space, effect, goal=GOAL):
        self.action_space, self.effect, self.goal = space, effect, goal

    def reset(self, *, seed=None, options=None):
        self.x = 0.0
        return np.zeros(1), {}

    def step(self, action):
        assert self.action_space.contains(action)
        push, price = map(float, self.effect(action))
        self.x += push
        return np.array([self.x]), -((self.x - self.goal) ** 2) - price, False, False, {}


def planned_cost(core, steps=STEPS, **arguments):
    env = wrappers.TimeLimit(core, steps)
    planner, (obs, _), cost = TSAPlanner.for_simulator(env, **arguments), env.reset(), 0.0
    for _ in range(steps):
        obs, reward, *_ = env.step(planner.act(obs))
        cost -= reward
    assert planner.stats.plans == 1
    return cost


def squared(push):
    return lambda action: (push(action), float(push(action)) ** 2)


def least_over(pushes):
    """By dynamic programming over the places that whole pushes reach."""
    costs = {0: 0.0}
    for _ in range(STEPS):
        moves = [(x + u, c + (x + u - GOAL) ** 2 + u**2) for x, c in costs.items() for u in pushes]
        costs = dict(sorted(moves, reverse=True))
    return min(costs.values())


def least_squares(low=-np.inf, high=np.inf, prices=1.0, drift=0.0, goal=GOAL, steps=STEPS):
    sums = np.tri(steps)
    matrix = np.vstack([sums, np.sqrt(prices) * np.eye(steps)])
    wanted = np.append(goal - sums @ (drift + np.zeros(steps)), np.zeros(steps))
    return 2 * optimize.lsq_linear(matrix, wanted, (low, high), "bvls").cost


NESTED = Dict(z=Tuple([Discrete(2, start=1), MultiBinary(2)]), a=Dict(b=Discrete(3, start=-1)))
FINITE = {  # a space, its push, and all of the pushes
    "offset": (MultiDiscrete([3, 2], start=[-1, 2]), lambda a: a[0] * a[1], [-3, -2, 0, 2, 3]),
    "matrix": (
        MultiDiscrete([[2, 3], [1, 2]]),
        lambda a: 5 * a[0, 0] - a[0, 1],
        [-2, -1, 0, 3, 4, 5],
    ),
    "bits": (MultiBinary([2, 2]), lambda a: 3 * a[1, 0] - a[0, 1], [-1, 0, 2, 3]),
    "nested": (NESTED, lambda a: a["z"][0] * a["a"]["b"] + 3 * a["z"][1][1], range(-2, 6)),
    "whole box": (Box(-2, 3, (1,), np.int16), lambda a: a[0], range(-2, 4)),
    "many labels": (Discrete(60), lambda a: {3: 4, 11: 2, 17: 1}.get(a, 0), [0, 1, 2, 4]),
    "too many to list": (MultiBinary(70), lambda a: a[:6].sum() - a[66:].sum(), range(-4, 7)),
    "unbounded whole": (Box(-np.inf, np.inf, (1,), np.int64), lambda a: a[0], range(-9, 10)),
}


@pytest.mark.parametrize("name", FINITE)
def test_whole_numbers_of_any_structure(name):
    space, push, pushes = FINITE[name]
    assert planned_cost(Point(space, squared(push))) == least_over(pushes)


@pytest.mark.parametrize(("unit", "low"), [(1e-6, -np.inf), (1e5, -np.inf), (1.0, 0.0)])
def test_an_unbounded_action_in_any_unit(unit, low):
    core = Point(Box(low, np.inf, (1,)), squared(lambda a: a[0] / unit))
    assert planned_cost(core, width=2) == pytest.approx(least_squares(low), rel=1e-4)


def test_the_largest_float_is_no_bound():
    largest = np.finfo(np.float32).max
    core = Point(Box(-largest, largest, (1,)), squared(lambda a: a[0]))
    assert planned_cost(core, width=2) == pytest.approx(least_squares(), rel=1e-4)


def test_a_plan_may_go_far_beyond_the_range_that_was_explored():
    core = Point(Box(-np.inf, np.inf, (1,)), lambda a: (a[0], 1e-3 * a[0] ** 2))
    assert planned_cost(core, 25, width=2) == pytest.approx(
        least_squares(prices=1e-3, steps=25), rel=1e-3
    )


def test_bounded_and_unbounded_parts_side_by_side():
    def effect(action):
        free, dear = action["free"][0], action["dear"][0, 1] / 1000
        return free + dear, dear**2

    space = Dict(free=Box(-1, 1, (1,)), dear=Box(-np.inf, np.inf, (1, 2), float))
    sums = np.hstack([np.tri(STEPS)] * 2)
    matrix = np.vstack([sums, np.eye(STEPS, 2 * STEPS, STEPS)])
    limits = np.repeat([1, np.inf], STEPS)
    best = optimize.lsq_linear(matrix, np.repeat([GOAL, 0], STEPS), (-limits, limits), "bvls")
    assert planned_cost(Point(space, effect), width=2) == pytest.approx(2 * best.cost, rel=1e-4)


@pytest.mark.parametrize("bound", [2.0, np.inf])
def test_a_gear_and_a_throttle(bound):
    kicks, fees = np.array([0.0, 4.0, -1.0]), np.array([0.0, 3.0, 0.5])

    def effect(action):
        gear, (throttle,) = action
        return kicks[gear] + throttle, fees[gear] + throttle**2

    best = min(
        fees[gears].sum() + least_squares(-bound, bound, drift=kicks[gears])
        for gears in map(list, itertools.product(range(3), repeat=STEPS))
    )
    core = Point(Tuple([Discrete(3), Box(-bound, bound, (1,))]), effect)
    assert planned_cost(core) == pytest.approx(best, rel=1e-4)


def test_a_caller_may_change_the_action_that_it_is_given():
    env = wrappers.TimeLimit(Point(NESTED, squared(FINITE["nested"][1])), 9)
    planner, (obs, _) = TSAPlanner.for_simulator(env, width=2), env.reset()
    planner.act(obs)["a"].clear()
    assert NESTED.contains(planner.act(obs))
    with pytest.warns(PlanWarning, match="other actions"):
        for _ in range(7):
            obs = env.step({"a": {"b": -1}, "z": (2, planner.act(obs)["z"][1] * 0)})[0]


@pytest.mark.parametrize(
    ("space", "cause"),
    [
        (Dict(say=Text(3), go=Discrete(2)), r"Text.*Dict or Tuple"),
        (OneOf([Discrete(2)]), "OneOf"),
        (Dict(), "no entries"),
    ],
)
def test_other_spaces_are_refused(space, cause):
    with pytest.raises(ValueError, match=cause):
        TSAPlanner.for_simulator(Point(space, None))
