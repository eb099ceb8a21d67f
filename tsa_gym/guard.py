"""Keep a planner's stray branches from a user's function, and its errors from the planner."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tsa_gym import checks
from tsa_gym.arrays import Array

_LARGEST = float(np.finfo(np.float32).max)  # past it, a model in float32 sees infinity
_SQUARED, _FAILED = _LARGEST**2, object()


class Guard:
    """The function, but NaN in each row that has overflowed or on which it raises.

    `shapes` are those of one row of each array that it returns.
    """

    def __init__(self, name: str, function: Callable[..., Any], shapes: list[tuple[int, ...]]):
        self._name, self._function, self._shapes = name, function, shapes
        self.last_error = ""

    def __call__(self, *given: Any) -> Any:
        count, is_sound = len(given[0]), True
        for each in given:  # one product is the quickest test that NaN and infinity also fail
            if type(each) is np.ndarray and not np.vdot(each, each) <= _SQUARED:
                is_sound = False
        if is_sound:
            if (result := self._attempt(given)) is not _FAILED:
                return result
            pending = _halves(np.arange(count))
        else:
            arrays = (each for each in given if type(each) is np.ndarray)
            sound = [(np.abs(each) <= _LARGEST).all(axis=1) for each in arrays]
            pending = [np.flatnonzero(np.all(sound, axis=0))]
        pieces = []
        while pending:
            if not (rows := pending.pop()).size:
                continue
            if (result := self._attempt(given, rows)) is _FAILED:
                pending += _halves(rows)
            else:
                pieces.append((rows, [result] if len(self._shapes) == 1 else result))
        parts = [self._joined(count, pieces, i) for i in range(len(self._shapes))]
        return parts[0] if len(parts) == 1 else tuple(parts)

    def _attempt(self, given: tuple[Any, ...], rows: Array | None = None) -> Any:
        # Copies, since a function may write into its arguments before it raises.
        copies = [
            each if type(each) is not np.ndarray else each.copy() if rows is None else each[rows]
            for each in given
        ]
        try:
            result = self._function(*copies)
        except MemoryError:
            raise
        except Exception as error:
            self.last_error = f"{self._name} raised {type(error).__name__}: {error}"
            return _FAILED
        if rows is None:
            return result
        return np.array(result) if len(self._shapes) == 1 else [np.array(each) for each in result]

    def _joined(self, count: int, pieces: list[tuple[Array, Any]], i: int) -> Array:
        shape = pieces[0][1][i].shape[1:] if pieces else self._shapes[i]
        whole = np.full((count, *shape), np.nan)
        for rows, parts in pieces:
            whole[rows] = checks.borrowed(self._name, parts[i], (len(rows), *shape))
        return whole


def _halves(rows: Array) -> list[Array]:
    return [rows[: len(rows) // 2], rows[len(rows) // 2 :]] if len(rows) > 1 else []


def dropped_errors(problem: Any) -> str:
    """A sentence to add to a message: what a guarded problem's functions last raised, if at all."""
    errors = [
        getattr(each, "last_error", "") for each in getattr(problem, "functions", {}).values()
    ]
    return "".join(f" On some branches, {error.rstrip('.')}." for error in errors if error)
