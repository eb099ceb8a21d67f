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

Address = tuple[Any, ...]  # the attribute names, keys and indices that lead to a part

SEQUENCES = (list, tuple, deque)
STREAMS = (np.random.Generator, np.random.RandomState, random.Random)
CONTAINERS = (list, dict, set, deque, np.ndarray, *STREAMS)
_PLAIN = (int, float, complex, str, bytes, type(None), np.generic)
_SEALED = (*_PLAIN, *STREAMS, np.ndarray, Enum, type, ModuleType)
_SEALED_LIBRARIES = {"logging", "numba", "jax", "jaxlib"}
_DISPLAY_LIBRARIES = {"pygame", "pyglet", "matplotlib", "mpl_toolkits", "glfw"}
# MuJoCo's integration state, then what it derives a substep earlier, which a reward may read.
_MUJOCO_FIELDS = (
    *("time", "qpos", "qvel", "act", "history", "plugin_state", "qacc_warmstart", "ctrl"),
    *("qfrc_applied", "xfrc_applied", "eq_active", "mocap_pos", "mocap_quat", "userdata"),
    *("xpos", "xquat", "xmat", "xipos", "site_xpos", "site_xmat", "geom_xpos", "subtree_com"),
    *("cvel", "qacc", "cfrc_ext", "qfrc_actuator", "sensordata"),
)


class Missing(Enum):
    """Stands for an attribute that does not exist yet."""

    MISSING = 0


MISSING = Missing.MISSING


def library(value: Any) -> str:
    """The top-level package that defines the value's type. A type made in C may name none."""
    return str(getattr(type(value), "__module__", "")).partition(".")[0]


def is_display(value: Any) -> bool:
    """Whether the value is a window, an image or a renderer."""
    return library(value) in _DISPLAY_LIBRARIES or type(value).__name__ == "MujocoRenderer"


def is_tensor(value: Any) -> bool:
    """Whether the value is a PyTorch tensor."""
    return library(value) == "torch" and hasattr(value, "detach")


def is_mujoco_data(value: Any) -> bool:
    """Whether the value is an `MjData`, told without importing MuJoCo."""
    return type(value).__name__ == "MjData"


def parts(value: Any) -> Mapping[Any, Any]:
    """What the value holds, by key, index or attribute name."""
    if isinstance(value, _SEALED):
        return {}
    if isinstance(value, dict):
        return value
    if isinstance(value, SEQUENCES):
        return dict(enumerate(value))
    if library(value) in _SEALED_LIBRARIES or is_display(value) or is_tensor(value):
        return {}
    names: Any = _MUJOCO_FIELDS
    if isinstance(value, FunctionType):
        names = ("__closure__", "__defaults__")
    elif isinstance(value, MethodType | BuiltinMethodType):
        names = ("__self__",)
    elif isinstance(value, CellType):
        names = ("cell_contents",)
    elif not is_mujoco_data(value):
        names = [*getattr(value, "__dict__", ()), *_declared(type(value))]  # type: ignore[arg-type]
    return {name: part for name in names if (part := _part(value, name)) is not MISSING}


def walk(root: Any, stops: Set[int] = frozenset()) -> Iterator[tuple[Address, Any]]:
    """Every part that is more than a number or a text, once, by its shortest address.

    It does not pass through the objects whose ids are in `stops`.
    """
    seen: dict[int, Any] = {id(root): root}
    queue: deque[tuple[Address, Any]] = deque([((), root)])
    while queue:
        address, value = queue.popleft()
        yield address, value
        for key, part in parts(value).items():
            if not isinstance(part, _PLAIN) and id(part) not in seen and id(part) not in stops:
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
    if isinstance(holder, (dict, *SEQUENCES)):
        holder[key] = value  # type: ignore[index]
    elif value is MISSING:
        vars(holder).pop(key, None)
    else:
        object.__setattr__(holder, key, value)  # a frozen dataclass allows this too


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
            if _is_no_state(x) or _is_no_state(y) or id(x) in seen:
                continue
            if _same_build(x, y):
                seen.add(id(x))
                queue.append(((*address, key), x, y))
            elif not equal(x, y):
                found.append(address if isinstance(a, tuple) else (*address, key))
    return [address for address in found if address not in skipped]


def equal(a: Any, b: Any) -> bool:
    """Whether two values hold exactly the same. What cannot be read counts as the same."""
    if type(a) is not type(b):
        return False
    if isinstance(a, np.ndarray | np.generic | float) and np.asarray(a).dtype.kind in "fc":
        return np.array_equal(a, b, equal_nan=True)
    if is_tensor(a):
        return equal(a.detach().cpu().numpy(), b.detach().cpu().numpy())
    if isinstance(a, SEQUENCES):
        return len(a) == len(b) and all(map(equal, a, b))
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(equal(a[key], b[key]) for key in a)
    try:
        return bool(np.all(a == b) and np.shape(a) == np.shape(b)) or (
            pickle.dumps(a) == pickle.dumps(b)
        )
    except Exception:
        return not isinstance(a, np.ndarray)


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
        return holder[key] if isinstance(holder, (dict, *SEQUENCES)) else getattr(holder, key)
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


def _is_no_state(value: Any) -> bool:
    return isinstance(value, (*STREAMS, gym.Space, EnvSpec)) or is_display(value)


def _same_build(a: Any, b: Any) -> bool:
    """Whether the two are better compared part by part than whole."""
    if type(a) is not type(b):
        return False
    if isinstance(a, dict):
        return a.keys() == b.keys()
    if isinstance(a, SEQUENCES):  # of objects; one of numbers or arrays is a single variable
        objects = (parts(item) and not isinstance(item, (dict, *SEQUENCES)) for item in a)
        return len(a) == len(b) and not isinstance(a, deque) and any(objects)
    return bool(parts(a)) or (bool(parts(b)) and hasattr(a, "__dict__"))
