"""Proper orthogonal decomposition: the directions in which snapshots vary most."""

from collections.abc import Iterable

import numpy as np
from scipy import linalg

from tsa_gym.arrays import Array

_BATCH, _BATCH_ENTRIES = 128, 1 << 21  # the most snapshots, and entries, taken in at once


def exact_pod(blocks: Iterable[Array], tolerance: float, max_rank: int) -> tuple[Array, Array]:
    """Orthonormal rows and their singular values, down to `tolerance` times the largest.

    The blocks of snapshots stream through, so memory does not grow with their number.
    """
    pending: list[Array] = []
    waiting = 0
    for block in blocks:
        pending.append(block)
        waiting += len(block)
        if waiting >= max(min(_BATCH, _BATCH_ENTRIES // block.shape[1]), len(pending[0])):
            basis, weights = _leading(np.vstack(pending), tolerance / 10, max_rank)
            pending, waiting = [weights[:, None] * basis], 0
    return _leading(np.vstack(pending), tolerance, max_rank)


def _leading(snapshots: Array, tolerance: float, max_rank: int) -> tuple[Array, Array]:
    snapshots = snapshots[np.isfinite(snapshots).all(axis=1)]
    if not snapshots.any():
        return np.eye(1, snapshots.shape[1]), np.zeros(1)
    columns, weights, _ = linalg.svd(
        snapshots.T, full_matrices=False, check_finite=False, lapack_driver="gesvd"
    )
    rank = min(int((weights > tolerance * weights[0]).sum()), max_rank)
    return np.ascontiguousarray(columns[:, :rank].T), weights[:rank]


def quick_pod(snapshots: Array, tolerance: float, max_rank: int) -> Array:
    """`exact_pod`'s rows for tolerances above 1e-6, at a cost linear in both dimensions."""
    snapshots = snapshots[np.isfinite(snapshots).all(axis=1)]
    if not snapshots.any():
        return np.eye(1, snapshots.shape[1])
    snapshots = snapshots / np.abs(snapshots).max()
    if min(snapshots.shape) > max(256, 3 * max_rank):
        from sklearn.utils.extmath import randomized_svd  # slow to import, and seldom needed

        _, weights, basis = randomized_svd(snapshots, max_rank, n_iter=2, random_state=0)
        return np.ascontiguousarray(basis[weights > tolerance * weights[0]])
    wide = snapshots.shape[1] > len(snapshots)
    energies, vectors = np.linalg.eigh(snapshots @ snapshots.T if wide else snapshots.T @ snapshots)
    rank = min(int((energies > tolerance**2 * energies[-1]).sum()), max_rank)
    leading = vectors[:, : -rank - 1 : -1]
    return np.ascontiguousarray((np.linalg.qr(snapshots.T @ leading)[0] if wide else leading).T)


def unit_rows(rows: Array) -> Array:
    """The rows scaled to length one; zero rows stay zero."""
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1.0)
