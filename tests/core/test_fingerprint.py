"""One fingerprint serves saved planners and stored comparisons."""

from pathlib import Path

import gymnasium as gym
import pytest

from planners import TSAPlanner
from planners.core.fingerprint import difference, fingerprint
from tsa_gym import Problem

FIXTURES = Path(__file__).parents[1] / "fixtures"


def drifting(**changes):
    parts = {
        "step": lambda y, u, t: y + 0.1 * u,
        "running_cost": lambda y, u, t: y[:, 0] ** 2,
        "initial_state": [1.0],
        "dt": 0.1,
        "horizon": 2.0,
        "control_bounds": (-1, 1),
    }
    return Problem(**parts | changes)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({}, None),
        ({"step": lambda y, u, t: (10 * y + u) / 10}, None),
        ({"step": lambda y, u, t: y + 0.1 * u + (abs(t - 0.3) < 0.01)}, "course in time"),
        ({"running_cost": lambda y, u, t: y[:, 0] ** 2 + (y[:, 0] < 0)}, "running cost"),
        ({"terminal_cost": lambda y: 1e-6 * y[:, 0]}, "terminal cost"),
    ],
)
def test_the_first_difference_is_named_and_rounding_is_none(changes, cause):
    assert difference(fingerprint(drifting()), drifting(**changes)) == cause


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [({"diffusivity": 0.151}, "dynamics"), ({"min_temperature": 0.0}, "constraint")],
)
def test_a_format_1_planner_is_refused_for_another_problem(keywords, cause):
    with pytest.raises(ValueError, match=f"different problem.*{cause}"):
        TSAPlanner.load(FIXTURES / "heat-planner-v1.npz", gym.make("tsa_gym/Heat-v0", **keywords))
