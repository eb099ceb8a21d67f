"""Take a value apart into its numbers and its form, which is all the rest."""

import copyreg
import math
import pickle
from collections.abc import Mapping
from types import FunctionType
from typing import Any

import numpy as np

from planners.simulator.state import build
from planners.simulator.state.anatomy import (
    SEQUENCES,
    Address,
    has_identity,
    hashes_by_identity,
    is_tensor,
    parts,
)
from planners.simulator.state.build import Form
from tsa_gym.arrays import Array

Addresses = Mapping[int, Address]  # of the anchors, by their ids

_EXACT = 2**53  # a float holds the whole numbers up to this
_REALS = {float, bool, np.bool_, np.float16, np.float32, np.float64}
_WHOLES = {int, *(np.dtype(code).type for code in np.typecodes["AllInteger"])}
NO_ANCHORS: Addresses = {}
# The forms whose second entry tells values apart, and those whose last holds the forms of parts.
_LABELLED = {build.constant, build.plain_set, build.unpickled, build.opaque, build.with_gaps}
_LABELLED |= {build.again, build.anchored, build.with_numbers, build.instance, build.rebuilt}
_HOLDERS = {build.immutable, build.named, build.sequence, build.plain_dict, build.keyed}
_HOLDERS |= {build.object_array, build.instance, build.rebuilt}


class Seen:
    """The objects that one row has met. Any that it meets again, it refers to."""

    __slots__ = ("anchors", "links", "objects")

    def __init__(self, anchors: Addresses = NO_ANCHORS) -> None:
        self.anchors = anchors
        self.links: dict[int, int] = {}
        self.objects: list[Any] = []  # kept alive, so that no id is reused

    def link(self, value: Any) -> Form | None:
        """The form that refers to the object; None, if this is the first meeting."""
        key = id(value)
        if key in self.links:
            return build.again, self.links[key]
        if key in self.anchors:
            return build.anchored, self.anchors[key]
        self.links[key] = len(self.objects)
        self.objects.append(value)
        return None


def labels(form: Form) -> list[Any]:
    """What a form holds besides types and shapes."""
    kind = form[0]
    own = [form[1]] if kind in _LABELLED else []
    if kind is build.with_numbers:
        return own + labels(form[2])
    inner = form[-1] if kind in _HOLDERS else ()
    return own + [label for part in inner for label in labels(part)]


def split(value: Any, numbers: list[float], seen: Seen) -> Form:
    """Append the value's numbers. A form's first entry is the function that builds it again."""
    kind = type(value)
    if (kind in _REALS and math.isfinite(value)) or (
        kind in _WHOLES and -_EXACT <= value <= _EXACT
    ):
        numbers.append(value)
        return build.scalar, kind
    if value is None or kind is str:
        return build.constant, value
    if kind is tuple:
        return build.immutable, kind, _each(value, numbers, seen)
    if has_identity(value):
        if (link := seen.link(value)) is None:
            return _split_object(value, numbers, seen)
        if not _is_numeric(value):
            return link
        before = len(numbers)
        _split_object(value, numbers, Seen())
        return build.measured, link, len(numbers) - before
    if isinstance(value, complex | np.complexfloating):
        numbers += float(value.real), float(value.imag)
        return build.complex_number, kind
    if kind is frozenset and any(map(hashes_by_identity, value)):
        return build.immutable, kind, _each(_in_order(value, seen), numbers, seen)
    if isinstance(value, float | np.generic):  # NaN, for one, is not equal to itself
        return build.unpickled, pickle.dumps(value)
    return build.constant, value


def _split_object(value: Any, numbers: list[float], seen: Seen) -> Form:
    """The same for an object met for the first time. Its builder numbers it before its parts."""
    kind = type(value)
    if kind is np.ndarray:
        return _split_array(value, numbers, seen)
    if kind in SEQUENCES:
        return build.sequence, kind, getattr(value, "maxlen", None), _each(value, numbers, seen)
    if kind is dict:
        if any(map(hashes_by_identity, value)):
            return build.keyed, _each(value.items(), numbers, seen)
        return build.plain_dict, tuple(value), _each(value.values(), numbers, seen)
    if kind is set:  # whose pickle would depend on the order in which it was filled
        if any(map(hashes_by_identity, value)):
            return build.sequence, kind, None, _each(_in_order(value, seen), numbers, seen)
        return build.plain_set, frozenset(value)
    if isinstance(value, tuple) and hasattr(kind, "_make"):
        return build.named, kind, _each(value, numbers, seen)
    if is_tensor(value) and kind.__name__ == "Tensor":
        return build.tensor, value.device, _split_array(value.detach().cpu().numpy(), numbers, seen)
    if _is_opaque(value):
        return build.opaque, pickle.dumps(value)
    reduced = value.__reduce_ex__(4)  # the protocol of `pickle` and `copy`
    if isinstance(reduced, str):
        return build.opaque, pickle.dumps(value)
    make, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    if not (items or pairs) and type(state) is dict and _is_bare(kind, make, arguments):
        return build.instance, kind, tuple(state), _each(state.values(), numbers, seen)
    pieces = arguments, state, tuple(items or ()), tuple(pairs or ())
    return build.rebuilt, make, _each(pieces, numbers, seen)


def _split_array(array: Array, numbers: list[float], seen: Seen) -> Form:
    kind = array.dtype.kind
    if kind in "fc" and not (finite := np.isfinite(array)).all():
        # A row must be finite, or a tree would take it for a blow-up.
        gaps = pickle.dumps(np.where(finite, 0, array))
        return build.with_gaps, gaps, _split_array(np.where(finite, array, 0), numbers, seen)
    if kind == "c":
        numbers += np.stack([array.real, array.imag]).ravel().tolist()
        return build.complex_array, array.dtype, array.shape, array.size
    if kind == "O":
        return build.object_array, array.shape, _each(array.flat, numbers, seen)
    if kind in "fiub":
        entries = array.ravel().tolist()
        if kind == "f" or max(map(abs, entries), default=0) <= _EXACT:
            numbers += entries
            return build.real_array, array.dtype, array.shape, array.size
    return build.opaque, pickle.dumps(array)


def _each(values: Any, numbers: list[float], seen: Seen) -> tuple[Form, ...]:
    return tuple([split(value, numbers, seen) for value in values])


def _is_numeric(value: Any) -> bool:
    """Whether it is a plain vector, whose numbers count in distances even where it is shared."""
    if type(value) is np.ndarray:
        return value.dtype.kind in "fiubc"
    return isinstance(value, SEQUENCES) and all(type(x) in _REALS | _WHOLES for x in value)


def _is_opaque(value: Any) -> bool:
    """Whether the object is better pickled whole than taken apart."""
    if isinstance(value, FunctionType | np.ndarray) or type(value) in copyreg.dispatch_table:
        return True
    return not (hasattr(value, "__dict__") or parts(value) or isinstance(value, dict))


def _is_bare(kind: type, make: Any, arguments: Any) -> bool:
    """Whether an instance is nothing but its attributes."""
    is_new = getattr(make, "__name__", "") == "__newobj__" and len(arguments) == 1
    return is_new and not hasattr(kind, "__setstate__")


def _in_order(members: Any, seen: Seen) -> list[Any]:
    """A set's objects, in an order that does not depend on where they lie in memory."""

    def description(member: Any) -> str:
        trial = Seen(seen.anchors)
        trial.links, trial.objects = dict(seen.links), list(seen.objects)
        numbers: list[float] = []
        return repr((split(member, numbers, trial), numbers))

    return sorted(members, key=description)
