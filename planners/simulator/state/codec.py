"""Any Python value as a row of floats, and back, exactly and in its own types.

An object that is held in two places comes back as one object, and so do cycles.
"""

import math
from typing import Any

import numpy as np

from planners.simulator.state import build
from planners.simulator.state.build import Form, Made
from planners.simulator.state.forms import NO_ANCHORS, Addresses, Seen, labels, split
from tsa_gym.arrays import Array


class Codec:
    """Writes the number of a value's form, then up to `capacity` numbers.

    The form holds types, shapes, keys and text. A value with too many numbers is all form, so a
    search can still restore it and tell it from others, though not measure how far it is from them.
    """

    def __init__(self, capacity: int) -> None:
        self.size = 1 + capacity
        self._forms: list[Form] = []
        self._codes: dict[Form, int] = {}

    def encode(self, value: Any, row: Array, seen: Seen) -> None:
        """Fill `row`, which is `size` zeros."""
        form: Form
        numbers: Any
        if type(value) is np.ndarray and value.dtype.kind == "f" and _all_finite(value):  # quick
            link, numbers = seen.link(value), value if value.ndim == 1 else value.ravel()
            if link is None:
                form = (build.real_array, value.dtype, value.shape, value.size)
            else:
                form = (build.measured, link, value.size)
        else:
            form = split(value, numbers := [], seen)
        if (count := len(numbers)) >= self.size:
            form = (build.with_numbers, np.array(numbers, float).tobytes(), form)
        elif count == 1:  # a slice takes several times as long
            row[1] = numbers[0]
        elif count:
            row[1 : 1 + count] = numbers
        code = self._codes.get(form)
        if code is None:
            code = self._codes[form] = len(self._forms)
            self._forms.append(form)
        row[0] = code

    def decode(self, row: Array, made: Made) -> Any:
        """The value that was encoded. A row's values must be decoded in the order of that."""
        form = self._forms[int(row.item(0))]
        return form[0](form, row, 1, made)[0]

    def alike(self, first: float, second: float) -> bool:
        """Whether the forms with these numbers differ at most in types and shapes."""
        return first == second or labels(self._forms[int(first)]) == labels(
            self._forms[int(second)]
        )


def numbers_in(value: Any, anchors: Addresses = NO_ANCHORS) -> Array:
    """The value's numbers, in the order of a row."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value.ravel()
    numbers: list[float] = []
    split(value, numbers, Seen(anchors))
    return np.array(numbers, dtype=float)


def is_storable(value: Any, anchors: Addresses = NO_ANCHORS) -> bool:
    """Whether a `Codec` can take the value."""
    try:
        numbers_in(value, anchors)
    except Exception:  # pickling fails in many ways
        return False
    return True


def close(a: Any, b: Any, anchors: Addresses = NO_ANCHORS) -> bool:
    """Whether two values are the same, up to the rounding of float32."""
    if type(a) is np.ndarray and type(b) is np.ndarray and a.dtype.kind == b.dtype.kind == "f":
        x, y = a.ravel(), b.ravel()
    else:
        first: list[float] = []
        second: list[float] = []
        try:
            forms = split(a, first, Seen(anchors)), split(b, second, Seen(anchors))
        except Exception:  # one of them cannot be stored
            return type(a) is type(b)
        if labels(forms[0]) != labels(forms[1]):
            return False
        x, y = np.array(first, dtype=float), np.array(second, dtype=float)
    if x.shape != y.shape:
        return False
    if (x == y).all():
        return True
    size = np.abs(x[np.isfinite(x)]).max(initial=0.0)
    return np.allclose(x, y, rtol=1e-6, atol=1e-6 * size, equal_nan=True)


def _all_finite(array: Array) -> bool:
    flat = array if array.ndim == 1 else array.ravel()
    return math.isfinite(sum(flat.tolist()) if len(flat) < 32 else flat.sum())
