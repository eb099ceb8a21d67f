"""The manual's recipes, run as printed, reach the optimum of the problem that they describe."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

from planners import TSAPlanner, rollout
from tsa_gym import ControlEnv, Problem

PAGE = Path(__file__).parents[2] / "docs" / "your-own-problem.md"
STEPS = 12


def planned(problem):
    env = ControlEnv(problem)
    return rollout(env, TSAPlanner(env))


@pytest.fixture(scope="module")
def recipes():
    section = PAGE.read_text("utf-8").partition("\n## Recipes")[2].partition("\n## ")[0]
    names = {
        "np": np,
        "Problem": Problem,
        "ControlEnv": ControlEnv,
        "rollout": rollout,
        "run": planned,
    }
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", section, re.S | re.M)), names)
    return names


def tracking(controls, delay=0):
    """The cost of missing 0.5, from the plant's impulse response and with no stored controls."""
    age = np.arange(STEPS) - np.arange(STEPS)[:, None] - 1 - delay
    return 0.1 * ((controls @ np.where(age >= 0, 0.1 * 0.9**age, 0) - 0.5) ** 2).sum(axis=-1)


def least(delay=0, **limits):
    def cost(u):
        return tracking(u, delay) + 1e-4 * u @ u

    start, bounds = np.zeros(STEPS), [(-1, 1)] * STEPS
    return optimize.minimize(cost, start, method="SLSQP", bounds=bounds, tol=1e-14, **limits).fun


def test_a_rate_limit(recipes):
    changes = optimize.LinearConstraint(np.eye(STEPS) - np.eye(STEPS, k=-1), -0.2, 0.2)
    best = least(constraints=changes)
    assert planned(recipes["limited"]).cost == pytest.approx(best, rel=1e-4)
    assert best > 1.1 * least()


def test_a_switching_cost(recipes):
    every = np.array(list(itertools.product([0.0, 1.0], repeat=STEPS)))
    switches = np.abs(np.diff(every, prepend=0)).sum(axis=1)
    costs = tracking(every) + 0.004 * switches
    assert planned(recipes["switching"]).cost == pytest.approx(costs.min())
    assert switches[costs.argmin()] < switches[tracking(every).argmin()]


def test_a_delay(recipes):
    assert planned(recipes["delayed"]).cost == pytest.approx(least(delay=3), rel=1e-4)
