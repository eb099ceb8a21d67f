"""Proper orthogonal decomposition: the directions in which snapshots vary most."""

from collections.abc import Iterable

import numpy as np
from scipy import linalg

from tsa_gym.arrays import Array

_BATCH, _BATCH_ENTRIES = 128, 1 << 23  # the most snapshots, and entries, taken in at once
_RESOLVED = 5e-8  # a Gram matrix squares singular values, so its rounding hides smaller ones


def pod(snapshots: Array, tolerance: float, max_rank: int) -> tuple[Array, Array]:
    """Orthonormal rows and their singular values, down to `tolerance` times the largest.

    Snapshots that are not finite are left out. If all are zero, it gives one row, of value zero.
    """
    snapshots = _finite(snapshots)
    rows, values = _leading(snapshots, tolerance, max_rank)
    if len(snapshots) < snapshots.shape[1]:  # the weak ones then lean on the others
        rows = np.linalg.inv(np.linalg.cholesky(rows @ rows.T)) @ rows
    return np.ascontiguousarray(rows), values


def streamed_pod(blocks: Iterable[Array], tolerance: float, max_rank: int) -> tuple[Array, Array]:
    """`pod` of blocks of snapshots, in memory that does not grow with their number."""
    pending: list[Array] = []
    waiting = 0
    for block in blocks:
        pending.append(block)
        waiting += len(block)
        if waiting >= max(min(_BATCH, _BATCH_ENTRIES // block.shape[1]), len(pending[0])):
            rows, values = _leading(_finite(np.vstack(pending)), tolerance / 10, max_rank)
            pending, waiting = [values[:, None] * rows], 0
    return pod(np.vstack(pending), tolerance, max_rank)


def _finite(rows: Array) -> Array:
    return rows if np.isfinite(rows.sum()) else rows[np.isfinite(rows).all(axis=1)]


def _leading(snapshots: Array, tolerance: float, max_rank: int) -> tuple[Array, Array]:
    """By the Gram matrix, which on long rows is ten times quicker than the SVD.

    It does not resolve the finest tolerances. And its work grows as the cube of its size, so a few
    directions of a large matrix come from a sketch: 0.4 s in place of 5.6 s, at 3,000 × 3,000.
    """
    if not (size := np.abs(snapshots).max(initial=0.0)):
        return np.eye(1, snapshots.shape[1]), np.zeros(1)
    snapshots, mixed = snapshots / size, False
    if tolerance < _RESOLVED:
        vectors, values, _ = linalg.svd(snapshots.T, False, lapack_driver="gesvd")
    elif min(snapshots.shape) > max(256, 3 * max_rank):
        from sklearn.utils.extmath import randomized_svd  # slow to import, and seldom needed

        vectors, values, _ = randomized_svd(snapshots.T, max_rank, n_iter=2, random_state=0)
    else:
        mixed = len(snapshots) < snapshots.shape[1]
        gram = snapshots @ snapshots.T if mixed else snapshots.T @ snapshots
        energies, vectors = np.linalg.eigh(gram)
        vectors, values = vectors[:, ::-1], np.sqrt(energies[::-1].clip(0.0))
    rank = min(int((values > tolerance * values[0]).sum()), max_rank)
    rows, values = vectors[:, :rank].T, values[:rank]
    return (rows / values[:, None]) @ snapshots if mixed else rows, size * values


def unit_rows(rows: Array) -> Array:
    """The rows scaled to length one; zero rows stay zero."""
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1.0)
