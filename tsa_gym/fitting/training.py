"""Fit a `Model` to a log."""

from dataclasses import replace
from typing import Any

import numpy as np

from tsa_gym.arrays import Array
from tsa_gym.fitting.basis import SMALL, Basis
from tsa_gym.fitting.costs import fit_costs
from tsa_gym.fitting.dynamics import Steps, fit_change
from tsa_gym.fitting.logs import Log
from tsa_gym.fitting.model import Model
from tsa_gym.fitting.support import Support
from tsa_gym.fitting.surface import GAUSSIAN, Surface

_WHITE = 0.2  # a correlation that a few hundred independent misses stay below


def train(
    log: Log,
    n_steps: int,
    *,
    timed: bool,
    finished: Array,
    early: Array | None = None,
    regressor: Any = None,
) -> Model:
    """The model of a log. It may depend on the step's index only if that is `timed`.

    `finished` and `early` say which episodes paid for ending at the horizon, or ended before it.
    """
    steps, change = fit_change(Steps.of(log, n_steps, timed), regressor)
    basis, data = steps.basis, steps.changes
    z, after = basis.encoded(log.before), basis.encoded(log.after)
    visited, groups = np.vstack([z, after[log.lasts]]), np.append(log.groups, log.groups[log.lasts])
    miss = float(np.linalg.norm(change.misses) / (np.linalg.norm(after - z) or 1.0))
    model = Model(
        basis,
        steps.inputs,
        change.whole,
        Support.of(visited, log.applied, groups, change.whole.is_linear, miss),
        steps.errors(change),
        np.abs(change.misses).max(axis=0) + basis.error,
        _noise(change.misses, data.floor),
        *_unexplained(change.misses, after - z, log, basis),
    )
    early = np.zeros(len(log.lengths), dtype=bool) if early is None else early
    if early.any():
        model = replace(model, ending=_ending(after, log.lasts[early]))
    if log.costs is None:
        return model
    costs, error = fit_costs(steps, np.concatenate(log.costs), finished, early)
    return replace(model, costs=costs, cost_error=error)


def _ending(z: Array, ends: Array) -> Surface:
    """A support-vector machine's margin, which is negative at the `ends`."""
    from sklearn.svm import SVC

    going_on = np.ones(len(z), dtype=int)
    going_on[ends] = 0
    rank = z.shape[1]
    none, scales = np.zeros((rank, 1)), np.ones(rank)
    if not going_on.any():
        return Surface(-np.ones(1), none, none, 0 * scales, z[:0], none[:0], GAUSSIAN)
    machine = SVC(C=1000.0, gamma=0.5, class_weight="balanced").fit(z, going_on)
    vectors, weights = machine.support_vectors_, machine.dual_coef_.T.copy()
    return Surface(machine.intercept_, none, none, scales, vectors, weights, GAUSSIAN)


def _noise(misses: Array, floor: float) -> Array:
    """A square root of the misses' covariance, less what is under a hundredth of its largest."""
    _, lengths, rows = np.linalg.svd(misses / np.sqrt(len(misses)), full_matrices=False)
    kept = lengths > max(floor, 0.01 * lengths[0])
    return lengths[kept, None] * rows[kept]


def _unexplained(misses: Array, changes: Array, log: Log, basis: Basis) -> tuple[float, float]:
    """`Model.random` and `Model.hidden`, from how each entry's misses follow one another."""
    small = len(basis.mean) <= SMALL
    if small:
        misses, changes = misses @ basis.decoder, changes @ basis.decoder
    products = (misses[1:] * misses[:-1])[log.indices[1:] > 0].sum(axis=0) / len(misses)
    parts = np.array([products, np.mean(misses**2, axis=0), np.mean(changes**2, axis=0)])
    lagged, missed, changed = parts if small else parts.sum(axis=1, keepdims=True)
    shares, likeness = np.nan_to_num([np.sqrt(missed / changed), lagged / missed], posinf=0.0)
    white, lasting = np.abs(likeness) < _WHITE, np.abs(likeness) > 2 * _WHITE
    return float(shares.max(initial=0, where=white)), float(shares.max(initial=0, where=lasting))
