"""Implicit Euler for any ẏ = f(y, u, t), by Newton's method on a banded Jacobian."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from tsa_gym.arrays import Array, Batched
from tsa_gym.schemes.stepper import Stepper

Increment = Callable[[Array, Array], Array]

_MAX_ITERATIONS = 50
_BAND_ENTRIES = 8_000_000  # held at once


def implicit_euler(f: Batched, dt: float, state: Array, control: Array) -> Stepper:
    """y' = y + dt·f(y', u, t + dt). A row for which Newton's method fails comes back as NaN."""
    order, band = _band_ordering(f, dt, state, control)
    restore = np.argsort(order)

    def step(states: Array, controls: Array, t: float) -> Array:
        def increment(ordered: Array, inputs: Array) -> Array:
            return dt * f(ordered[:, restore], inputs, t + dt)[:, order]

        result = states[:, order]
        rows = max(1, _BAND_ENTRIES // ((3 * band + 1) * len(order)))
        for start in range(0, len(states), rows):
            part = slice(start, start + rows)
            result[part] = _newton(increment, result[part], controls[part], band)
        return result[:, restore]

    return Stepper(step)


def _band_ordering(f: Batched, t: float, state: Array, control: Array) -> tuple[Array, int]:
    """An ordering of the unknowns that makes ∂f/∂y banded, and its half-width."""
    size = len(state)
    if size <= 16:
        return np.arange(size), size - 1
    # Probe at a generic point: at a special one, such as zero, couplings can vanish.
    scale = np.abs(state).max() or 1.0
    point = state + 0.01 * scale * np.random.default_rng(0).random(size)
    blocks = []
    for columns in np.array_split(np.arange(size), 1 + size**2 // _BAND_ENTRIES):
        probes = np.tile(point, (len(columns) + 1, 1))
        probes[np.arange(len(columns)), columns] += 0.01 * scale
        slopes = f(probes, np.tile(control, (len(probes), 1)), t)
        change = np.abs(slopes[:-1] - slopes[-1])
        blocks.append(sparse.csr_array(~(change <= 1e-10 * change.max(axis=1, keepdims=True))))
    pattern = sparse.csr_array(sparse.vstack(blocks))
    order = reverse_cuthill_mckee(sparse.csr_matrix(pattern + pattern.T), symmetric_mode=True)
    rows, columns = pattern[order][:, order].nonzero()
    return order, int(np.abs(rows - columns).max(initial=0))


def _newton(increment: Increment, starts: Array, controls: Array, band: int) -> Array:
    """Solve y = start + increment(y, u) for each row, all rows in one banded system."""
    solution = starts.copy()
    active = np.arange(len(starts))
    for _ in range(_MAX_ITERATIONS):
        guess, inputs = solution[active], controls[active]
        change = increment(guess, inputs)
        residual = guess - starts[active] - change
        bands = _banded_jacobian(increment, guess, inputs, change, band)
        # A failed row must not spread NaN through the system that it shares with the others.
        failed = ~(np.isfinite(residual).all(axis=1) & np.isfinite(bands).all(axis=(0, 2)))
        residual[failed], bands[:, failed] = 0.0, 0.0
        bands[band] += 1.0
        bands[band][bands[band] == 0] = 1e-12
        update = linalg.solve_banded(
            (band, band), bands.reshape(len(bands), -1), residual.ravel(), check_finite=False
        ).reshape(guess.shape)
        solution[active] = np.where(failed[:, None], np.nan, guess - update)
        active = active[np.abs(update).max(axis=1) > 1e-11 * np.abs(guess).max(axis=1)]
        if not active.size:
            return solution
    solution[active] = np.nan
    return solution


def _banded_jacobian(
    increment: Increment, states: Array, controls: Array, base: Array, band: int
) -> Array:
    """−∂increment/∂y in LAPACK's band storage, moving columns that share no row together."""
    size, stride = states.shape[1], 2 * band + 1
    scale = np.abs(states).max(axis=1, keepdims=True)
    nudge = 1e-7 * np.where(scale > 0, scale, 1.0)
    bands = np.zeros((stride, *states.shape))
    for first in range(min(stride, size)):
        columns = np.arange(first, size, stride)
        moved = states.copy()
        moved[:, columns] += nudge
        slopes = (base - increment(moved, controls)) / nudge
        rows = columns + np.arange(-band, band + 1)[:, None]
        diagonal, which = np.nonzero((rows >= 0) & (rows < size))
        bands[diagonal, :, columns[which]] = slopes[:, rows[diagonal, which]].T
    return bands
