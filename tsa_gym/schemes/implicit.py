"""Implicit Euler for any ẏ = f(y, u, t), by Newton's method on a banded Jacobian."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from tsa_gym.arrays import Array, Batched
from tsa_gym.limits import MAX_DENSE_UNKNOWNS, MAX_NEWTON_UNKNOWNS
from tsa_gym.schemes.stepper import Stepper

Increment = Callable[[Array, Array], Array]

_MAX_ITERATIONS = 50
_BAND_ENTRIES = 8_000_000  # held at once


def implicit_euler(f: Batched, dt: float, state: Array, control: Array) -> Stepper:
    """y' = y + dt·f(y', u, t + dt). A row for which Newton's method finds no y' overflows."""
    if len(state) > MAX_NEWTON_UNKNOWNS:
        raise _too_large(f"{MAX_NEWTON_UNKNOWNS:,} unknowns")
    order, band = _band_ordering(f, dt, state, control)
    restore = np.argsort(order)

    def step(states: Array, controls: Array, t: float) -> Array:
        def increment(ordered: Array, inputs: Array) -> Array:
            return dt * f(ordered[:, restore], inputs.copy(), t + dt)[:, order]

        result = states[:, order]
        rows = max(1, _BAND_ENTRIES // ((3 * band + 1) * len(order)))
        for start in range(0, len(states), rows):
            part = slice(start, start + rows)
            result[part] = _newton(increment, result[part], controls[part], band)
        return result[:, restore]

    return Stepper(step)


def _too_large(limit: str) -> ValueError:
    return ValueError(
        f"from_ode's implicit_euler has a limit of {limit}. Give the stiff part as a sparse matrix "
        "to Problem.semilinear or Problem.linear_quadratic, or use an explicit scheme."
    )


def _band_ordering(f: Batched, t: float, state: Array, control: Array) -> tuple[Array, int]:
    """An ordering of the unknowns that makes ∂f/∂y banded, and its half-width."""
    size = len(state)
    if size <= 16:
        return np.arange(size), max(size - 1, 1)  # SciPy 1.12 fails on a 1 × 1 band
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
        _check_entries(sum(block.nnz for block in blocks))
    pattern = sparse.csr_array(sparse.vstack(blocks))
    order = reverse_cuthill_mckee(sparse.csr_matrix(pattern + pattern.T), symmetric_mode=True)
    rows, columns = pattern[order][:, order].nonzero()
    band = int(np.abs(rows - columns).max(initial=0))
    _check_entries(band * size)
    return order, band


def _check_entries(entries: int) -> None:
    if entries > MAX_DENSE_UNKNOWNS**2:
        raise _too_large(f"{MAX_DENSE_UNKNOWNS**2:,} entries in the band of ∂f/∂y")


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
        scale = np.maximum(np.abs(guess), np.abs(starts[active])).max(axis=1)
        active = active[np.abs(update).max(axis=1) > 1e-11 * scale]
        if not active.size:
            return solution
    # The solution blows up within the step. A real overflow tells that from a faulty f.
    solution[active] = np.finfo(np.float64).max
    solution[active] *= 2
    return solution


def _banded_jacobian(
    increment: Increment, states: Array, controls: Array, base: Array, band: int
) -> Array:
    """−∂increment/∂y in LAPACK's band storage, moving columns that share no row together."""
    size, stride = states.shape[1], 2 * band + 1
    # Near a zero state the forcing sets the scale, or its rounding would swamp the differences.
    scale = np.maximum(np.abs(states), 1e-3 * np.abs(base)).max(axis=1, keepdims=True)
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
