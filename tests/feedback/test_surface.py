"""Interpolation of a level's values, and the coordinates that it works in."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RBFInterpolator

from planners.feedback import surface
from planners.feedback.chart import chart_of
from planners.feedback.nearest import Nearest
from planners.feedback.surface import Fitter

seeds = st.integers(0, 10_000)


def cloud(seed, count, rank):
    return np.random.default_rng(seed).normal(size=(count, rank))


@settings(max_examples=10)
@given(seeds, st.integers(1, 3))
def test_scipys_spline_on_the_same_centres_is_recovered(seed, rank):
    nodes, inside = cloud(seed, 300, rank), 0.5 * cloud(seed + 1, 50, rank).clip(-2, 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(surface, "_SMOOTHING", 0.0)
        fit = Fitter(nodes, np.ones(rank))
    centres = fit(np.zeros(300)).centres.T
    spline = RBFInterpolator(centres, np.sin(2 * centres).sum(axis=1), kernel="cubic", degree=1)
    found = fit(spline(nodes))
    unfloored = found._replace(floors=np.zeros_like(found.floors) - [[1e9], [0], [0]])
    np.testing.assert_allclose(unfloored(inside), spline(inside), atol=1e-3)


@settings(max_examples=10)
@given(seeds, st.integers(1, 8), st.sampled_from([1e-9, 1.0, 1e9]))
def test_a_quadratic_is_exact_in_any_units(seed, rank, unit):
    nodes, form = cloud(seed, 256, rank), cloud(seed + 1, rank, rank)

    def value(x):
        return unit * (((x - 4) @ form) ** 2).sum(axis=1)

    found = Fitter(nodes, np.ones(min(rank, 6)))(value(nodes))
    np.testing.assert_allclose(found(nodes), value(nodes), rtol=1e-5, atol=1e-5 * unit)


def test_a_steep_value_is_fitted_where_it_is_low():
    nodes, inside = cloud(0, 512, 2), cloud(1, 200, 2).clip(-1.5, 1.5)

    def value(x):
        return 1 + 0.1 * x[:, 1] ** 2 + np.exp(4 * x[:, 0])

    found = Fitter(nodes, np.ones(2))(value(nodes))
    assert np.median(np.abs(found(inside) / value(inside) - 1)) < 0.005


def test_far_from_the_nodes_nothing_looks_better_than_they_do():
    nodes = cloud(0, 256, 2)
    values = -(nodes**2).sum(axis=1)
    assert Fitter(nodes, np.ones(2))(values)(30 * nodes[:50] + 100).min() > values.min()


@pytest.mark.parametrize(
    "states",
    [np.zeros((2, 5)), np.ones((8, 40)), np.outer(np.repeat([0, 1, 2], 4), np.arange(5.0))],
    ids=["zeros", "duplicates", "collinear duplicates"],
)
@pytest.mark.parametrize("mixed_units", [False, True])
def test_degenerate_levels_are_ordinary(states, mixed_units):
    chart, values = chart_of(states, mixed_units), (states**2).sum(axis=1)
    nodes = chart(states)
    found = Fitter(nodes, np.ones(nodes.shape[1]))(values)
    np.testing.assert_allclose(found(nodes), values, atol=1e-4)
    assert chart.covers(states[-1], nodes)
    assert not chart.covers(states[-1] + np.eye(states.shape[1])[0], nodes)


def test_a_chart_covers_a_curved_cloud_and_not_its_inside():
    angles = np.append(np.random.default_rng(0).uniform(-0.1, 0.1, 400), [-1, -1, 1, 1])
    states = np.column_stack([1e-3 * angles, 1e3 * angles**2])
    chart = chart_of(states, True)
    np.testing.assert_allclose(chart.states(chart(states)), states, rtol=1e-6, atol=1e-9)
    assert all(chart.covers(state, chart(states)) for state in states)
    assert not chart.covers(np.array([0.0, 700.0]), chart(states))
    assert not chart.covers(np.array([np.nan, 0.0]), chart(states))


def test_nearest_takes_the_value_of_the_closest_node_in_the_states_own_distance():
    nodes, points, lengths = cloud(0, 60, 3), cloud(1, 40, 3), np.array([3.0, 1.0, 0.1])
    closest = np.linalg.norm((points[:, None] - nodes) * lengths, axis=2).argmin(axis=1)
    np.testing.assert_array_equal(Nearest(nodes, lengths, np.arange(60.0))(points), closest)
