"""Choose the control that minimises a step's cost plus the interpolated value of where it leads.

The search starts from the minimiser of the quadratic part, takes the slope of the whole there,
and compares candidates along the Newton step that this gives. `linear_control` is the same search
compiled whole, which is possible where the model is linear.
"""

from collections.abc import Callable

import numpy as np

from planners.core.compiled import kernel
from planners.core.controls import ControlSpace
from planners.feedback.interpolate import evaluate
from planners.polish.boxqp import box_qp
from planners.polish.quadratic import Quadratic
from tsa_gym.arrays import Array

Objective = Callable[[Array], Array]  # (k, m) controls -> cost + discount·value

_PROBE = 0.02  # of the span, for slopes
_LENGTHS = np.array([0.0, 0.25, 0.5, 0.75, 1.0, 1.5])
_GRID = np.array([0, -1, 1, -2, 2, -3, 3, -4, 4]) / 128  # of the span; nearest first, to win ties


def quadratic_minimisers(
    quadratic: Quadratic, space: ControlSpace, level: int, deviations: Array
) -> Array:
    """For each (r,) deviation, the control that is best by the quadratic alone."""
    terms, centre, span = quadratic.terms, quadratic.path.controls[level], quadratic.frame.span
    slopes = terms.control_gradient[level] + deviations @ terms.coupling[level].T
    low, high = (space.low - centre) / span, (space.high - centre) / span
    changes = _box_minimisers(terms.control_hessian[level], slopes, low, high)
    return space.nearest(centre + span * changes)


def search_smooth(
    objective: Objective, start: Array, hessian: Array, span: Array, space: ControlSpace
) -> Array:
    """The best control near `start`, for an objective with a slope."""
    low, high = (space.low - start) / span, (space.high - start) / span
    probes = _probes(np.zeros_like(start), low, high)
    slope = _slope(probes, objective(start + span * probes))
    if not np.isfinite(slope).all():
        return start
    candidates = _along_newton_step(np.zeros_like(start), slope, hessian, low, high)
    return _cheapest(objective, space.nearest(start + span * candidates))


def search_grid(objective: Objective, start: Array, span: Array, space: ControlSpace) -> Array:
    """The best control near `start`, for an objective with jumps: a fine grid on each input."""
    for axis in np.diag(span):
        start = _cheapest(objective, space.nearest(start + _GRID[:, None] * axis))
    return start


def _cheapest(objective: Objective, controls: Array) -> Array:
    return controls[np.nan_to_num(objective(controls), nan=np.inf).argmin()]


@kernel
def _box_minimisers(hessian: Array, slopes: Array, low: Array, high: Array) -> Array:
    changes = np.empty_like(slopes)
    free, factor = np.empty(len(low), np.bool_), np.empty_like(hessian)
    for i in range(len(slopes)):
        box_qp(hessian, slopes[i], low, high, changes[i], free, factor)
    return changes


@kernel
def _probes(centre: Array, low: Array, high: Array) -> Array:
    """Rows 2a and 2a + 1 move input a down and up, as far as its bounds allow."""
    probes = np.empty((2 * len(centre), len(centre)))
    for a in range(len(centre)):
        for b in range(len(centre)):
            probes[2 * a, b] = probes[2 * a + 1, b] = centre[b]
        probes[2 * a, a] = max(centre[a] - _PROBE, low[a])
        probes[2 * a + 1, a] = min(centre[a] + _PROBE, high[a])
    return probes


@kernel
def _slope(probes: Array, values: Array) -> Array:
    slope = np.zeros(probes.shape[1])
    for a in range(len(slope)):
        if probes[2 * a + 1, a] > probes[2 * a, a]:
            slope[a] = (values[2 * a + 1] - values[2 * a]) / (
                probes[2 * a + 1, a] - probes[2 * a, a]
            )
    return slope


@kernel
def _along_newton_step(
    centre: Array, slope: Array, hessian: Array, low: Array, high: Array
) -> Array:
    step = _box_minimisers(hessian, slope.reshape(1, -1), low - centre, high - centre)
    candidates = np.empty((len(_LENGTHS), len(centre)))
    for i in range(len(_LENGTHS)):
        for a in range(len(centre)):
            candidates[i, a] = min(max(centre[a] + _LENGTHS[i] * step[0, a], low[a]), high[a])
    return candidates


@kernel
def linear_control(
    deviation: Array,
    level: int,
    quadratic_only: bool,
    discount: float,
    step: Array,
    bounds: Array,
    control_gradient: Array,
    control_hessian: Array,
    coupling: Array,
    axes: Array,
    box: Array,
    centres: Array,
    weights: Array,
    tail: Array,
) -> Array:
    """The best ν, or with `quadratic_only` the one that the search starts from."""
    hessian, low, high = control_hessian[level], bounds[level, 0], bounds[level, 1]
    inputs, rank = coupling.shape[1], len(deviation)
    slope = np.empty((1, inputs))
    for a in range(inputs):
        slope[0, a] = control_gradient[level, a]
        for j in range(rank):
            slope[0, a] += coupling[level, a, j] * deviation[j]
    start = _box_minimisers(hessian, slope, low, high)[0]
    if quadratic_only:
        return start
    drift = np.zeros(rank)
    for i in range(rank):
        for j in range(rank):
            drift[i] += step[i, j] * deviation[j]
    changes, k = _probes(start, low, high), level + 1
    for final in (False, True):
        after = np.empty((len(changes), rank))
        for c in range(len(changes)):
            for i in range(rank):
                after[c, i] = drift[i]
                for a in range(inputs):
                    after[c, i] += step[i, rank + a] * changes[c, a]
        values = evaluate(after, axes[k], box[k], centres[k], weights[k], tail[k])
        for c in range(len(changes)):
            values[c] *= discount
            for a in range(inputs):
                values[c] += slope[0, a] * changes[c, a]
                for b in range(inputs):
                    values[c] += changes[c, a] * hessian[a, b] * changes[c, b] / 2
        if not final:
            changes = _along_newton_step(start, _slope(changes, values), hessian, low, high)
    return changes[values.argmin()]
