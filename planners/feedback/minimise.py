"""Choose the control that minimises a step's cost plus the value, near a plan, of where it leads.

The search starts from the minimiser of the plan's quadratic, takes the slope of the true step
there, and compares candidates along the Newton step that this gives.

Unlike `choose`, it needs that quadratic. It moves costs by less than 0.1%, but saved planners must
take the very actions that they took.
"""

from collections.abc import Callable

import numpy as np

from planners.core.compiled import kernel
from planners.core.controls import ControlSpace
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
    changes = box_minimisers(terms.control_hessian[level], slopes, *space.room(centre, span))
    return space.nearest(centre + span * changes)


def search_smooth(
    objective: Objective, start: Array, hessian: Array, span: Array, space: ControlSpace
) -> Array:
    """The best control near `start`, for an objective with a slope.

    Its differences are compiled, since with `partials` an action on Burgers takes a sixth longer.
    """
    low, high = space.room(start, span)
    probes = _probes(low, high)
    slope = _slope(probes, objective(start + span * probes))
    if not np.isfinite(slope).all():
        return start
    candidates = _along_newton_step(slope, hessian, low, high)
    return _cheapest(objective, space.nearest(start + span * candidates))


def search_grid(objective: Objective, start: Array, span: Array, space: ControlSpace) -> Array:
    """The best control near `start`, for an objective with jumps: a fine grid on each input."""
    for axis in np.diag(span):
        start = _cheapest(objective, space.nearest(start + _GRID[:, None] * axis))
    return start


def _cheapest(objective: Objective, controls: Array) -> Array:
    return controls[np.nan_to_num(objective(controls), nan=np.inf).argmin()]


@kernel
def box_minimisers(hessian: Array, slopes: Array, low: Array, high: Array) -> Array:
    """For each row of `slopes`, the ν in the box with the least slope·ν + νᵀ·hessian·ν/2."""
    changes = np.empty_like(slopes)
    free, factor = np.empty(len(low), np.bool_), np.empty_like(hessian)
    for i in range(len(slopes)):
        box_qp(hessian, slopes[i], low, high, changes[i], free, factor)
    return changes


@kernel
def _probes(low: Array, high: Array) -> Array:
    """Rows 2a and 2a + 1 move input a down and up, as far as its bounds allow."""
    probes = np.zeros((2 * len(low), len(low)))
    for a in range(len(low)):
        probes[2 * a, a], probes[2 * a + 1, a] = max(-_PROBE, low[a]), min(_PROBE, high[a])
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
def _along_newton_step(slope: Array, hessian: Array, low: Array, high: Array) -> Array:
    step = box_minimisers(hessian, slope.reshape(1, -1), low, high)
    candidates = np.empty((len(_LENGTHS), len(low)))
    for i in range(len(_LENGTHS)):
        for a in range(len(low)):
            candidates[i, a] = min(max(_LENGTHS[i] * step[0, a], low[a]), high[a])
    return candidates
