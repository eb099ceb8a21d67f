"""A few points at which to try a problem's functions, and the rounding that shows there."""

import math
from typing import Any

import numpy as np

from tsa_gym.arrays import Array
from tsa_gym.functions import DERIVATIVES, arguments

DOUBLE, SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)
_ROWS = 6
# Differences of the sixth order: a smooth function's vanish, and rounding's keep their size.
_SIXTH = np.diff(np.eye(9), 6, axis=0) / math.sqrt(math.comb(12, 6))


class Probes:
    """States that random controls soon reach, half of them shifted so that every entry varies.

    `problem` is a guarded one, so an answer is NaN where a function is undefined.
    """

    def __init__(self, problem: Any) -> None:
        self.problem, self.functions = problem, problem.functions
        rng, start = np.random.default_rng(0), problem.initial_state
        low, high = problem.working_bounds
        if problem.control_set is None:
            controls = low + (high - low) * rng.uniform(0.1, 0.9, (3, _ROWS, len(low)))
        else:
            controls = rng.choice(problem.control_set, (3, _ROWS))
        self.control_ranges = (high - low) * (problem.control_set is None)
        states = np.tile(start, (_ROWS, 1))
        for n in range(min(2, problem.n_steps)):
            after = problem.next_states(states, controls[n], n)
            states = np.where(np.isfinite(after).all(axis=1, keepdims=True), after, states)
        moves = np.abs(states - start).max(axis=0)
        idle = np.where(start != 0, np.abs(start) / 10, moves.max() or problem.state_scale)
        self.moves = np.where(moves > 1e3 * DOUBLE * np.abs(start), moves, idle)
        states[: _ROWS // 2] += self.moves * rng.uniform(0, 0.2, (_ROWS // 2, len(start)))
        self.states, self.controls = states, controls[2]
        self.sizes = np.maximum(np.abs(states).max(axis=0), self.moves)
        self.directions = rng.uniform(0.5, 1, states.shape) * rng.choice([-1, 1], states.shape)
        self.costates = rng.normal(size=states.shape) / self.sizes

    def answer(self, name: str, states: Array, controls: Array, n: int) -> Array:
        """All that the function returns in step n, a row for each state."""
        return as_rows(self.functions[name](*arguments(self.problem, name, states, controls, n)))

    def precision(self) -> float:
        """The largest relative rounding of any function, up to float32's."""
        # Several float32 spacings, but far below the way that the state travels.
        spacing = np.minimum(10 * SINGLE * self.sizes, 1e-4 * self.problem.n_steps * self.moves)
        states = lines(self.states, spacing * self.directions)
        controls = lines(self.controls, np.tile(10 * SINGLE * self.control_ranges, (2, 1)))
        found = [
            function(*arguments(self.problem, name, states, controls, 0))
            for name, function in self.functions.items()
            if name not in DERIVATIVES
        ]
        return max((rounding(each, (self.sizes / spacing).max()) for each in found), default=DOUBLE)


def lines(points: Array, spacings: Array) -> Array:
    """Evenly spaced rows from each of the first two points: two, since one may cross a kink."""
    along = np.arange(_SIXTH.shape[1])[:, None]
    return np.vstack([points[i] + along * spacings[i] for i in (0, 1)])


def rounding(result: Any, spacings: float) -> float:
    """The relative rounding in a function's result on `lines`, by Moré and Wild's differences.

    `spacings` is the size of its argument, in spacings of those lines.
    """
    if getattr(result, "dtype", None) == np.float32:
        return SINGLE
    values = as_rows(result).reshape(2, _SIXTH.shape[1], -1)
    values = values[:, :, np.isfinite(values).all(axis=(0, 1))]
    # Rounding the argument moves the result by its slope times the argument's size.
    slope = np.abs(values[:, -1] - values[:, 0]).max(initial=0.0) / values.shape[1]
    size = np.abs(values).max(initial=0.0) + slope * spacings
    noise = np.abs(_SIXTH @ values).max(axis=(1, 2), initial=0.0).min() / (size or 1.0)
    return DOUBLE if noise < 100 * DOUBLE else min(10.0 ** math.ceil(math.log10(4 * noise)), SINGLE)


def as_rows(result: Any) -> Array:
    """A copy of a batched function's result, or of a pair of them, as one (k, c) array."""
    if isinstance(result, tuple | list) and np.ndim(result[0]) == 2:
        return np.hstack(result, dtype=np.float64)
    array = np.array(result, dtype=np.float64)
    return array if array.ndim == 2 else array.reshape(-1, 1)
