"""Grids so fine that rounding matters."""

import warnings

import numpy as np
import pytest

from planners import rollout
from tsa_gym import ControlEnv
from tsa_gym.registration import equation_function


@pytest.mark.parametrize(
    ("name", "keywords", "points", "swamped"),
    [
        ("kuramoto_sivashinsky", {}, 5_000, False),
        ("kuramoto_sivashinsky", {"horizon": 8}, 70_000, True),
        ("kuramoto_sivashinsky", {"length": 4, "horizon": 8}, 20_000, True),
        ("hot_rod", {"diffusivity": 1e6, "horizon": 0.5}, 30_000, True),
        ("heat", {"diffusivity": 1e6}, 30_000, False),  # its ends drain what rounding adds
        ("wave", {"speed": 10, "horizon": 0.5}, 20_000, False),
    ],
)
def test_a_fine_grid_is_right_or_warned_of(name, keywords, points, swamped):
    def cost(points):
        env = ControlEnv(equation_function(name)(grid_points=points, **keywords))
        return rollout(env, lambda obs: np.zeros(env.action_space.shape)).cost

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        right, found = cost(600), cost(points)
    assert ["grid_points" in str(each.message) for each in caught] == [True] * swamped
    assert (abs(found / right - 1) > 2e-3) == swamped
