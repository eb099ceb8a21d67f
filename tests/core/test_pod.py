"""Proper orthogonal decomposition."""

import numpy as np
import pytest

from planners.core.pod import exact_pod, quick_pod


@pytest.mark.parametrize("shape", [(300, 40), (40, 300), (400, 400)])
def test_pod_finds_the_span_of_low_rank_snapshots(shape):
    rng = np.random.default_rng(0)
    snapshots = rng.normal(size=(shape[0], 5)) @ rng.normal(size=(5, shape[1]))
    for basis in quick_pod(snapshots, 1e-4, 20), exact_pod(np.split(snapshots, 20), 1e-9, 20)[0]:
        np.testing.assert_allclose(basis @ basis.T, np.eye(5), atol=1e-10)
        np.testing.assert_allclose(snapshots @ basis.T @ basis, snapshots, atol=1e-8)
