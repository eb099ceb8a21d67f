"""Interpolation of a level's values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate

from planners.feedback.interpolate import fit

seeds = st.integers(0, 10_000)


@pytest.mark.parametrize(
    "points",
    [
        np.zeros((1, 5)),
        np.zeros((9, 5)),
        np.ones((9, 5)),
        np.outer(np.repeat([0, 1, 2], 3), np.arange(5.0)),
    ],
    ids=["one", "all at the origin", "duplicates", "collinear duplicates"],
)
def test_degenerate_levels_interpolate_to_finite_values(points):
    values = (points**2).sum(axis=1)
    interpolant = fit(points, values)
    np.testing.assert_allclose(interpolant(points), values, rtol=1e-2)
    assert np.isfinite(interpolant(np.random.default_rng(0).normal(size=(9, 5)))).all()


@given(seeds, st.sampled_from([1e-3, 1.0, 1e3]))
def test_a_cubic_on_a_line_is_recovered_between_the_nodes(seed, unit):
    direction = unit * np.random.default_rng(seed).normal(size=30)
    nodes, between = np.linspace(-1, 1, 21), np.linspace(-0.95, 0.95, 20)
    interpolant = fit(np.outer(nodes, direction), nodes**3)
    np.testing.assert_allclose(interpolant(np.outer(between, direction)), between**3, atol=5e-3)


@given(seeds, st.sampled_from([3, 10, 24, 60]))
def test_a_fit_is_one_of_scipys_smoothed_splines_in_any_embedding(seed, rank):
    rng = np.random.default_rng(seed)
    nodes = np.sqrt(24) * np.linalg.qr(rng.normal(size=(24, 3)))[0]  # of mean square one
    embedding = np.diag([3.0, 2.0, 1.0]) @ np.linalg.qr(rng.normal(size=(rank, 3)))[0].T
    sizes = (nodes**2).sum(axis=1)
    ratios = nodes[:, 0] * nodes[:, 1] + nodes[:, 2] + 0.1 * np.sin(2 * nodes[:, 0])
    values = ratios * (sizes**2 + 1e-4) / sizes
    found = fit(nodes @ embedding, values)(0.8 * nodes @ embedding) / (0.8**2 * sizes)
    splines = [
        interpolate.RBFInterpolator(nodes, ratios, kernel="cubic", degree=2, smoothing=smoothing)
        for smoothing in (1e-3, 1e-1, 10.0)
    ]
    assert min(np.abs(spline(0.8 * nodes) - found).max() for spline in splines) < 1e-4


def test_noise_is_not_interpolated():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(24, 3))
    assert not fit(points, rng.normal(size=24))(points).any()
