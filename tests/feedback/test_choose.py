"""The search for a control, and the samples behind an expectation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.special import ndtr

from planners.core.controls import ControlSpace
from planners.feedback.choose import choose, tries
from planners.feedback.noise import quadrature


@given(st.integers(0, 10_000), st.integers(1, 5))
def test_a_quadratic_is_minimised_over_the_box(seed, inputs):
    rng, ones = np.random.default_rng(seed), np.ones(inputs)
    root, goal = np.eye(inputs) + 0.2 * rng.normal(size=(inputs, inputs)), rng.normal(size=inputs)

    def objective(controls):
        assert (np.abs(controls) <= 1).all()
        return ((controls @ root.T - goal) ** 2).sum(axis=2)

    least = 2 * optimize.lsq_linear(root, goal, (-1, 1)).cost
    space = ControlSpace(-ones, ones)
    assert (
        choose(objective, 1, space, tries(space, 0 * ones, ones, ones / 16, False))[1]
        < least + 1e-3
    )


@pytest.mark.parametrize("rank", [1, 2, 5, 8, 10, 16])
def test_the_samples_have_the_noises_covariance(rank):
    modes = np.random.default_rng(0).normal(size=(rank, 20))
    draws, weights = quadrature(modes, 32)
    offsets = 0.3 * draws @ modes
    np.testing.assert_allclose(weights @ offsets, 0, atol=1e-12)
    np.testing.assert_allclose(offsets.T * weights @ offsets, 0.09 * modes.T @ modes, atol=1e-10)


@pytest.mark.parametrize("axis", [0, 1])
def test_the_samples_reach_the_tails(axis):
    offsets, weights = quadrature(np.eye(2), 32)
    exact = ndtr(-3 / np.sqrt(2))
    assert weights @ ndtr(offsets[:, axis] - 3) == pytest.approx(exact, rel=0.15)
