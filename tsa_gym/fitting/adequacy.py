"""Refuse a log from which no model can be had."""

import numpy as np

from tsa_gym.arrays import Array
from tsa_gym.fitting.basis import SMALL, Basis
from tsa_gym.fitting.dynamics import STEPS_PER_INPUT
from tsa_gym.fitting.logs import FOLDS, Log

_INDEPENDENT = 1e-4  # of a control's spread: what the states and the other controls must leave


def require_enough(log: Log) -> None:
    """Refuse too few steps, or a control that is constant."""
    count = int(log.lengths.sum())
    size, inputs = (log.before.shape[1], log.applied.shape[1]) if count else (1, 1)
    least = max(STEPS_PER_INPUT * (min(size, SMALL) + inputs + 1), 2 * FOLDS)
    if count < least:
        raise ValueError(
            f"The log has {count} steps, which is too few to fit a model and check it: this one "
            f"needs at least {least}. Log more episodes."
        )
    if len(still := np.flatnonzero(np.ptp(log.applied, axis=0) == 0)):
        raise ValueError(
            f"Entry {still[0]} of the controls never varies in the log, so its effect cannot be "
            "known. Log episodes in which it does, or leave it out."
        )


def require_excited(z: Array, controls: Array) -> None:
    """Refuse a control that is a linear function of the coordinates and the other controls."""
    scaled = (controls - controls.mean(axis=0)) / controls.std(axis=0)
    known = np.column_stack([z, np.ones(len(z))])
    left = scaled - known @ np.linalg.lstsq(known, scaled, rcond=None)[0]
    if np.linalg.svd(left, compute_uv=False)[-1] < _INDEPENDENT * np.sqrt(len(z)):
        raise ValueError(
            "In the log, a control never varies by itself: it follows from the state or from the "
            "other controls, so its effect cannot be told from theirs. Add a small random signal "
            "to each control, and log again."
        )


def require_aligned(log: Log, basis: Basis) -> None:
    """Refuse a log in which the controls of the step before or after explain a step far better."""
    inner = np.setdiff1d(np.flatnonzero(log.indices), log.lasts)
    z, after = basis.encoded(log.before[inner]), basis.encoded(log.after[inner])
    if len(inner) < STEPS_PER_INPUT * (basis.rank + log.applied.shape[1] + 1):
        return
    misses = {}
    for shift in (0, -1, 1):
        known = np.column_stack([z, log.applied[inner + shift], np.ones(len(z))])
        left = after - known @ np.linalg.lstsq(known, after, rcond=None)[0]
        misses[shift] = np.linalg.norm(left) / np.sqrt(len(z)) + 10 * basis.error
    if misses[shift := min(misses, key=misses.__getitem__)] < misses[0] / 10:
        raise ValueError(
            f"The controls are a step out of line: control n {'−' if shift < 0 else '+'} 1 "
            "explains the change from state n to n + 1 far better than control n does. Shift them. "
            "If the actuator really is a step late, make the last control part of the state."
        )
