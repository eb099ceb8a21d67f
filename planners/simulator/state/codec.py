"""Any Python value as a row of floats, and back, exactly and in its own types."""

import math
import pickle
import sys
from collections import deque
from enum import Enum
from typing import Any

import numpy as np

from planners.simulator.state.anatomy import SEQUENCES, is_tensor
from tsa_gym.arrays import Array

Form = tuple[Any, ...]  # all that there is to a value besides its numbers; hashable

_EXACT = 2**53  # a float holds the whole numbers up to this
_REALS = {float, bool, np.bool_, np.float16, np.float32, np.float64}
_WHOLES = {int, *(np.dtype(code).type for code in np.typecodes["AllInteger"])}


class Codec:
    """Writes the number of a value's form, then up to `capacity` numbers.

    The form holds types, shapes, keys and text. A value with too many numbers is all form, so a
    search can still restore it and tell it from others, though not measure how far it is from them.
    """

    def __init__(self, capacity: int) -> None:
        self.size = 1 + capacity
        self._forms: list[Form] = []
        self._codes: dict[Form, int] = {}

    def encode(self, value: Any, row: Array) -> None:
        """Fill `row`, which is `size` zeros."""
        form: Form
        numbers: Any
        if type(value) is np.ndarray and value.dtype.kind == "f" and _all_finite(value):  # quick
            form, numbers = (_real_array, value.dtype, value.shape, value.size), value.ravel()
        else:
            form = _split(value, numbers := [])
        if len(numbers) < self.size:
            row[1 : 1 + len(numbers)] = numbers
        else:
            form = (_unpickled, pickle.dumps(value))
        code = self._codes.get(form)
        if code is None:
            code = self._codes[form] = len(self._forms)
            self._forms.append(form)
        row[0] = code

    def decode(self, row: Array) -> Any:
        """A new value equal to the one that was encoded."""
        form = self._forms[int(row[0])]
        return form[0](form, row, 1)[0]

    def alike(self, first: float, second: float) -> bool:
        """Whether the forms with these numbers differ at most in types and shapes."""
        return first == second or _labels(self._forms[int(first)]) == _labels(
            self._forms[int(second)]
        )


def numbers_in(value: Any) -> Array:
    """The value's numbers, in the order of a row."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value.ravel()
    numbers: list[float] = []
    _split(value, numbers)
    return np.array(numbers, dtype=float)


def is_storable(value: Any) -> bool:
    """Whether a `Codec` can take the value."""
    try:
        numbers_in(value)
    except Exception:  # pickling fails in many ways
        return False
    return True


def close(a: Any, b: Any) -> bool:
    """Whether two values are the same, up to the rounding of float32."""
    if type(a) is np.ndarray and type(b) is np.ndarray and a.dtype.kind == b.dtype.kind == "f":
        x, y = a.ravel(), b.ravel()
    elif not (is_storable(a) and is_storable(b)):
        return type(a) is type(b)
    else:
        first: list[float] = []
        second: list[float] = []
        if _labels(_split(a, first)) != _labels(_split(b, second)):
            return False
        x, y = np.array(first, dtype=float), np.array(second, dtype=float)
    if x.shape != y.shape:
        return False
    if (x == y).all():
        return True
    size = np.abs(x[np.isfinite(x)]).max(initial=0.0)
    return np.allclose(x, y, rtol=1e-6, atol=1e-6 * size, equal_nan=True)


def _all_finite(array: Array) -> bool:
    return math.isfinite(sum(array.ravel().tolist()) if array.size < 32 else array.sum())


def _labels(form: Form) -> list[Any]:
    """What a form holds besides types and shapes."""
    if form[0] in (_constant, _set, _unpickled, _with_gaps):
        return [form[1]]
    return [label for part in form[-1] for label in _labels(part)] if form[0] is _holder else []


def _split(value: Any, numbers: list[float]) -> Form:
    """Append the value's numbers. A form's first entry is the function that builds it again."""
    kind = type(value)
    if (kind in _REALS and math.isfinite(value)) or (
        kind in _WHOLES and -_EXACT <= value <= _EXACT
    ):
        numbers.append(value)
        return _scalar, kind
    if isinstance(value, Enum | str | bytes | frozenset) or value is None:
        return _constant, value
    if kind is np.ndarray and value.dtype.kind in "fc" and not np.isfinite(value).all():
        finite = np.isfinite(value)  # a row must be finite, or a tree would take it for a blow-up
        gaps = pickle.dumps(np.where(finite, 0, value))
        return _with_gaps, gaps, _split(np.where(finite, value, 0), numbers)
    if isinstance(value, complex | np.complexfloating):
        numbers += float(value.real), float(value.imag)
        return _complex, kind
    if kind is np.ndarray and value.dtype.kind == "c":
        numbers += np.stack([value.real, value.imag]).ravel().tolist()
        return _complex_array, value.dtype, value.shape, value.size
    if kind is np.ndarray and value.dtype.kind in "fiub":
        entries = value.ravel().tolist()
        if value.dtype.kind == "f" or max(map(abs, entries), default=0) <= _EXACT:
            numbers += entries
            return _real_array, value.dtype, value.shape, value.size
    elif is_tensor(value):
        return _tensor, value.device, _split(value.detach().cpu().numpy(), numbers)
    elif kind is dict:
        return _holder, kind, tuple(value), tuple(_split(v, numbers) for v in value.values())
    elif kind in SEQUENCES or (isinstance(value, tuple) and hasattr(kind, "_make")):
        items = tuple([_split(item, numbers) for item in value])
        return _holder, kind, getattr(value, "maxlen", None), items
    elif kind is set:  # whose pickle would depend on the order in which it was filled
        return _set, frozenset(value)
    return _unpickled, pickle.dumps(value)


def _constant(form: Form, row: Array, at: int) -> tuple[Any, int]:
    return form[1], at


def _with_gaps(form: Form, row: Array, at: int) -> tuple[Any, int]:
    array, at = form[2][0](form[2], row, at)
    return array + pickle.loads(form[1]), at


def _set(form: Form, row: Array, at: int) -> tuple[Any, int]:
    return set(form[1]), at


def _unpickled(form: Form, row: Array, at: int) -> tuple[Any, int]:
    return pickle.loads(form[1]), at


def _scalar(form: Form, row: Array, at: int) -> tuple[Any, int]:
    return form[1](row[at]), at + 1


def _complex(form: Form, row: Array, at: int) -> tuple[Any, int]:
    return form[1](complex(row[at], row[at + 1])), at + 2


def _real_array(form: Form, row: Array, at: int) -> tuple[Any, int]:
    _, dtype, shape, size = form
    return row[at : at + size].astype(dtype).reshape(shape), at + size


def _complex_array(form: Form, row: Array, at: int) -> tuple[Any, int]:
    _, dtype, shape, size = form
    real, imaginary = row[at : at + 2 * size].reshape(2, size)
    return (real + 1j * imaginary).astype(dtype).reshape(shape), at + 2 * size


def _tensor(form: Form, row: Array, at: int) -> tuple[Any, int]:
    array, at = form[2][0](form[2], row, at)
    return sys.modules["torch"].from_numpy(array).to(form[1]), at


def _holder(form: Form, row: Array, at: int) -> tuple[Any, int]:
    (_, kind, detail, forms), items = form, []
    for part in forms:
        item, at = part[0](part, row, at)
        items.append(item)
    if kind is dict:
        return dict(zip(detail, items, strict=True)), at
    if kind is deque:
        return deque(items, detail), at
    return kind(items) if kind in SEQUENCES else kind._make(items), at
