"""Fit a `Model` to a log."""

from dataclasses import replace
from typing import Any

import numpy as np

from tsa_gym.arrays import Array
from tsa_gym.fitting.basis import SMALL, Basis
from tsa_gym.fitting.logs import FOLDS, Log
from tsa_gym.fitting.model import Costs, Inputs, Model
from tsa_gym.fitting.regression import Fitted, Form, Regression
from tsa_gym.fitting.support import Support
from tsa_gym.fitting.surface import GAUSSIAN, Surface

STEPS_PER_INPUT = 3  # the fewest logged steps for each coefficient of a linear fit
_COST_ROUNDING = 1e-6  # relative: what float32 states leave unknown of a cost
_LIKENESS = 100.0  # how much more readily an end's cost is a multiple of a step's than not
_WHITE = 0.2  # a correlation that a few hundred independent misses stay below
_ORIGINS = 64  # of the runs that measure the error over many steps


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
    count, inputs = log.applied.shape
    basis = Basis.of(np.vstack(log.states), count // STEPS_PER_INPUT - inputs - 1)
    z, after, rank = basis.encoded(log.before), basis.encoded(log.after), basis.rank
    low, high = log.applied.min(axis=0), log.applied.max(axis=0)
    half_range = np.where(high > low, high - low, 2.0) / 2 * np.sqrt(inputs)
    scaling = Inputs((low + high) / 2, half_range, n_steps)
    points = scaling(z, log.applied, log.indices)
    state, control, time = np.repeat(np.eye(3), [rank, inputs, 1], axis=1)
    masks = [state, state + control, *[state + time, state + control + time] * timed]
    no_squares = np.zeros((len(state), 0))
    data = Regression(points, after - z, log.groups, 3 * basis.error, state + control, no_squares)
    if regressor is None:
        change = data.robust(data.best(masks))
    else:
        change = data.fitted_by(regressor, rank + inputs)
    visited, groups = np.vstack([z, after[log.lasts]]), np.append(log.groups, log.groups[log.lasts])
    miss = float(np.linalg.norm(change.misses) / (np.linalg.norm(after - z) or 1.0))
    model = Model(
        basis,
        scaling,
        change.whole,
        Support.of(visited, log.applied, groups, change.whole.is_linear, miss),
        _errors(log, basis, scaling, change),
        np.abs(change.misses).max(axis=0) + basis.error,
        _noise(change.misses, data.floor),
        *_unexplained(change.misses, after - z, log, basis),
    )
    early = np.zeros(len(log.lengths), dtype=bool) if early is None else early
    if early.any():
        model = replace(model, ending=_ending(after, log.lasts[early]))
    if log.costs is None:
        return model
    costs, rows = np.concatenate(log.costs), np.ones(count, dtype=bool)
    if count >= 2 * (finished | early).sum():
        rows[log.lasts[finished | early]] = False
    size = float(np.sqrt(np.mean(costs[rows] ** 2)))
    floor = (_COST_ROUNDING + basis.error) * size + float(np.finfo(np.float32).tiny)
    squares = np.column_stack([state, np.diag(control)[:, rank:-1]])
    charged = points[rows], costs[rows, None], log.groups[rows], floor
    data = Regression(*charged, state + control, squares)
    step = data.thinned(data.best(masks))  # a steep charge is rare too, so no row is doubted
    learned = Costs(scaling, step.whole, float(costs[rows].std() + floor) / _LIKENESS)
    extra = costs - step.whole(points)[:, 0]
    final, stop = (
        _end_cost(learned, after[ends], extra[ends], floor)
        for ends in (log.lasts[finished], log.lasts[early])
    )
    error = float(np.sqrt(np.mean(step.misses**2))) + floor
    return replace(model, costs=replace(learned, final=final, early=stop), cost_error=error)


def _end_cost(costs: Costs, z: Array, extra: Array, floor: float) -> Surface | None:
    """What the last steps cost beyond the usual, if anything."""
    if np.abs(extra).max(initial=0.0) <= 10 * floor:
        return None
    points, state = costs.ending_points(z), np.append(np.ones(z.shape[1]), 0.0)
    groups = np.arange(len(z))
    data = Regression(points, extra[:, None], groups, floor, 0 * state + 1, state[:, None])
    simple = replace(data, trended=1 - state, squares=state[:, None][:, :0])
    fitted = simple.fitted(Form(2, 0 * state))
    if len(z) > FOLDS:
        fitted = data.better(fitted, data.best([state]))
    surface: Surface = fitted.whole
    return surface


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


def _errors(log: Log, basis: Basis, inputs: Inputs, change: Fitted) -> Array:
    """Run each fold's fit along held-out controls, for up to a horizon."""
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
