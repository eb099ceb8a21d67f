"""Any Python value as a row of floats, and back, exactly and in its own types.

An object that is held in two places comes back as one object, and so do cycles.
"""

import math
import pickle
import sys
from collections import deque
from collections.abc import Mapping
from types import FunctionType
from typing import Any

import numpy as np

from planners.simulator.state.anatomy import (
    SEQUENCES,
    Address,
    fetch,
    has_identity,
    hashes_by_identity,
    is_tensor,
    parts,
    refill,
)
from tsa_gym.arrays import Array

Form = tuple[Any, ...]  # all that there is to a value besides its numbers; hashable
Addresses = Mapping[int, Address]  # of the anchors, by their ids

_EXACT = 2**53  # a float holds the whole numbers up to this
_REALS = {float, bool, np.bool_, np.float16, np.float32, np.float64}
_WHOLES = {int, *(np.dtype(code).type for code in np.typecodes["AllInteger"])}
_NONE: Addresses = {}


class Seen:
    """The objects that one row has met. Any that it meets again, it refers to."""

    __slots__ = ("anchors", "links", "objects")

    def __init__(self, anchors: Addresses = _NONE) -> None:
        self.anchors = anchors
        self.links: dict[int, int] = {}
        self.objects: list[Any] = []  # kept alive, so that no id is reused

    def link(self, value: Any) -> Form | None:
        """The form that refers to the object; None, if this is the first meeting."""
        key = id(value)
        if key in self.links:
            return _again, self.links[key]
        if key in self.anchors:
            return _anchored, self.anchors[key]
        self.links[key] = len(self.objects)
        self.objects.append(value)
        return None


class Made:
    """The objects that one row has given `env`, in the order in which `Seen` met them."""

    __slots__ = ("env", "objects", "reused")

    def __init__(self, env: Any = None) -> None:
        self.env = env
        self.objects: list[Any] = []
        self.reused: Any = None  # an array or a container to fill in place of the next new one

    def add(self, value: Any) -> Any:
        """Number a new object, and return the one that is to be used."""
        if self.reused is not None:
            value, self.reused = refill(self.reused, value), None
        self.objects.append(value)
        return value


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
            link, numbers = seen.link(value), value.ravel()
            form = (_real_array, value.dtype, value.shape, value.size)
            form = form if link is None else (_measured, link, value.size)
        else:
            form = _split(value, numbers := [], seen)
        if len(numbers) < self.size:
            row[1 : 1 + len(numbers)] = numbers
        else:
            form = (_with_numbers, np.array(numbers, float).tobytes(), form)
        code = self._codes.get(form)
        if code is None:
            code = self._codes[form] = len(self._forms)
            self._forms.append(form)
        row[0] = code

    def decode(self, row: Array, made: Made) -> Any:
        """The value that was encoded. A row's values must be decoded in the order of that."""
        form = self._forms[int(row[0])]
        return form[0](form, row, 1, made)[0]

    def alike(self, first: float, second: float) -> bool:
        """Whether the forms with these numbers differ at most in types and shapes."""
        return first == second or _labels(self._forms[int(first)]) == _labels(
            self._forms[int(second)]
        )


def numbers_in(value: Any, anchors: Addresses = _NONE) -> Array:
    """The value's numbers, in the order of a row."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value.ravel()
    numbers: list[float] = []
    _split(value, numbers, Seen(anchors))
    return np.array(numbers, dtype=float)


def is_storable(value: Any, anchors: Addresses = _NONE) -> bool:
    """Whether a `Codec` can take the value."""
    try:
        numbers_in(value, anchors)
    except Exception:  # pickling fails in many ways
        return False
    return True


def close(a: Any, b: Any, anchors: Addresses = _NONE) -> bool:
    """Whether two values are the same, up to the rounding of float32."""
    if type(a) is np.ndarray and type(b) is np.ndarray and a.dtype.kind == b.dtype.kind == "f":
        x, y = a.ravel(), b.ravel()
    else:
        first: list[float] = []
        second: list[float] = []
        try:
            forms = _split(a, first, Seen(anchors)), _split(b, second, Seen(anchors))
        except Exception:  # one of them cannot be stored
            return type(a) is type(b)
        if _labels(forms[0]) != _labels(forms[1]):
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
    build = form[0]
    if build in (_constant, _set, _unpickled, _opaque, _with_gaps, _again, _anchored):
        return [form[1]]
    own = [form[1]] if build in (_with_numbers, _instance, _rebuilt) else []
    if build is _with_numbers:
        return own + _labels(form[2])
    if build in (_tuple, _named, _sequence, _dict, _keyed, _object_array, _instance, _rebuilt):
        return own + [label for part in form[-1] for label in _labels(part)]
    return []


def _split(value: Any, numbers: list[float], seen: Seen) -> Form:
    """Append the value's numbers. A form's first entry is the function that builds it again."""
    kind = type(value)
    if (kind in _REALS and math.isfinite(value)) or (
        kind in _WHOLES and -_EXACT <= value <= _EXACT
    ):
        numbers.append(value)
        return _scalar, kind
    if value is None or kind is str:
        return _constant, value
    if kind is tuple:
        return _tuple, kind, _each(value, numbers, seen)
    if has_identity(value):
        if (link := seen.link(value)) is None:
            return _split_object(value, numbers, seen)
        if not _is_numeric(value):
            return link
        before = len(numbers)
        _split_object(value, numbers, Seen())
        return _measured, link, len(numbers) - before
    if isinstance(value, complex | np.complexfloating):
        numbers += float(value.real), float(value.imag)
        return _complex, kind
    if kind is frozenset and any(map(hashes_by_identity, value)):
        return _tuple, kind, _each(_in_order(value, seen), numbers, seen)
    if kind in _REALS or kind in _WHOLES:  # NaN, for one, is not equal to itself
        return _unpickled, pickle.dumps(value)
    return _constant, value


def _split_object(value: Any, numbers: list[float], seen: Seen) -> Form:
    """The same for an object met for the first time. Its builder numbers it before its parts."""
    kind = type(value)
    if kind is np.ndarray:
        return _split_array(value, numbers, seen)
    if kind in SEQUENCES:
        return _sequence, kind, getattr(value, "maxlen", None), _each(value, numbers, seen)
    if kind is dict:
        if any(map(hashes_by_identity, value)):
            return _keyed, _each(value.items(), numbers, seen)
        return _dict, tuple(value), _each(value.values(), numbers, seen)
    if kind is set:  # whose pickle would depend on the order in which it was filled
        if any(map(hashes_by_identity, value)):
            return _sequence, kind, None, _each(_in_order(value, seen), numbers, seen)
        return _set, frozenset(value)
    if isinstance(value, tuple) and hasattr(kind, "_make"):
        return _named, kind, _each(value, numbers, seen)
    if is_tensor(value):
        return _tensor, value.device, _split_array(value.detach().cpu().numpy(), numbers, seen)
    if kind is FunctionType or not (
        hasattr(value, "__dict__") or parts(value) or isinstance(value, dict)
    ):
        return _opaque, pickle.dumps(value)
    reduced = value.__reduce_ex__(4)  # the protocol of `pickle` and `copy`
    if isinstance(reduced, str):
        return _opaque, pickle.dumps(value)
    make, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    if not (items or pairs) and type(state) is dict and _is_bare(kind, make, arguments):
        return _instance, kind, tuple(state), _each(state.values(), numbers, seen)
    pieces = arguments, state, tuple(items or ()), tuple(pairs or ())
    return _rebuilt, make, _each(pieces, numbers, seen)


def _split_array(array: Array, numbers: list[float], seen: Seen) -> Form:
    kind = array.dtype.kind
    if kind in "fc" and not (finite := np.isfinite(array)).all():
        # A row must be finite, or a tree would take it for a blow-up.
        gaps = pickle.dumps(np.where(finite, 0, array))
        return _with_gaps, gaps, _split_array(np.where(finite, array, 0), numbers, seen)
    if kind == "c":
        numbers += np.stack([array.real, array.imag]).ravel().tolist()
        return _complex_array, array.dtype, array.shape, array.size
    if kind == "O":
        return _object_array, array.shape, _each(array.flat, numbers, seen)
    if kind in "fiub":
        entries = array.ravel().tolist()
        if kind == "f" or max(map(abs, entries), default=0) <= _EXACT:
            numbers += entries
            return _real_array, array.dtype, array.shape, array.size
    return _opaque, pickle.dumps(array)


def _each(values: Any, numbers: list[float], seen: Seen) -> tuple[Form, ...]:
    return tuple([_split(value, numbers, seen) for value in values])


def _is_numeric(value: Any) -> bool:
    """Whether it is a plain vector, whose numbers count in distances even where it is shared."""
    if type(value) is np.ndarray:
        return value.dtype.kind in "fiubc"
    return isinstance(value, SEQUENCES) and all(type(x) in _REALS | _WHOLES for x in value)


def _is_bare(kind: type, make: Any, arguments: tuple[Any, ...]) -> bool:
    """Whether an instance is nothing but its attributes."""
    is_new = getattr(make, "__name__", "") == "__newobj__" and len(arguments) == 1
    return is_new and not hasattr(kind, "__setstate__")


def _in_order(members: Any, seen: Seen) -> list[Any]:
    """A set's objects, in an order that does not depend on where they lie in memory."""

    def description(member: Any) -> str:
        trial = Seen(seen.anchors)
        trial.links, trial.objects = dict(seen.links), list(seen.objects)
        numbers: list[float] = []
        return repr((_split(member, numbers, trial), numbers))

    return sorted(members, key=description)


def _constant(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return form[1], at


def _again(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return made.objects[form[1]], at


def _anchored(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return fetch(made.env, form[1]), at


def _measured(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    _, link, count = form
    return link[0](link, row, at, made)[0], at + count


def _with_numbers(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return form[2][0](form[2], np.frombuffer(form[1]), 0, made)[0], at


def _with_gaps(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    array, at = form[2][0](form[2], row, at, made)
    array += pickle.loads(form[1])
    return array, at


def _set(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return made.add(set(form[1])), at


def _unpickled(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return pickle.loads(form[1]), at


def _opaque(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return made.add(pickle.loads(form[1])), at


def _scalar(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return form[1](row[at]), at + 1


def _complex(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return form[1](complex(row[at], row[at + 1])), at + 2


def _real_array(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    _, dtype, shape, size = form
    return made.add(row[at : at + size].astype(dtype).reshape(shape)), at + size


def _complex_array(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    _, dtype, shape, size = form
    real, imaginary = row[at : at + 2 * size].reshape(2, size)
    return made.add((real + 1j * imaginary).astype(dtype).reshape(shape)), at + 2 * size


def _object_array(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    array = made.add(np.empty(form[1], object))
    items, at = _items(form[2], row, at, made)
    for index, item in zip(np.ndindex(array.shape), items, strict=True):
        array[index] = item
    return array, at


def _tensor(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    array, at = form[2][0](form[2], row, at, Made())
    return made.add(sys.modules["torch"].from_numpy(array).to(form[1])), at


def _tuple(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    items, at = _items(form[2], row, at, made)
    return form[1](items), at


def _named(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    place, made.reused = len(made.objects), None
    made.objects.append(None)  # its number comes before those of its items
    items, at = _items(form[2], row, at, made)
    made.objects[place] = form[1]._make(items)
    return made.objects[place], at


def _sequence(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    _, kind, longest, forms = form
    holder = made.add(deque(maxlen=longest) if kind is deque else kind())
    items, at = _items(forms, row, at, made)
    holder.update(items) if kind is set else holder.extend(items)
    return holder, at


def _dict(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    holder = made.add({})
    values, at = _items(form[2], row, at, made)
    holder.update(zip(form[1], values, strict=True))
    return holder, at


def _keyed(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    holder = made.add({})
    pairs, at = _items(form[1], row, at, made)
    holder.update(pairs)
    return holder, at


def _instance(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    _, kind, names, forms = form
    value = made.add(kind.__new__(kind))
    attributes, at = _items(forms, row, at, made)
    vars(value).update(zip(names, attributes, strict=True))
    return value, at


def _rebuilt(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    _, make, forms = form
    place, held, made.reused = len(made.objects), made.reused, None
    made.objects.append(None)  # its number comes before those of its arguments
    (arguments,), at = _items(forms[:1], row, at, made)
    value = make(*arguments)
    value = made.objects[place] = refill(held, value)
    (state, items, pairs), at = _items(forms[1:], row, at, made)
    if state is not None and hasattr(value, "__setstate__"):
        value.__setstate__(state)
    elif state is not None:
        for attributes in state if type(state) is tuple else [state]:  # a pair if it has slots
            for name, attribute in (attributes or {}).items():
                object.__setattr__(value, name, attribute)
    for item in items:
        value.append(item)
    for key, item in pairs:
        value[key] = item
    return value, at


def _items(forms: tuple[Form, ...], row: Array, at: int, made: Made) -> tuple[list[Any], int]:
    items = []
    for form in forms:
        item, at = form[0](form, row, at, made)
        items.append(item)
    return items, at
