"""The numerical pieces of the bounded tree, each against an independent answer."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, optimize
from tree_problems import costs_of, plain_allen_cahn, random_nonlinear

import planners
from planners.tree.beam import grow_beam
from planners.tree.boxqp import box_qp
from planners.tree.cells import Selector
from planners.tree.controls import ControlSpace
from planners.tree.expansion import Expansion
from planners.tree.frame import Framing
from planners.tree.interpolate import fit
from planners.tree.path import replay
from planners.tree.pod import exact_pod, quick_pod
from tsa_gym.pdes.allen_cahn import allen_cahn

seeds = st.integers(0, 10_000)


def framing_of(problem):
    return Framing(problem, ControlSpace(*problem.control_bounds), problem.initial_state)


@given(seeds, st.integers(1, 8))
def test_box_qp_matches_bounded_least_squares(seed, size):
    rng = np.random.default_rng(seed)
    M, b = rng.normal(size=(size + 1, size)), 3 * rng.normal(size=size + 1)
    low, high, x = -rng.random(size), rng.random(size), np.empty(size)
    assert box_qp(M.T @ M, -M.T @ b, low, high, x, np.empty(size, bool), np.empty((size, size)))
    np.testing.assert_allclose(x, optimize.lsq_linear(M, b, (low, high), "bvls").x, atol=1e-7)


@given(seeds, st.integers(1, 40), st.integers(1, 3))
def test_a_beam_keeps_its_width_and_only_true_paths(seed, width, hold):
    problem = random_nonlinear(seed, 2, steps=7)
    framing = framing_of(problem)
    branch = framing.space.everywhere(np.full(2, 2.0))
    beam = grow_beam(
        framing, problem.initial_state, range(7), branch, width, hold=hold, keep_states=True
    )
    assert max(map(len, beam.parents)) <= width
    sequences = beam.sequences(width)
    ends = [path.states[-1] for path in replay(problem, problem.initial_state, 0, sequences)]
    np.testing.assert_allclose(ends, beam.states[-1], atol=1e-12)
    assert (np.diff(costs_of(problem, sequences)) > -1e-12).all()


def test_a_level_keeps_its_best_node_and_a_distant_costly_one():
    states = np.append(np.linspace(0, 1, 200), 50.0)[:, None]
    kept = Selector(np.zeros(1), 0.5, False)(states, np.arange(201.0), np.zeros(201), 8)
    assert kept[0] == 0
    assert kept[-1] == 200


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


@pytest.mark.parametrize("shape", [(300, 40), (40, 300), (400, 400)])
def test_pod_finds_the_span_of_low_rank_snapshots(shape):
    rng = np.random.default_rng(0)
    snapshots = rng.normal(size=(shape[0], 5)) @ rng.normal(size=(5, shape[1]))
    for basis in quick_pod(snapshots, 1e-4, 20), exact_pod(np.split(snapshots, 20), 1e-9, 20)[0]:
        np.testing.assert_allclose(basis @ basis.T, np.eye(5), atol=1e-10)
        np.testing.assert_allclose(snapshots @ basis.T @ basis, snapshots, atol=1e-8)


def test_differences_and_jacobians_give_the_same_derivatives():
    exact, plain = allen_cahn(actuators=2), plain_allen_cahn(2)
    rng, framing = np.random.default_rng(0), framing_of(exact)
    path = replay(exact, exact.initial_state, 0, rng.uniform(-2, 2, (1, 6, 2)))[0]
    frame, costates = framing.around(path), rng.normal(size=(6, 63))
    found = []
    for problem in exact, plain:
        expansion = Expansion(problem, framing.space, frame, 1e-4)
        found.append([*expansion.slopes(path), *expansion.curvatures(path, costates)])
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.abs(theirs).max())


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is Linux's")
def test_an_unwritable_install_caches_in_the_users_folder(tmp_path):
    home = Path(planners.__file__).parent
    shutil.copytree(home, tmp_path / "planners", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "planners/tree/__pycache__").touch()  # a file in its place stops root too
    program = (
        "from planners.tree.merge import _cell; _cell(1.0, 0.1); print(len(_cell.stats.cache_hits))"
    )

    def hits(cache):
        env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
        env["XDG_CACHE_HOME"] = str(tmp_path / cache)
        return int(subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=env))

    assert [hits("cache"), hits("cache")] == [0, 1]
    assert hits("planners/tree/__pycache__") == 0  # with nowhere to cache, it still runs
