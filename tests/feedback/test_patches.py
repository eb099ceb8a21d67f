"""The interpolant of a level's values, and the search for neighbours inside it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.special import expit

from planners.feedback.neighbours import nearest_rows, strip_bounds, strip_order
from planners.feedback.patches import Fitter
from planners.tree.spread import spread

seeds = st.integers(0, 10_000)


def nodes(count, rank, seed=0):
    points = np.random.default_rng(seed).uniform(-1, 1, (3 * count, rank))
    return points[spread(points, count)]


@given(seeds, st.integers(1, 5), st.integers(1, 20))
def test_the_nearest_rows_are_scipys(seed, rank, count):
    rng = np.random.default_rng(seed)
    points, x = rng.normal(size=(150, rank)), 2 * rng.normal(size=rank)
    points, rows, squares = points[strip_order(points)], np.empty(count, int), np.empty(count)
    nearest_rows(points, strip_bounds(points), x, rows, squares)
    distances, expected = KDTree(points).query(x, range(1, count + 1))
    np.testing.assert_array_equal(rows, expected)
    np.testing.assert_allclose(squares, distances**2)


@pytest.mark.parametrize("rank", [1, 2, 4, 9])
def test_a_quadratic_is_reproduced(rank):
    rng, points = np.random.default_rng(1), nodes(400, rank)
    root, slope = rng.normal(size=(rank, rank)), 5 * rng.normal(size=rank)

    def quadratic(x):
        return ((x @ root) ** 2).sum(axis=1) + x @ slope

    probes = (points[:100] + points[100:200]) / 2
    errors = Fitter(points, np.ones(rank))(quadratic(points))(probes) - quadratic(probes)
    assert np.median(np.abs(errors)) < 1e-4 * np.ptp(quadratic(points))


def test_the_error_falls_at_third_order():
    def error(count):
        points, probes = nodes(count, 2), 0.8 * nodes(300, 2, 1)
        surface = Fitter(points, np.ones(2))(np.sin(2 * points).sum(axis=1))
        return np.median(np.abs(surface(probes) - np.sin(2 * probes).sum(axis=1)))

    assert error(400) / error(1600) > 6  # 8 in the limit, for half the spacing


def test_a_steep_charge_makes_no_hollow_beside_it():
    def value(x):
        return (x**2).sum(axis=1) + 1000 * expit((x[:, 0] - 0.3) / 0.02)

    points, probes = nodes(600, 2), nodes(2000, 2, 1)
    errors = Fitter(points, np.ones(2))(value(points))(probes) - value(probes)
    assert errors[probes[:, 0] < 0.1].min() > -0.1


def test_beyond_its_nodes_a_falling_value_rises():
    points = nodes(200, 2)
    surface = Fitter(points, np.ones(2))(-points[:, 0] + np.abs(points[:, 1]))
    near, far, lost = surface(np.array([[1.0, 0.0], [5.0, 0.0], [np.nan, 0.0]]))
    assert -1.1 < near < far < lost == np.inf


def test_nearest_takes_the_nearest_nodes_value():
    points, probes = nodes(50, 3), nodes(50, 3, 1)
    surface = Fitter(points, np.ones(3), "nearest")(np.arange(50.0))
    np.testing.assert_array_equal(surface(probes), KDTree(points).query(probes)[1])
