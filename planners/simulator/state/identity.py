"""Which of an environment's parts are one and the same object, and which come to be."""

from collections import Counter, deque
from collections.abc import Iterator, Set
from itertools import filterfalse
from operator import getitem, is_
from typing import Any

import numpy as np

from planners.simulator.state.anatomy import (
    Address,
    can_rebind,
    fetch,
    has_identity,
    hashes_by_identity,
    is_no_state,
    is_plain,
    parts,
)
from planners.simulator.state.physics import is_mujoco_data


class Bindings:
    """The object that each address of one environment held at first."""

    def __init__(self, env: Any) -> None:
        self.env, edges = env, list(_edges(env, frozenset()))
        self._objects = {id(env): env} | {id(part): part for *_, part in edges}
        counts = Counter(id(part) for *_, part in edges)
        self._shared = {id(env), *(key for key, count in counts.items() if count > 1)}
        self._named: list[tuple[Address, Any]] = []
        self._listed: list[tuple[Address, Any]] = []
        self._lookups: tuple[list[Any], list[Any], list[Any]] = [], [], []
        for address, holder, part in edges:
            if type(holder) not in (list, dict):
                self._named.append((address, part))
                continue
            self._listed.append((address, part))
            for column, entry in zip(self._lookups, (holder, address[-1], part), strict=True):
                column.append(entry)
        self._holders = {id(holder) for _, holder, _ in edges}
        # The sets, dictionaries and arrays that hold an object which has no address.
        self.hiding_places = {
            address
            for address, _, part in edges
            if type(part) is not list and any(id(m) not in self._objects for m in _members(part))
        }

    def rebound(self) -> tuple[set[Address], set[Address]]:
        """The addresses that now hold another object, in two sets.

        The first are *pointers*: their old or their new object is also held elsewhere. The others
        are *renewed*: one object of their own has been replaced by another.
        """
        moved = self._moved(self._named)
        replaced_a_holder = any(id(old) in self._holders for _, old, _ in moved)
        if replaced_a_holder or self._entries_have_moved():
            moved += self._moved(self._listed)
        counts = Counter(id(new) for *_, new in moved if has_identity(new))
        pointers, renewed = set(), set()
        for address, old, new in moved:
            if id(old) in self._shared or id(new) in self._objects or counts[id(new)] > 1:
                while not can_rebind(fetch(self.env, address[:-1])):
                    address = address[:-1]
                pointers.add(address)
            else:
                renewed.add(address)
        return pointers, renewed

    def _moved(self, bindings: list[tuple[Address, Any]]) -> list[tuple[Address, Any, Any]]:
        return [(a, old, new) for a, old in bindings if (new := fetch(self.env, a)) is not old]

    def _entries_have_moved(self) -> bool:
        """A quick look, since a table may have thousands."""
        holders, keys, entries = self._lookups
        try:
            return not all(map(is_, map(getitem, holders, keys), entries))
        except LookupError:
            return True


class Anchors:
    """The objects that stay at one address. A row refers to these, and holds no copy of them."""

    def __init__(
        self, env: Any, changing: Set[Address] = frozenset(), renewed: Set[Address] = frozenset()
    ) -> None:
        self.env = env
        self.objects: dict[int, Any] = {}
        self._addresses: dict[int, Address] = {}
        self._renewed: list[Address] = []
        for address, _, part in [((), None, env), *_edges(env, changing)]:
            if address in renewed:
                self._renewed.append(address)
            elif id(part) not in self.objects:
                self.objects[id(part)], self._addresses[id(part)] = part, address

    def counterparts(self, other: Any) -> dict[int, Any]:
        """By the id of each, the object that another copy of the environment has in its place."""
        return {key: fetch(other, address) for key, address in self._addresses.items()}

    def addresses(self) -> dict[int, Address]:
        """By the id of the object that is there now."""
        if not self._renewed:
            return self._addresses
        return self._addresses | {id(fetch(self.env, a)): a for a in self._renewed}


def _edges(env: Any, skipped: Set[Address]) -> Iterator[tuple[Address, Any, Any]]:
    """Each address that holds an object, with the holder and the object; the shortest first."""
    seen = {id(env)}
    queue: deque[tuple[Address, Any]] = deque([((), env)])
    while queue:
        address, holder = queue.popleft()
        for key, part in parts(holder).items():
            # Another copy would have another key in place of an object.
            if is_plain(part) or (not is_plain(key) and hashes_by_identity(key)):
                continue
            if (inner := (*address, key)) in skipped:
                continue
            if has_identity(part):
                yield inner, holder, part
            if id(part) not in seen and _is_open(part):
                seen.add(id(part))
                queue.append((inner, part))


def _is_open(part: Any) -> bool:
    return type(part) in (list, dict) or not (is_no_state(part) or is_mujoco_data(part))


def _members(part: Any) -> Iterator[Any]:
    """The objects in it that no key leads to."""
    if isinstance(part, np.ndarray):
        return filter(has_identity, part.flat if part.dtype == object else ())
    members = part if isinstance(part, set | dict) else ()
    return filter(hashes_by_identity, filterfalse(is_plain, members))
