"""Proper orthogonal decomposition."""

import numpy as np
import pytest

from planners.core.pod import pod, streamed_pod


@pytest.mark.parametrize("shape", [(300, 40), (40, 300), (400, 400)])
def test_pod_finds_the_span_of_low_rank_snapshots(shape):
    rng = np.random.default_rng(0)
    snapshots = rng.normal(size=(shape[0], 5)) @ rng.normal(size=(5, shape[1]))
    for basis in pod(snapshots, 1e-4, 20)[0], streamed_pod(np.split(snapshots, 20), 1e-9, 20)[0]:
        np.testing.assert_allclose(basis @ basis.T, np.eye(5), atol=1e-10)
        np.testing.assert_allclose(snapshots @ basis.T @ basis, snapshots, atol=1e-8)


@pytest.mark.parametrize("shape", [(300, 40), (40, 300)])
@pytest.mark.parametrize("tolerance", [3e-3, 3e-6, 3e-12])
@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
def test_pod_gives_the_singular_values_above_its_tolerance(shape, tolerance, size):
    rng, true = np.random.default_rng(0), 0.1 ** np.arange(14)
    left, right = (np.linalg.qr(rng.normal(size=(count, len(true))))[0] for count in shape)
    snapshots = np.vstack([size * left * true @ right.T, np.full(shape[1], np.nan)])
    blocks = np.array_split(snapshots, 9)
    for basis, values in pod(snapshots, tolerance, 20), streamed_pod(blocks, tolerance, 20):
        np.testing.assert_allclose(values / size, true[true > tolerance], rtol=1e-3)
        np.testing.assert_allclose(abs(basis @ right), np.eye(len(basis), len(true)), atol=1e-3)
        np.testing.assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=1e-12)
