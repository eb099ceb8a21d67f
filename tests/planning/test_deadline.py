"""`time_budget`, on a clock that moves one second each time that it is read."""

import itertools
import time
import warnings

import numpy as np
import pytest

from planners import InfeasibleError, TSAPlanner
from tsa_gym import ControlEnv, Problem

BOX, SET = {"control_bounds": (-2, 2)}, {"control_set": [-2, 0, 2]}
KINDS = {
    "an equality": BOX | {"terminal_equality": lambda y: y - [np.pi, 0]},
    "a set": SET | {"terminal_constraint": lambda y: np.hypot(y[:, 0] - np.pi, y[:, 1]) - 0.3},
    "a goal": BOX | {
        "until": lambda y, t: np.hypot(y[:, 0] - np.pi, y[:, 1]) - 0.05,
        "running_cost": lambda y, u, t: np.ones(len(y)),
    },
}  # fmt: skip


def swing(**statement):
    problem = Problem.from_ode(
        f=lambda y, u, t: np.column_stack([y[:, 1], u[:, 0] - np.sin(y[:, 0])]),
        initial_state=[0, 0], dt=0.3, horizon=4.2, autonomous=True, scheme="heun",
        **{"running_cost": lambda y, u, t: u[:, 0] ** 2} | statement,
    )  # fmt: skip
    return ControlEnv(problem)


def value(env, budget):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        planner, obs = TSAPlanner(env, time_budget=budget), env.reset()[0]
        planner.act(obs)
    return planner.value(obs), " ".join(str(each.message) for each in caught)


@pytest.fixture(autouse=True)
def ticking(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: float(next(ticks)))


@pytest.mark.parametrize("kind", KINDS)
def test_a_hurried_plan_is_as_good_or_says_so_and_is_never_called_infeasible(kind):
    env = swing(**KINDS[kind])
    least, said = value(env, None)
    assert not said
    hurried = [value(env, budget) for budget in (2, 20, 60, 150)]
    assert "time_budget" in hurried[0][1]
    for cost, said in hurried:
        assert "time_budget" in said or (not said and cost < 1.02 * least)


def test_with_time_to_spare_an_infeasible_problem_is_still_refused():
    with pytest.raises(InfeasibleError):
        value(swing(**BOX, constraint=lambda y, t: 1 - y[:, 0]), 1e6)
