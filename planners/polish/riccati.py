"""Newton's equations for a quadratic program along a horizon, solved stage by stage.

Stage n has the unknowns x = (δ, ν), and δₙ₊₁ = steps[n]·xₙ + defects[n]. The last stage has no
step. Each stage's values are its own, and the next stage's count `discount` times as much. An
array of one level stands for all levels.
"""

import numpy as np

from planners.core.compiled import kernel
from tsa_gym.arrays import Array

_LOOPS_UP_TO = 9  # unknowns in a stage; for more, BLAS repays the cost of calling it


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
