"""One fingerprint serves saved planners and stored comparisons."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from planners import TSAPlanner
from planners.core.fingerprint import OPTIONAL_PARTS, difference, fingerprint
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
        ({"control_bounds": (-1, None)}, "control bounds"),
        ({"control_constraint": lambda y, u, t: u - 2}, "control constraint"),
        ({"terminal_constraint": lambda y: y}, "terminal constraint"),
        ({"terminal_equality": lambda y: y}, "terminal equality"),
    ],
)
def test_the_first_difference_is_named_and_rounding_is_none(changes, cause):
    assert difference(fingerprint(drifting()), drifting(**changes)) == cause
    assert difference(fingerprint(drifting(**changes)), drifting()) == cause


@pytest.mark.parametrize(
    "change",
    [
        {"E": 2 * np.eye(2)},
        {"C": [[1.0, 1.0], [0.0, 1.0]]},
        {"N": [[0.1], [0.0]]},
        {"reference": [0.0, 0.1]},
        {"reference": lambda t: np.array([0.0, abs(t - 0.01) < 1e-9])},  # at one step of 200
    ],
)
def test_every_part_of_a_linear_model_counts(change):
    parts = {"A": -np.eye(2), "B": [[1.0], [0.0]], "Q": 1.0, "R": 1.0, "initial_state": [1.0, 2.0]}
    parts |= {"dt": 0.01, "horizon": 2.0, "reference": lambda t: np.zeros(2)}
    plain, other = (Problem.linear_quadratic(**parts | each) for each in ({}, change))
    assert difference(fingerprint(plain), other) and not difference(fingerprint(other), other)


def test_unbounded_controls_are_probed_with_finite_ones():
    known = fingerprint(drifting(control_bounds=None))
    assert difference(known, drifting(control_bounds=None)) is None
    other = drifting(control_bounds=None, step=lambda y, u, t: y + 0.2 * u)
    assert difference(known, other) == "dynamics"


def test_a_format_1_fingerprint_stands_for_no_later_constraint():
    later = (*OPTIONAL_PARTS, "course in time")
    old = {name: part for name, part in fingerprint(drifting()).items() if name not in later}
    assert difference(old, drifting()) is None
    assert difference(old, drifting(terminal_equality=lambda y: y)) == "terminal equality"


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [({"diffusivity": 0.151}, "dynamics"), ({"min_temperature": 0.0}, "constraint")],
)
def test_a_format_1_planner_is_refused_for_another_problem(keywords, cause):
    with pytest.raises(ValueError, match=f"different problem.*{cause}"):
        TSAPlanner.load(FIXTURES / "heat-planner-v1.npz", gym.make("tsa_gym/Heat-v0", **keywords))
