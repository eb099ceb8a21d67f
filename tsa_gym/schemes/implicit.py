"""Implicit Euler for any E·ẏ = f(y, u, t), by Newton's method on a banded Jacobian."""

from collections.abc import Callable
from typing import cast

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from tsa_gym.arrays import Array, Batched, Matrix
from tsa_gym.limits import MAX_DENSE_UNKNOWNS, MAX_NEWTON_UNKNOWNS
from tsa_gym.matrices import Product
from tsa_gym.probes import SINGLE, lines, rounding
from tsa_gym.schemes.stepper import Scheme, Stepper

Increment = Callable[[Array, Array], Array]

_MAX_ITERATIONS = 50
_BAND_ENTRIES = 8_000_000  # held at once


def implicit_euler(f: Batched, dt: float, state: Array, control: Array, E: Matrix) -> Scheme:
    """E·y' = E·y + dt·f(y', u, t + dt). A row for which Newton's method finds no y' overflows.

    `f` is probed here, near `state` and `control`, for the unknowns that it couples.
    """
    if len(state) > MAX_NEWTON_UNKNOWNS:
        raise _too_large(f"{MAX_NEWTON_UNKNOWNS:,} unknowns")
    order, band = _band_ordering(f, dt, state, control, E)
    restore, precision = np.argsort(order), _precision(f, dt, state, control)
    mass = None if E is None else _BandedMass(sparse.csr_array(E)[order][:, order], band)
    lengths = dt if mass is None else dt / mass.row_sizes

    def bound(f: Batched, f_adjoint: None, forcing: None) -> Stepper:
        def step(states: Array, controls: Array, t: float) -> Array:
            def increment(ordered: Array, inputs: Array) -> Array:
                return lengths * f(ordered[:, restore], inputs.copy(), t + dt)[:, order]

            result = states[:, order]
            rows = max(1, _BAND_ENTRIES // ((3 * band + 1) * len(order)))
            for start in range(0, len(states), rows):
                part = slice(start, start + rows)
                result[part] = _newton(
                    increment, result[part], controls[part], band, mass, precision
                )
            return result[:, restore]

        return Stepper(step)

    return cast(Scheme, bound)


class _BandedMass:
    """E with each row scaled to size one, so that an increment is in the state's units."""

    def __init__(self, E: Matrix, band: int) -> None:
        sizes = abs(E).max(axis=1).toarray().ravel()
        self.row_sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        scaled = sparse.coo_array(sparse.diags_array(1 / self.row_sizes) @ E)
        self.times = Product(scaled)
        self.bands = np.zeros((2 * band + 1, 1, len(sizes)))
        self.bands[band + scaled.row - scaled.col, 0, scaled.col] = scaled.data


def _precision(f: Batched, t: float, state: Array, control: Array) -> float:
    """f's own, since a problem finds its `precision` only once it can take steps."""
    scale, (points, spacings) = np.abs(state).max() or 1.0, _generic(state, 2)
    states = lines(points, 10 * SINGLE * scale * spacings)
    return rounding(f(states, np.tile(control, (len(states), 1)), t), 0.1 / SINGLE)


def _generic(state: Array, count: int) -> tuple[Array, Array]:
    """Points near the state, and their random offsets: at zero, say, couplings can vanish."""
    offsets = np.random.default_rng(0).random((count, len(state)))
    return state + 0.01 * (np.abs(state).max() or 1.0) * offsets, offsets


def _too_large(limit: str) -> ValueError:
    return ValueError(
        f"from_ode's implicit_euler has a limit of {limit}. Give the stiff part as a sparse matrix "
        "to Problem.semilinear or Problem.linear_quadratic, or use an explicit scheme."
    )


def _band_ordering(
    f: Batched, t: float, state: Array, control: Array, E: Matrix
) -> tuple[Array, int]:
    """An ordering of the unknowns that makes ∂f/∂y and E banded, and the half-width."""
    size = len(state)
    if size <= 16:
        return np.arange(size), max(size - 1, 1)  # SciPy 1.12 fails on a 1 × 1 band
    scale, point = np.abs(state).max() or 1.0, _generic(state, 1)[0][0]
    blocks = []
    for columns in np.array_split(np.arange(size), 1 + size**2 // _BAND_ENTRIES):
        probes = np.tile(point, (len(columns) + 1, 1))
        probes[np.arange(len(columns)), columns] += 0.01 * scale
        slopes = f(probes, np.tile(control, (len(probes), 1)), t)
        change = np.abs(slopes[:-1] - slopes[-1])
        blocks.append(sparse.csr_array(~(change <= 1e-10 * change.max(axis=1, keepdims=True))))
        _check_entries(sum(block.nnz for block in blocks))
    pattern = sparse.csr_array(sparse.vstack(blocks))
    if E is not None:
        pattern = pattern + sparse.csr_array(E != 0)
    order = reverse_cuthill_mckee(sparse.csr_matrix(pattern + pattern.T), symmetric_mode=True)
    rows, columns = pattern[order][:, order].nonzero()
    band = int(np.abs(rows - columns).max(initial=0))
    _check_entries(band * size)
    return order, band


def _check_entries(entries: int) -> None:
    if entries > MAX_DENSE_UNKNOWNS**2:
        raise _too_large(f"{MAX_DENSE_UNKNOWNS**2:,} entries in the band of ∂f/∂y")


def _newton(
    increment: Increment,
    starts: Array,
    controls: Array,
    band: int,
    mass: _BandedMass | None,
    precision: float,
) -> Array:
    """Solve E·(y − start) = increment(y, u) for each row, all rows in one banded system."""
    solution = starts.copy()
    active = np.arange(len(starts))
    for _ in range(_MAX_ITERATIONS):
        guess, inputs = solution[active], controls[active]
        change = increment(guess, inputs)
        moved = guess - starts[active]
        residual = (moved if mass is None else mass.times(moved)) - change
        bands = _banded_jacobian(increment, guess, inputs, change, band, precision)
        # A failed row must not spread NaN through the system that it shares with the others.
        failed = ~(np.isfinite(residual).all(axis=1) & np.isfinite(bands).all(axis=(0, 2)))
        residual[failed], bands[:, failed] = 0.0, 0.0
        if mass is None:
            bands[band] += 1.0
        else:
            bands += mass.bands
            bands[:, failed] = np.arange(len(bands))[:, None, None] == band
        bands[band][bands[band] == 0] = 1e-12
        update = linalg.solve_banded(
            (band, band), bands.reshape(len(bands), -1), residual.ravel(), check_finite=False
        ).reshape(guess.shape)
        solution[active] = np.where(failed[:, None], np.nan, guess - update)
        scale = np.maximum(np.abs(guess), np.abs(starts[active])).max(axis=1)
        active = active[np.abs(update).max(axis=1) > max(1e-11, 10 * precision) * scale]
        if not active.size:
            return solution
    # The solution blows up within the step. A real overflow tells that from a faulty f.
    solution[active] = np.finfo(np.float64).max
    solution[active] *= 2
    return solution


def _banded_jacobian(
    increment: Increment, states: Array, controls: Array, base: Array, band: int, precision: float
) -> Array:
    """−∂increment/∂y in LAPACK's band storage, moving columns that share no row together.

    That takes 2·band + 1 evaluations, where `partials` takes two for each unknown.
    """
    size, stride = states.shape[1], 2 * band + 1
    # Near a zero state the forcing sets the scale, or its rounding would swamp the differences.
    scale = np.maximum(np.abs(states), 1e-3 * np.abs(base)).max(axis=1, keepdims=True)
    nudge = max(1e-7, precision**0.5) * np.where(scale > 0, scale, 1.0)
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
