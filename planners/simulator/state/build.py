"""Build a value from its form and its numbers.

Each function here is the first entry of one kind of form. It takes that form, a row and where the
value's numbers begin, and returns the value and where they end.
"""

import pickle
import sys
from collections import deque
from typing import Any

import numpy as np

from planners.simulator.state.anatomy import (
    fetch,
    refill,
)
from tsa_gym.arrays import Array

Form = tuple[Any, ...]  # all that there is to a value besides its numbers; hashable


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


def constant(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return form[1], at


def again(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return made.objects[form[1]], at


def anchored(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return fetch(made.env, form[1]), at


def measured(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    _, link, count = form
    return link[0](link, row, at, made)[0], at + count


def with_numbers(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return form[2][0](form[2], np.frombuffer(form[1]), 0, made)[0], at


def with_gaps(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    array, at = form[2][0](form[2], row, at, made)
    array += pickle.loads(form[1])
    return array, at


def plain_set(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return made.add(set(form[1])), at


def unpickled(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return pickle.loads(form[1]), at


def opaque(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return made.add(pickle.loads(form[1])), at


def scalar(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return form[1](row.item(at)), at + 1


def complex_number(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    return form[1](complex(row[at], row[at + 1])), at + 2


def real_array(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    _, dtype, shape, size = form
    array = row[at : at + size].astype(dtype)
    return made.add(array if len(shape) == 1 else array.reshape(shape)), at + size


def complex_array(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    _, dtype, shape, size = form
    real, imaginary = row[at : at + 2 * size].reshape(2, size)
    return made.add((real + 1j * imaginary).astype(dtype).reshape(shape)), at + 2 * size


def object_array(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    array = made.add(np.empty(form[1], object))
    items, at = _items(form[2], row, at, made)
    for index, item in zip(np.ndindex(array.shape), items, strict=True):
        array[index] = item
    return array, at


def tensor(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    array, at = form[2][0](form[2], row, at, Made())
    return made.add(sys.modules["torch"].from_numpy(array).to(form[1])), at


def immutable(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    items, at = _items(form[2], row, at, made)
    return form[1](items), at


def named(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    place, made.reused = len(made.objects), None
    made.objects.append(None)  # its number comes before those of its items
    items, at = _items(form[2], row, at, made)
    made.objects[place] = form[1]._make(items)
    return made.objects[place], at


def sequence(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    _, kind, longest, forms = form
    holder = made.add(deque(maxlen=longest) if kind is deque else kind())
    items, at = _items(forms, row, at, made)
    holder.update(items) if kind is set else holder.extend(items)
    return holder, at


def plain_dict(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    holder = made.add({})
    values, at = _items(form[2], row, at, made)
    holder.update(zip(form[1], values, strict=True))
    return holder, at


def keyed(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    holder = made.add({})
    pairs, at = _items(form[1], row, at, made)
    holder.update(pairs)
    return holder, at


def instance(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
    _, kind, names, forms = form
    value = made.add(kind.__new__(kind))
    attributes, at = _items(forms, row, at, made)
    vars(value).update(zip(names, attributes, strict=True))
    return value, at


def rebuilt(form: Form, row: Array, at: int, made: Made) -> tuple[Any, int]:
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
