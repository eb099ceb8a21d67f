"""Riccati recursions: along a horizon stage by stage, and for a constant problem by doubling.

Stage n has the unknowns x = (δ, ν), and δₙ₊₁ = steps[n]·xₙ + defects[n]. The last stage has no
step. Each stage's values are its own, and the next stage's count `discount` times as much. An
array of one level stands for all levels.
"""

from typing import NamedTuple

import numpy as np

from planners.core.compiled import kernel
from planners.polish.boxqp import box_qp, solve_free
from tsa_gym.arrays import Array

_LOOPS_UP_TO = 9  # unknowns in a stage; for more, BLAS repays the cost of calling it


class RiccatiMap(NamedTuple):
    """P ↦ H + AᵀP(I + GP)⁻¹A, which takes a value's weights back over some steps."""

    A: Array
    G: Array
    H: Array

    def __call__(self, P: Array) -> Array:
        P = self.H + self.A.T @ P @ self.closed_loop(P)
        return (P + P.T) / 2

    def closed_loop(self, P: Array) -> Array:
        """What the best controls do to a state over those steps, if P follows them."""
        return np.linalg.solve(np.eye(len(P)) + self.G @ P, self.A)

    def doubled(self) -> "RiccatiMap":
        """The map of twice as many steps."""
        A, G, H = self
        ahead = A @ np.linalg.inv(np.eye(len(A)) + G @ H)
        return RiccatiMap(ahead @ A, G + ahead @ G @ A.T, self(H))


@kernel
def factorise(
    steps: Array,
    hessians: Array,
    final: Array,
    diagonal: Array,
    rows: Array,
    weights: Array,
    discount: float,
    values: Array,
    gains: Array,
    factors: Array,
) -> bool:
    """The backward sweep for the Hessians plus `diagonal` plus rowsᵀ·weights·rows.

    It fills in the value's Hessians, the gains and the Cholesky factors of the control Hessians.
    False if the program is not convex.
    """
    depth, inputs, rank = len(gains) - 1, gains.shape[1], gains.shape[2]
    size = rank + inputs
    Q, half = np.empty((size, size)), np.empty((rank, size))
    for n in range(depth, -1, -1):
        own, s = min(n, len(hessians) - 1), min(n, len(steps) - 1)
        if n < depth and size > _LOOPS_UP_TO:
            np.dot(values[n + 1], steps[s], half)
            np.dot(steps[s].T, half, Q)
        elif n < depth:
            for i in range(rank):
                for j in range(size):
                    total = 0.0
                    for k in range(rank):
                        total += values[n + 1, i, k] * steps[s, k, j]
                    half[i, j] = total
            for i in range(size):
                for j in range(i + 1):
                    total = 0.0
                    for k in range(rank):
                        total += steps[s, k, i] * half[k, j]
                    Q[i, j] = total
        # From here on only the lower triangle is kept.
        for i in range(size):
            for j in range(i + 1):
                Q[i, j] = final[i, j] if n == depth else hessians[own, i, j] + discount * Q[i, j]
            Q[i, i] += diagonal[n, i]
        for c in range(rows.shape[1]):
            for i in range(size):
                weighted = weights[n, c] * rows[n, c, i]
                if weighted != 0:
                    for j in range(i + 1):
                        Q[i, j] += weighted * rows[n, c, j]
        for a in range(inputs):
            for b in range(a + 1):
                entry = Q[rank + a, rank + b]
                for k in range(b):
                    entry -= factors[n, a, k] * factors[n, b, k]
                if a == b and not 0 < entry < np.inf:
                    return False
                factors[n, a, b] = np.sqrt(entry) if a == b else entry / factors[n, b, b]
            for j in range(rank):
                gains[n, a, j] = Q[rank + a, j]
            for k in range(a):
                for j in range(rank):
                    gains[n, a, j] -= factors[n, a, k] * gains[n, k, j]
            for j in range(rank):
                gains[n, a, j] /= factors[n, a, a]
            for i in range(rank):
                for j in range(i + 1):
                    Q[i, j] -= gains[n, a, i] * gains[n, a, j]
        for i in range(rank):
            for j in range(i + 1):
                values[n, i, j] = values[n, j, i] = Q[i, j]
        for a in range(inputs - 1, -1, -1):
            for k in range(a + 1, inputs):
                for j in range(rank):
                    gains[n, a, j] += factors[n, k, a] * gains[n, k, j]
            for j in range(rank):
                gains[n, a, j] /= -factors[n, a, a]
    return True


@kernel
def substitute(
    steps: Array,
    defects: Array,
    gradients: Array,
    discount: float,
    values: Array,
    gains: Array,
    factors: Array,
    x: Array,
    costates: Array,
) -> None:
    """The minimiser `x` from δ₀ = 0, and each step's multiplier. `gradients` is overwritten."""
    depth, inputs, rank = len(gains) - 1, gains.shape[1], gains.shape[2]
    for n in range(depth, -1, -1):
        s = min(n, len(steps) - 1)
        for i in range(rank if n < depth else 0):
            slope = gradients[n + 1, i]
            for k in range(rank):
                slope += values[n + 1, i, k] * defects[n, k]
            for j in range(rank + inputs):
                gradients[n, j] += discount * slope * steps[s, i, j]
        for a in range(inputs):
            entry = -gradients[n, rank + a]
            for j in range(rank):
                gradients[n, j] -= entry * gains[n, a, j]
            for k in range(a):
                entry -= factors[n, a, k] * x[n, rank + k]
            x[n, rank + a] = entry / factors[n, a, a]
        for a in range(inputs - 1, -1, -1):
            for k in range(a + 1, inputs):
                x[n, rank + a] -= factors[n, k, a] * x[n, rank + k]
            x[n, rank + a] /= factors[n, a, a]
    for i in range(rank):
        x[0, i] = 0.0
    for n in range(depth + 1):
        s = min(n, len(steps) - 1)
        for a in range(inputs):
            total = x[n, rank + a]
            for j in range(rank):
                total += gains[n, a, j] * x[n, j]
            x[n, rank + a] = total
        for i in range(rank if n < depth else 0):
            total = defects[n, i]
            for j in range(rank + inputs):
                total += steps[s, i, j] * x[n, j]
            x[n + 1, i] = total
        for i in range(rank if n < depth else 0):
            total = gradients[n + 1, i]
            for k in range(rank):
                total += values[n + 1, i, k] * x[n + 1, k]
            costates[n, i] = discount * total


@kernel
def sweep_in_box(
    first: int,
    stop: int,
    steps: Array,
    cost_gradients: Array,
    cost_hessians: Array,
    low: Array,
    high: Array,
    stiffness: float,
    discount: float,
    gradient: Array,
    hessian: Array,
    control_gradient: Array,
    control_hessian: Array,
    coupling: Array,
    shift: Array,
    gain: Array,
) -> bool:
    """Steps `stop` − 1 … `first` of the backward sweep with each ν in [low, high].

    Which bounds bind depends on the value's gradient, so unlike `factorise` it carries that along,
    and it keeps each control problem for the feedback. False if one of those is not convex. On
    five unknowns it takes seven times as long as `factorise`, which runs in every iteration.
    """
    inputs, rank = gain.shape[1], gain.shape[2]
    free, factor, column = np.empty(inputs, np.bool_), np.empty((inputs, inputs)), np.empty(inputs)
    for n in range(stop - 1, first - 1, -1):
        step, own = steps[min(n, len(steps) - 1)], cost_hessians[min(n, len(cost_hessians) - 1)]
        q, Q = np.dot(gradient[n + 1], step), np.dot(step.T, np.dot(hessian[n + 1], step))
        for i in range(rank + inputs):
            q[i] = cost_gradients[n, i] + discount * q[i]
            for j in range(rank + inputs):
                Q[i, j] = own[i, j] + discount * Q[i, j]
        for a in range(inputs):
            control_gradient[n, a] = q[rank + a]
            for b in range(inputs):
                control_hessian[n, a, b] = Q[rank + a, rank + b] + (stiffness if a == b else 0.0)
            for j in range(rank):
                coupling[n, a, j] = Q[rank + a, j]
        if not box_qp(
            control_hessian[n], control_gradient[n], low[n], high[n], shift[n], free, factor
        ):
            return False
        for j in range(rank):
            for a in range(inputs):
                column[a] = -coupling[n, a, j]
            solve_free(factor, free, column)
            for a in range(inputs):
                gain[n, a, j] = column[a]
        for i in range(rank):
            gradient[n, i] = q[i]
            for j in range(rank):
                hessian[n, i, j] = (Q[i, j] + Q[j, i]) / 2
            for a in range(inputs):
                gradient[n, i] += coupling[n, a, i] * shift[n, a]
                for j in range(rank):
                    hessian[n, i, j] += coupling[n, a, i] * gain[n, a, j]
    return True
