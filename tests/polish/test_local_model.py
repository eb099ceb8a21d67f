"""The polish's derivatives and its small solvers."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from tree_problems import plain_allen_cahn, scaled_model

from planners.core.path import replay
from planners.polish.boxqp import box_qp
from planners.polish.expansion import Site, expand
from tsa_gym.pdes.allen_cahn import allen_cahn

seeds = st.integers(0, 10_000)


@given(seeds, st.integers(1, 8))
def test_box_qp_matches_bounded_least_squares(seed, size):
    rng = np.random.default_rng(seed)
    M, b = rng.normal(size=(size + 1, size)), 3 * rng.normal(size=size + 1)
    low, high, x = -rng.random(size), rng.random(size), np.empty(size)
    assert box_qp(M.T @ M, -M.T @ b, low, high, x, np.empty(size, bool), np.empty((size, size)))
    np.testing.assert_allclose(x, optimize.lsq_linear(M, b, (low, high), "bvls").x, atol=1e-7)


def test_differences_and_jacobians_give_the_same_derivatives():
    exact, plain = allen_cahn(actuators=2), plain_allen_cahn(2)
    rng, scaled = np.random.default_rng(0), scaled_model(exact)
    path = replay(exact, exact.initial_state, 0, rng.uniform(-2, 2, (1, 6, 2)))[0]
    frame, costates = scaled.around(path), rng.normal(size=(6, 63))
    found = []
    for problem in exact, plain:
        ((slopes, curvatures),) = expand(problem, scaled.space, [Site(path, frame, True, costates)])
        found.append([*slopes, *curvatures])
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.abs(theirs).max())
