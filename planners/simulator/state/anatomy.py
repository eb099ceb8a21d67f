"""What an environment is made of: the addresses of its parts, and where two of them differ."""

import pickle
import random
from collections import deque
from collections.abc import Iterator, Mapping, Set
from enum import Enum
from functools import lru_cache
from types import (
    BuiltinMethodType,
    CellType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from planners.simulator.state.physics import components, get_part, is_mujoco_data, set_part

Address = tuple[Any, ...]  # the attribute names, keys and indices that lead to a part

SEQUENCES = (list, tuple, deque)
STREAMS = (np.random.Generator, np.random.RandomState, random.Random)
CONTAINERS = (list, dict, set, deque, np.ndarray, *STREAMS)
_PLAIN = (int, float, complex, str, bytes, type(None), np.generic)
_PLAIN_TYPES = frozenset({bool, *_PLAIN, *np.sctypeDict.values()} - {np.void})
_SEALED = (*_PLAIN, *STREAMS, np.ndarray, Enum, type, ModuleType)
_SEALED_LIBRARIES = {"logging", "numba", "jax", "jaxlib"}
_FILLED = (list, deque, dict, set)
_INDEXED = (dict, *SEQUENCES)
_VALUES = (*_PLAIN, Enum, type, ModuleType, frozenset, range, np.dtype)
_NO_STATE = (*STREAMS, gym.Space, EnvSpec)
_DISPLAY_LIBRARIES = {"pygame", "pyglet", "matplotlib", "mpl_toolkits", "glfw"}


class Missing(Enum):
    """Stands for an attribute that does not exist yet."""

    MISSING = 0


MISSING = Missing.MISSING


def library(value: Any) -> str:
    """The top-level package that defines the value's type. A type made in C may name none."""
    kind: type = type(value)
    return _library(kind)


def is_display(value: Any) -> bool:
    """Whether the value is a window, an image or a renderer."""
    return library(value) in _DISPLAY_LIBRARIES or type(value).__name__ == "MujocoRenderer"


def is_tensor(value: Any) -> bool:
    """Whether the value is a PyTorch tensor."""
    return library(value) == "torch" and hasattr(value, "detach")


def is_no_state(value: Any) -> bool:
    """Whether the value is a random stream, a space or a display, which rows do not hold."""
    return isinstance(value, _NO_STATE) or is_display(value)


def is_plain(value: Any) -> bool:
    """Whether the value is a number, a text or a flat tuple of them, as most of a table is."""
    if type(value) is tuple:
        return _PLAIN_TYPES.issuperset(map(type, value))
    return type(value) in _PLAIN_TYPES


def has_identity(value: Any) -> bool:
    """Whether a step could tell the value from an equal one, by `is` or by changing it."""
    kind: type = type(value)
    return _has_identity(kind)


def hashes_by_identity(value: Any) -> bool:
    """Whether a copy of the value would be another key or member, and not an equal one."""
    kind: type = type(value)
    if kind is tuple:
        return any(map(hashes_by_identity, value))
    return kind.__hash__ is object.__hash__ and _has_identity(kind) and kind is not FunctionType


def can_rebind(holder: Any) -> bool:
    """Whether `place` can set the holder's parts."""
    return not isinstance(holder, tuple | MethodType | BuiltinMethodType)


def parts(value: Any) -> Mapping[Any, Any]:
    """What the value holds, by key, index or attribute name."""
    if isinstance(value, dict):
        return value
    if isinstance(value, SEQUENCES):
        return dict(enumerate(value))
    if isinstance(value, _SEALED):
        return {}
    if library(value) in _SEALED_LIBRARIES or is_display(value) or is_tensor(value):
        return {}
    names: Any
    if isinstance(value, FunctionType):
        names = ("__closure__", "__defaults__")
    elif isinstance(value, MethodType | BuiltinMethodType):
        names = ("__self__",)
    elif isinstance(value, CellType):
        names = ("cell_contents",)
    elif is_mujoco_data(value):
        names = components()
    else:
        names = [*getattr(value, "__dict__", ()), *_declared(type(value))]  # type: ignore[arg-type]
    return {name: part for name in names if (part := _part(value, name)) is not MISSING}


def walk(root: Any, stops: Set[int] = frozenset()) -> Iterator[tuple[Address, Any]]:
    """Every part that is not plain, once, by its shortest address.

    It does not pass through the objects whose ids are in `stops`.
    """
    seen: dict[int, Any] = {id(root): root}
    queue: deque[tuple[Address, Any]] = deque([((), root)])
    while queue:
        address, value = queue.popleft()
        yield address, value
        for key, part in parts(value).items():
            if not is_plain(part) and id(part) not in seen and id(part) not in stops:
                seen[id(part)] = part
                queue.append(((*address, key), part))


def fetch(root: Any, address: Address) -> Any:
    """The part at the address, or `MISSING`."""
    for key in address:
        root = _part(root, key)
    return root


def place(root: Any, address: Address, value: Any) -> None:
    """Bind the address to the value; `MISSING` unbinds it."""
    holder, key = fetch(root, address[:-1]), address[-1]
    if isinstance(holder, _INDEXED):
        holder[key] = value  # type: ignore[index]
    elif is_mujoco_data(holder):
        set_part(holder, key, value)
    elif value is MISSING:
        vars(holder).pop(key, None)
    else:
        object.__setattr__(holder, key, value)  # a frozen dataclass allows this too


def can_refill(held: Any, value: Any) -> bool:
    """Whether `held` is an array or a container that can take the value's contents."""
    if type(held) is not type(value):
        return False
    return held.shape == value.shape if isinstance(held, np.ndarray) else isinstance(held, _FILLED)


def refill(held: Any, value: Any) -> Any:
    """`held` with the value's contents if it can take them, and else the value."""
    if not can_refill(held, value):
        return value
    if isinstance(held, np.ndarray):
        held[...] = value
    else:
        held.clear()
        held.extend(value) if isinstance(held, list | deque) else held.update(value)
    return held


def name_of(address: Address) -> str:
    """The address as a message shows it."""
    return "env" + "".join(f".{key}" if isinstance(key, str) else f"[{key!r}]" for key in address)


def differences(first: Any, second: Any, skipped: Set[Address] = frozenset()) -> list[Address]:
    """The smallest parts in which two environments differ, but for random streams and displays."""
    found: list[Address] = []
    seen = {id(first)}
    queue: deque[tuple[Address, Any, Any]] = deque([((), first, second)])
    while queue:
        address, a, b = queue.popleft()
        ours, theirs = parts(a), parts(b)
        for key in {**ours, **theirs}:
            x, y = ours.get(key, MISSING), theirs.get(key, MISSING)
            if x is y or (*address, key) in skipped or _plainly_equal(x, y):
                continue
            if is_no_state(x) or is_no_state(y) or id(x) in seen:
                continue
            if _same_build(x, y):
                seen.add(id(x))
                queue.append(((*address, key), x, y))
            elif not equal(x, y, {(id(first), id(second))}):
                found.append(address if isinstance(a, tuple) else (*address, key))
    return [address for address in found if address not in skipped]


def equal(a: Any, b: Any, met: set[tuple[int, int]] | None = None) -> bool:
    """Whether two values hold exactly the same. What cannot be read counts as the same.

    `met` has the ids of the pairs that are being compared already, so that a cycle ends.
    """
    if a is b or (met and (id(a), id(b)) in met):
        return True
    if not _same_kind(a, b):
        return False
    if isinstance(a, _PLAIN):
        return bool(a == b or (a != a and b != b))
    if isinstance(a, np.ndarray) and a.dtype.kind in "fc":
        return a.shape == b.shape and bool(((a == b) | ((a != a) & (b != b))).all())
    if is_tensor(a):
        return equal(a.detach().cpu().numpy(), b.detach().cpu().numpy())
    met = set() if met is None else met
    met.add((id(a), id(b)))
    if _equal_inside(a, b, met):
        return True
    met.discard((id(a), id(b)))
    return False


def _equal_inside(a: Any, b: Any, met: set[tuple[int, int]]) -> bool:
    def pairwise(ours: Any, theirs: Any) -> bool:
        return all(equal(x, y, met) for x, y in zip(ours, theirs, strict=True))

    if isinstance(a, SEQUENCES):
        return len(a) == len(b) and pairwise(a, b)
    if isinstance(a, np.ndarray) and a.dtype == object:
        return a.shape == b.shape and pairwise(a.flat, b.flat)
    if isinstance(a, dict):
        if a.keys() == b.keys():
            return pairwise(a.values(), map(b.get, a))
        return len(a) == len(b) and pairwise(a, b) and pairwise(a.values(), b.values())
    if isinstance(a, set | frozenset) and any(map(hashes_by_identity, a)):
        unmatched = list(b)
        for member in a:
            twins = (i for i, other in enumerate(unmatched) if equal(member, other, set(met)))
            if (found := next(twins, None)) is None:
                return False
            del unmatched[found]
        return not unmatched
    if ours := parts(a):
        theirs, keys = parts(b), [key for key in ours if not is_no_state(ours[key])]
        return ours.keys() == theirs.keys() and pairwise(map(ours.get, keys), map(theirs.get, keys))
    try:
        return bool(np.all(a == b) and np.shape(a) == np.shape(b)) or (
            pickle.dumps(a) == pickle.dumps(b)
        )
    except Exception:
        return not isinstance(a, np.ndarray)


@lru_cache(256)
def _library(kind: type) -> str:
    return str(getattr(kind, "__module__", "")).partition(".")[0]


@lru_cache(256)
def _has_identity(kind: type) -> bool:
    return not (issubclass(kind, _VALUES) or kind in (tuple, object))


@lru_cache(256)
def _declared(kind: type) -> list[str]:
    """The class's slots and, for an environment, the containers that its instances share."""
    shared = CONTAINERS if issubclass(kind, gym.Env) else ()
    return [
        name
        for base in kind.__mro__
        for name, value in vars(base).items()
        if isinstance(value, (MemberDescriptorType, *shared)) and name[:2] != "__"
    ]


def _part(holder: Any, key: Any) -> Any:
    try:
        if isinstance(holder, _INDEXED):
            return holder[key]
        return get_part(holder, key) if is_mujoco_data(holder) else getattr(holder, key)
    except (AttributeError, LookupError, TypeError, ValueError):
        return MISSING


def _plainly_equal(a: Any, b: Any) -> bool:
    """A quick look, which spares walking through a large table."""
    if type(a) is not type(b):
        return False
    try:
        if type(a) is np.ndarray:
            return a.shape == b.shape and bool((a == b).all())
        return isinstance(a, (*_PLAIN, dict, *SEQUENCES)) and bool(a == b)
    except Exception:
        return False


def _same_kind(a: Any, b: Any) -> bool:
    """Functions and methods are of one kind only if they run the same code."""
    if type(a) is not type(b):
        return False
    return type(a) not in (FunctionType, MethodType) or (
        getattr(a, "__code__", None) is getattr(b, "__code__", None)
    )


def _same_build(a: Any, b: Any) -> bool:
    """Whether the two are better compared part by part than whole."""
    if not _same_kind(a, b):
        return False
    if isinstance(a, dict):
        return a.keys() == b.keys()
    if isinstance(a, SEQUENCES):  # of objects; one of numbers or arrays is a single variable
        objects = (parts(item) and not isinstance(item, (dict, *SEQUENCES)) for item in a)
        return len(a) == len(b) and not isinstance(a, deque) and any(objects)
    return bool(parts(a)) or (bool(parts(b)) and hasattr(a, "__dict__"))
