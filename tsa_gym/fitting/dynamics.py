"""Fit the change in a step, in as many directions as the fit can tell apart."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tsa_gym.arrays import Array
from tsa_gym.fitting.basis import Basis
from tsa_gym.fitting.logs import FOLDS, Log
from tsa_gym.fitting.model import Inputs
from tsa_gym.fitting.regression import THRIFT, Fitted, Form, Regression

STEPS_PER_INPUT = 3  # the fewest logged steps for each coefficient of a linear fit
_UNRESOLVED = 0.1  # of a usual miss: to leave out so much adds a hundredth to its square
_NUDGE = 0.3  # of a usual miss; at a tenth some runs still blow up, and at 1 the fit is worse
_ORIGINS = 64  # of the runs that measure the error over many steps


@dataclass(frozen=True, eq=False)
class Steps:
    """A log's steps in a basis, as rows to fit. Time is an input only if they are `timed`."""

    log: Log
    basis: Basis
    inputs: Inputs
    timed: bool

    @classmethod
    def of(cls, log: Log, n_steps: int, timed: bool) -> Self:
        """In all the directions that so many steps can fix."""
        count, size = log.applied.shape
        basis = Basis.of(np.vstack(log.states), count // STEPS_PER_INPUT - size - 1)
        low, high = log.applied.min(axis=0), log.applied.max(axis=0)
        half_range = np.where(high > low, high - low, 2.0) / 2 * np.sqrt(size)
        return cls(log, basis, Inputs((low + high) / 2, half_range, n_steps), timed)

    @cached_property
    def parts(self) -> Array:
        """Masks of a point's state, of its control and of its time."""
        return np.repeat(np.eye(3), [self.basis.rank, len(self.inputs.centre), 1], axis=1)

    @property
    def masks(self) -> list[Array]:
        """What a kernel may see, plainest first."""
        state, control, time = self.parts
        return [state, state + control, *[state + time, state + control + time] * self.timed]

    @cached_property
    def changes(self) -> Regression:
        """The change in the coordinates, at each step's point."""
        log, (state, control, _) = self.log, self.parts
        z, after = self.basis.encoded(log.before), self.basis.encoded(log.after)
        points, no_squares = self.inputs(z, log.applied, log.indices), np.zeros((len(state), 0))
        floor = 3 * self.basis.error
        return Regression(points, after - z, log.groups, floor, state + control, no_squares)

    def errors(self, change: Fitted) -> Array:
        """Run each fold's fit along held-out controls, for up to a horizon."""
        log, basis, inputs = self.log, self.basis, self.inputs
        left = np.repeat(log.lasts, log.lengths) - np.arange(len(log.indices)) + 1
        origins = np.flatnonzero(log.indices % inputs.n_steps == 0)
        origins = origins[np.unique(np.linspace(0, len(origins) - 1, _ORIGINS).astype(int))]
        steps = min(inputs.n_steps, left[origins].max())
        squares, counts = np.zeros(steps), np.zeros(steps)
        for fold, function in enumerate(change.folds):
            rows = origins[log.groups[origins] % FOLDS == fold]
            z = basis.encoded(log.before[rows])
            for k in range(min(steps, left[rows].max(initial=0))):
                z, rows = z[left[rows] > k], rows[left[rows] > k]
                z = z + function(inputs(z, log.applied[rows + k], log.indices[rows + k]))
                squares[k] += np.mean((basis.decoded(z) - log.after[rows + k]) ** 2, axis=1).sum()
                counts[k] += len(rows)
        return np.sqrt(np.where(np.isnan(squares), np.inf, squares) / counts)


def fit_change(steps: Steps, regressor: Any) -> tuple[Steps, Fitted]:
    """The fit, and the steps in the basis that it was made in."""
    data = steps.changes
    if regressor is not None:
        return steps, data.fitted_by(regressor, data.points.shape[1] - 1)
    change = data.best(steps.masks)
    if change.whole.is_linear or data.is_exact(change):
        return steps, data.robust(change)
    steps, change = _narrowed(steps, change)
    return steps, _steadied(steps, steps.changes.robust(change))


def _narrowed(steps: Steps, change: Fitted) -> tuple[Steps, Fitted]:
    """Without the directions that are far thinner than the fit's misses, if it does as well.

    A curved fit is wild along them, and the polish then crawls.
    """
    data, rank = steps.changes, steps.basis.rank
    accuracy = _UNRESOLVED * data.usual_miss(change)
    narrow = replace(steps, basis=Basis.of(np.vstack(steps.log.states), rank, accuracy))
    if narrow.basis.rank >= rank:
        return steps, change
    scales = np.delete(change.whole.scales, slice(narrow.basis.rank, rank))
    trial = narrow.changes.fitted(Form(change.whole.degree, scales))
    as_good = data.mean(trial.scores) <= data.mean(change.scores) + THRIFT
    return (narrow, trial) if as_good else (steps, change)


def _steadied(steps: Steps, change: Fitted) -> Fitted:
    """Fitted to forget small errors in the state, if its runs are then better.

    The data say nothing of states just beside them, such as a sine and a cosine that are off their
    circle, and a run that errs into those can blow up. So each step is fitted twice, nudged to
    either side, with the same next state.
    """
    data, rank = steps.changes, steps.basis.rank
    size = _NUDGE * data.usual_miss(change) / np.sqrt(rank)
    nudges = steps.parts[0] * np.random.default_rng(0).normal(0, size, data.points.shape)
    nudged = replace(
        data,
        points=np.vstack([data.points + nudges, data.points - nudges]),
        targets=np.vstack([data.targets - nudges[:, :rank], data.targets + nudges[:, :rank]]),
        groups=np.tile(data.groups, 2),
    )
    weights = None if change.weights is None else np.tile(change.weights, 2)
    fitted = nudged.fitted(Form(change.whole.degree, change.whole.scales), weights)
    steady = data.held_out(fitted.whole, fitted.folds)
    return min(steady, change, key=lambda each: steps.errors(each).sum())
