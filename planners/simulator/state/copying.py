"""Copy someone else's environment as it is now, so that nothing in the copy leads back to it."""

import copy
import inspect
from contextlib import suppress
from types import BuiltinMethodType, CellType, FunctionType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import EzPickle

from planners.simulator.state.anatomy import (
    CONTAINERS,
    Address,
    differences,
    fetch,
    is_display,
    is_plain,
    parts,
    place,
    walk,
)
from planners.simulator.state.physics import arrays, is_mujoco_data

# Types that need not be copied. A bare `object` is a marker, which a step may know by another name.
_READ_ONLY = ("SuperLU", "lock", "RLock", "object")


def duplicate(env: gym.Env, state_is_given: bool) -> tuple[gym.Env, set[Address]]:
    """A copy that draws nothing, and the attributes in which it cannot equal the original.

    `copy.deepcopy` alone would run the constructor again under `EzPickle`, share closures and the
    class's own containers with the original, and turn a view of an array into an array apart.
    It is used only for attributes that cannot be copied in any other way.
    """
    twin = object.__new__(type(env))
    failures = _fill(twin, env)
    if failures:
        twin = _rebuild(env, failures, state_is_given)
        _fill(twin, env)
    vars(twin)["render_mode"] = None
    if twin._np_random is None:  # else the first draw would seed it from the system
        twin._np_random = np.random.default_rng(0)
    apart = {(name,) for name in (*failures, "render_mode")}
    for address in differences(env, twin, apart):  # what a part's own way of copying left out
        try:
            place(twin, address, copy.deepcopy(fetch(env, address)))
        except Exception:
            apart.add(address)
    return twin, apart


def start_episode(env: gym.Env) -> None:
    """Reset a copy, whether or not its `reset` takes a seed."""
    if "seed" in inspect.signature(env.reset).parameters:
        env.reset(seed=0)
    else:
        env.reset()


def _fill(twin: gym.Env, env: gym.Env) -> dict[str, Exception]:
    """Give `twin` a copy of each attribute. Returns those that cannot be copied, with the cause."""
    memo, failures = _Memo(env, {id(env): twin}), {}
    for name, value in parts(env).items():
        try:
            object.__setattr__(twin, name, memo.copy(value))
        except Exception as error:
            failures[name] = error
    return failures


def _rebuild(env: gym.Env, failures: dict[str, Exception], state_is_given: bool) -> gym.Env:
    """The class's own kind of copy."""
    name, error = next(iter(failures.items()))
    problem = f"{type(env).__name__} cannot be copied, because of env.{name} ({error!r})."
    if isinstance(env, EzPickle) and not hasattr(env, "__deepcopy__") and not state_is_given:
        raise ValueError(
            f"{problem} A new one would not be in the same state. Pass get_state(env) and "
            "set_state(env, state) that carry all of that state, or give it a __deepcopy__ method."
        ) from error
    with suppress(Exception):  # the first failure says more
        rebuilt = copy.deepcopy(env)
        if all(getattr(rebuilt, name, None) is not getattr(env, name) for name in failures):
            if isinstance(env, EzPickle) and not hasattr(env, "__deepcopy__"):
                start_episode(rebuilt)  # which is where some of them build their world
            return rebuilt
    raise ValueError(
        f"{problem} The planner never steps the original. Give it a __deepcopy__ method that "
        "builds such parts anew, or state the task as a tsa_gym.Problem."
    ) from error


class _Memo:
    """`copy.deepcopy`, told beforehand what to do with the parts that it would get wrong."""

    def __init__(self, root: Any, known: dict[int, Any]) -> None:
        self._known, self._stops = known, set(known)
        found = [value for _, value in walk(root) if id(value) not in known]
        known[id(known)] = [found]  # where deepcopy keeps things alive, so that no id is reused
        for value in found:  # which spares a large table's tuples from being taken apart
            if type(value) is list:
                known.update({id(item): item for item in value if is_plain(item)})
        found = [value for value in found if type(value) not in (list, dict)]
        shells = {id(value): shell for value in found if (shell := self._shell(value)) is not None}
        self._shells = set(shells)
        for value in found:
            if is_display(value):
                known[id(value)] = None
            elif isinstance(value, ModuleType) or type(value).__name__ in _READ_ONLY:
                known[id(value)] = value
        known |= shells
        self._copy_views(found)
        for value in found:  # such as `self.log = self.history.append`
            if isinstance(value, BuiltinMethodType) and isinstance(value.__self__, CONTAINERS):
                known[id(value)] = getattr(copy.deepcopy(value.__self__, known), value.__name__)

    def copy(self, value: Any) -> Any:
        """A copy of the value. A failure leaves nothing half made for later copies to find."""
        known, size = self._known, len(self._known)
        inside = walk(value, self._stops) if self._shells else ()
        unfilled = [part for _, part in inside if id(part) in self._shells]
        try:
            for part in unfilled:
                for name, held in parts(part).items():
                    if name != "__closure__":
                        object.__setattr__(known[id(part)], name, copy.deepcopy(held, known))
            self._shells -= set(map(id, unfilled))
            return copy.deepcopy(value, known)
        except Exception:
            while len(known) > size:
                known.popitem()
            raise

    def _shell(self, value: Any) -> Any:
        """An empty object that `copy` fills part by part, if the value needs that."""
        if isinstance(value, gym.Env | EzPickle):
            return object.__new__(type(value))
        if isinstance(value, CellType):
            return self._known.setdefault(id(value), CellType())
        if isinstance(value, FunctionType) and (value.__closure__ or value.__defaults__):
            cells = [self._known.setdefault(id(c), CellType()) for c in value.__closure__ or ()]
            shell = FunctionType(value.__code__, value.__globals__, closure=tuple(cells))
            shell.__kwdefaults__, shell.__dict__ = value.__kwdefaults__, dict(vars(value))
            return shell
        return None

    def _copy_views(self, found: list[Any]) -> None:
        """Make each view of an array, or of MuJoCo's data, the same view of its copy."""
        fields = [
            (data, name, field)
            for data in filter(is_mujoco_data, found)
            for name, field in arrays(data).items()
        ]
        for view in found:
            if type(view) is not np.ndarray or view.base is None or view.dtype.hasobject:
                continue
            owners = [
                (field, getattr(copy.deepcopy(data, self._known), name))
                for data, name, field in fields
                if np.may_share_memory(view, field)
            ]
            if not owners and type(view.base) is np.ndarray and view.base.flags.forc:
                owners = [(view.base, copy.deepcopy(view.base, self._known))]
            for owner, copied in owners[:1]:
                offset = view.ctypes.data - owner.ctypes.data
                memory = copied.ravel("K")
                self._known[id(view)] = np.ndarray(
                    view.shape, view.dtype, memory, offset, view.strides
                )
