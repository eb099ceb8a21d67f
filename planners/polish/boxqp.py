"""Minimise a small quadratic over a box, by projected Newton steps."""

import numpy as np

from planners.core.compiled import kernel
from tsa_gym.arrays import Array


@kernel
def box_qp(
    hessian: Array, gradient: Array, low: Array, high: Array, x: Array, free: Array, factor: Array
) -> bool:
    """Minimise gradient·x + xᵀ·hessian·x/2 into `x`, from the box's point nearest 0.

    `free` marks the entries that no bound holds, and `factor` gets the Cholesky factor of their
    block. False if that block is not positive definite.
    """
    size = len(x)
    slope, step, trial = np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        x[i] = min(max(0.0, low[i]), high[i])
    value, unclipped = _value(hessian, gradient, x), False
    for iteration in range(20 + 2 * size):
        same = iteration > 0
        for i in range(size):
            slope[i] = gradient[i]
            for j in range(size):
                slope[i] += hessian[i, j] * x[j]
            held = (x[i] <= low[i] and slope[i] >= 0) or (x[i] >= high[i] and slope[i] <= 0)
            same = same and free[i] != held
            free[i] = not held
        if same and unclipped:
            break
        if not same and not _factorise(hessian, free, factor):
            return False
        for i in range(size):
            step[i] = -slope[i]
        solve_free(factor, free, step)
        length, improved = 1.0, False
        while length > 1e-8 and not improved:
            unclipped = length == 1.0
            for i in range(size):
                trial[i] = min(max(x[i] + length * step[i], low[i]), high[i])
                unclipped = unclipped and trial[i] == x[i] + step[i]
            lower = _value(hessian, gradient, trial)
            improved, length = lower < value, length / 4
        if not improved:
            break
        value = lower
        for i in range(size):
            x[i] = trial[i]
    return True


@kernel
def _value(hessian: Array, gradient: Array, x: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += gradient[i] * x[i]
        for j in range(len(x)):
            total += x[i] * hessian[i, j] * x[j] / 2
    return total


@kernel
def solve_free(factor: Array, free: Array, b: Array) -> None:
    """b ← (the free block)⁻¹ b on the free entries, and 0 on the others."""
    size = len(b)
    for i in range(size):
        b[i] = b[i] if free[i] else 0.0
        for j in range(i):
            b[i] -= factor[i, j] * b[j]
        b[i] /= factor[i, i]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            b[i] -= factor[j, i] * b[j]
        b[i] /= factor[i, i]


@kernel
def _factorise(hessian: Array, free: Array, factor: Array) -> bool:
    """Cholesky, with the identity in place of the held rows and columns."""
    for i in range(len(free)):
        for j in range(i + 1):
            entry = hessian[i, j] if free[i] and free[j] else (1.0 if i == j else 0.0)
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            if i > j:
                factor[i, j] = entry / factor[j, j]
            elif entry > 0:
                factor[i, i] = np.sqrt(entry)
            else:
                return False
    return True
