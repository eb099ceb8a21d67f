"""The quadratic program of a Newton step, solved by Mehrotra's interior-point method.

Bounds on the controls are hard. Every other constraint is elastic: it may be broken, at `price`
for each unit. So the program always has a solution and an interior, also where constraints
conflict or where two opposite ones state an equality.
"""

from typing import NamedTuple

import numpy as np

from planners.core.compiled import kernel
from planners.polish.riccati import factorise, substitute
from tsa_gym.arrays import Array

_MAX_ITERATIONS, _PATIENCE = 80, 4
_MOST_BARRIER = 1e9
# A row's weight in Newton's equations stays below the inverse of this. It is a proximal term, so
# it does not move the solution, and it stops an equality from drowning the cost in rounding.
_COMPLIANCE = 1e-9


class Program(NamedTuple):
    """Minimise Σ discountⁿ·(gradients·x + xᵀ·hessians·x/2) over stages 0 … H, as in `riccati`.

    The cost should be of size one. A stage's inequalities are its m lower bounds, its m upper
    bounds and its c rows, in that order, and each reads offset + (its slope)·x ≤ 0.
    """

    steps: Array  # (H, r, r + m)
    defects: Array  # (H, r)
    gradients: Array  # (H + 1, r + m)
    hessians: Array  # (H, r + m, r + m)
    final: Array  # (r + m, r + m); the last stage's controls are only there to fill the arrays
    damping: Array  # (r + m,): added to every Hessian's diagonal
    rows: Array  # (H + 1, c, r + m)
    offsets: Array  # (H + 1, 2m + c)
    price: float
    discount: float


class Solution(NamedTuple):
    """A program's minimiser, and its multipliers."""

    x: Array  # (H + 1, r + m)
    costates: Array  # (H, r)
    duals: Array  # (H + 1, 2m + c)
    gains: Array  # (H + 1, m, r): how the best ν changes with δ
    change: float  # in the cost, without the damping and the price
    gap: float  # how much lower it could be


def solve(
    program: Program, accuracy: float, floor: float, barrier: float, duals: Array | None
) -> Solution | None:
    """The solution to a share `accuracy` of its change in cost, or to within `floor`.

    It starts at the given total barrier, from a like program's `duals` if there are any. Without
    them, plans take nearly three times the iterations. None if the program is not convex where its
    solution is sought.
    """
    (stages, size), rank = program.gradients.shape, program.defects.shape[1]
    inputs, count = size - rank, program.offsets.shape[1]
    slacks, prices = np.empty((2, stages, count + program.rows.shape[1]))
    x, costates = np.zeros((stages, size)), np.zeros((stages - 1, rank))
    values, gains = np.empty((stages, rank, rank)), np.empty((stages, inputs, rank))
    work = x, slacks, prices, costates, values, gains, np.empty((stages, inputs, inputs))
    known = np.zeros((stages, count))
    if duals is not None:  # a kinked cost gains planes, which come last
        known[:, : duals.shape[1]] = duals[:, :count]
    _start(program.offsets, known, program.price, barrier, slacks, prices)
    left, allowed = 1.0, max(1e-3 * accuracy * program.offsets.max(), 1e-10)
    for iteration in range(1, _MAX_ITERATIONS):
        length, change, gap, residual = _iterate(*program, *work)
        if not length > 0:
            return None
        left *= 1 - length  # of the errors in the dynamics and in stationarity
        if left < 1e-3 * accuracy and residual < allowed and gap < accuracy * abs(change) + floor:
            return Solution(x, costates, prices[:, :count].copy(), gains, change, gap)
        if iteration == _PATIENCE and left > 0.5 and barrier < _MOST_BARRIER:
            # It began too near the walls. To go on from there takes a third more iterations on
            # the spacecraft of the tests, and several times as many along kinks.
            return solve(program, accuracy, floor, 1e3 * barrier, duals)
    return None


@kernel
def _start(
    offsets: Array, duals: Array, price: float, barrier: float, slacks: Array, prices: Array
) -> None:
    """A centred point. After the inequalities' columns come the rows' excesses."""
    stages, count = offsets.shape
    rows = slacks.shape[1] - count
    each, inset = barrier / slacks.size, min(np.sqrt(barrier), 1.0)
    for n in range(stages):
        for j in range(count):
            slack = max(-offsets[n, j], min(each / duals[n, j], inset), 2 * each / price)
            slacks[n, j], prices[n, j] = slack, each / slack
            if j >= count - rows:
                prices[n, j + rows] = price - prices[n, j]
                if duals[n, j] > 0.9 * price and offsets[n, j] > 2 * each / price:  # stays broken
                    prices[n, j + rows] = each / offsets[n, j]
                    prices[n, j] = price - prices[n, j + rows]
                    slacks[n, j] = each / prices[n, j]
                slacks[n, j + rows] = each / prices[n, j + rows]


@kernel
def _along(rows: Array, x: Array, inputs: int, out: Array) -> None:
    """Each inequality's slope times x."""
    size = x.shape[1]
    for n in range(len(x)):
        for a in range(inputs):
            out[n, a], out[n, inputs + a] = -x[n, size - inputs + a], x[n, size - inputs + a]
        for c in range(rows.shape[1]):
            total = 0.0
            for i in range(size):
                total += rows[n, c, i] * x[n, i]
            out[n, 2 * inputs + c] = total


@kernel
def _bend(hessians: Array, final: Array, x: Array, out: Array) -> None:
    """Each stage's Hessian times x."""
    for n in range(len(x)):
        own, last = min(n, len(hessians) - 1), n == len(x) - 1
        for i in range(x.shape[1]):
            total = 0.0
            for j in range(x.shape[1]):
                total += (final[i, j] if last else hessians[own, i, j]) * x[n, j]
            out[n, i] = total


@kernel
def _iterate(
    steps: Array,
    defects: Array,
    gradients: Array,
    hessians: Array,
    final: Array,
    damping: Array,
    rows: Array,
    offsets: Array,
    price: float,
    discount: float,
    x: Array,
    slacks: Array,
    prices: Array,
    costates: Array,
    values: Array,
    gains: Array,
    factors: Array,
) -> tuple[float, float, float, float]:
    """A predictor and a corrector, in place: the length taken, the cost, the gap, the residual."""
    (stages, size), inputs, count = x.shape, gains.shape[1], offsets.shape[1]
    rank, bounds, extra = size - inputs, 2 * inputs, rows.shape[1]
    levels, moves = np.empty((stages, count)), np.empty((stages, count))
    weights, row_weights = np.empty((stages, count)), np.empty((stages, extra))
    diagonal, bent = np.empty((stages, size)), np.empty((stages, size))
    slopes, dx = np.empty((stages, size)), np.empty((stages, size))
    errors, newer = np.empty((stages - 1, rank)), np.empty((stages - 1, rank))
    targets, ds, dz = np.zeros(slacks.shape), np.empty(slacks.shape), np.empty(slacks.shape)
    _along(rows, x, inputs, levels)
    _bend(hessians, final, x, bent)
    for n in range(stages):
        for i in range(size):
            diagonal[n, i] = damping[i]
        for j in range(count):
            levels[n, j] += offsets[n, j]
            if j < bounds:
                weights[n, j] = prices[n, j] / slacks[n, j]
                diagonal[n, rank + (j if j < inputs else j - inputs)] += weights[n, j]
            else:
                give = slacks[n, j] / prices[n, j] + slacks[n, j + extra] / prices[n, j + extra]
                weights[n, j] = row_weights[n, j - bounds] = 1 / (give + _COMPLIANCE)
        s = min(n, len(steps) - 1)
        for i in range(rank if n < stages - 1 else 0):
            total = defects[n, i] - x[n + 1, i]
            for j in range(size):
                total += steps[s, i, j] * x[n, j]
            errors[n, i] = total
    if not factorise(
        steps, hessians, final, diagonal, rows, row_weights, discount, values, gains, factors
    ):
        return 0.0, 0.0, 0.0, 0.0
    length = 1.0
    for corrector in range(2):
        for n in range(stages):
            for i in range(size):
                slopes[n, i] = gradients[n, i] + bent[n, i] + damping[i] * x[n, i]
            for j in range(count):
                shift = levels[n, j] + targets[n, j] / prices[n, j]
                if j >= bounds:
                    shift -= targets[n, j + extra] / prices[n, j + extra]
                dz[n, j] = weights[n, j] * shift
                force = prices[n, j] + dz[n, j]
                if j < inputs:
                    slopes[n, rank + j] -= force
                elif j < bounds:
                    slopes[n, rank + j - inputs] += force
                else:
                    for i in range(size):
                        slopes[n, i] += force * rows[n, j - bounds, i]
        substitute(steps, errors, slopes, discount, values, gains, factors, dx, newer)
        _along(rows, dx, inputs, moves)
        steepest = 1e-300
        for n in range(stages):
            for j in range(count + extra):
                dz[n, j] = (
                    dz[n, j] + weights[n, j] * moves[n, j] if j < count else -dz[n, j - extra]
                )
                fall = -dz[n, j] / prices[n, j]
                ds[n, j] = targets[n, j] / prices[n, j] + slacks[n, j] * (fall - 1)
                steepest = max(steepest, fall, -ds[n, j] / slacks[n, j])
        length = min(1.0, 0.995 / steepest)
        if corrector:
            break
        before, after = 0.0, 0.0
        for n in range(stages):
            for j in range(count + extra):
                before += slacks[n, j] * prices[n, j]
                after += (slacks[n, j] + length * ds[n, j]) * (prices[n, j] + length * dz[n, j])
        centre = min(after / before, 1.0) ** 3 * before / slacks.size
        for n in range(stages):
            for j in range(count + extra):
                targets[n, j] = centre - length * ds[n, j] * dz[n, j]
    change, gap, residual, weight = 0.0, 0.0, 0.0, 1.0
    for n in range(stages):
        for i in range(size):
            x[n, i] += length * dx[n, i]
        for i in range(rank if n < stages - 1 else 0):
            costates[n, i] += length * (newer[n, i] - costates[n, i])
        for j in range(count + extra):
            slacks[n, j] += length * ds[n, j]
            prices[n, j] += length * dz[n, j]
            gap += slacks[n, j] * prices[n, j]
        for j in range(count):
            excess = slacks[n, j + extra] if j >= bounds else 0.0
            residual = max(residual, levels[n, j] + length * moves[n, j] - excess)
    _bend(hessians, final, x, bent)
    for n in range(stages):
        for i in range(size):
            change += weight * (gradients[n, i] + bent[n, i] / 2) * x[n, i]
        weight *= discount
    return (length if np.isfinite(change + gap) else 0.0), change, gap, residual
