"""Functions that round, or are slightly rough, against the same problems in float64."""

import numpy as np
import pytest

from planners import TSAPlanner, rollout
from tsa_gym import ControlEnv, Problem


def planned(kind=np.float64, offset=0.0, roughness=0.0, power=2, **statement):
    def step(y, u, t):
        y, u = y.astype(kind), u.astype(kind)
        slopes = np.column_stack([y[:, 1], np.tanh(u[:, 0]) - np.sin(y[:, 0] - kind(offset))])
        return y + kind(0.1) * slopes + kind(roughness) * np.sin(1e9 * (y + u))

    def running_cost(y, u, t):
        errors = (y - [offset, 0]).astype(kind)
        return (np.abs(errors) ** power).sum(axis=1) + 0.1 * u[:, 0].astype(kind) ** 2

    problem = Problem(
        step=step, running_cost=running_cost, initial_state=[1 + offset, 0], dt=0.1, horizon=4.0,
        control_bounds=(-2, 2), autonomous=True, **statement,
    )  # fmt: skip
    env = ControlEnv(problem)
    planner = TSAPlanner(env)
    return rollout(env, planner), planner


KINDS = {
    "plain": {},
    "in kelvin": {"offset": 300.0},
    "with kinks": {"power": 1},
    "with a constraint": {"constraint": lambda y, t: -0.5 - y[:, 1]},
    "with an equality": {"terminal_equality": lambda y: y - [0.2, 0]},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", KINDS)
def test_float32_costs_what_float64_does(name):
    episode, planner = planned(np.float32, **KINDS[name])
    assert episode.cost == pytest.approx(planned(**KINDS[name])[0].cost, rel=1e-3)
    assert episode.violation < 1e-5 and planner.stats.plans == 1


@pytest.mark.filterwarnings("ignore::planners.PlanWarning")
@pytest.mark.parametrize(("roughness", "loss"), [(3e-6, 0.01), (3e-4, 0.15)])
def test_one_plan_serves_a_rough_function(roughness, loss):
    episode, planner = planned(roughness=roughness)
    assert episode.cost == pytest.approx(planned()[0].cost, rel=loss)
    assert planner.stats.plans == 1
