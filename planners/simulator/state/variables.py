"""The ways of reading one part of an environment's state into a row of floats, and setting it."""

import pickle
import sys
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from planners.simulator.state.anatomy import MISSING, Address, fetch, name_of, place
from planners.simulator.state.build import Made
from planners.simulator.state.codec import Codec
from planners.simulator.state.forms import Seen
from planners.simulator.state.identity import Anchors
from planners.simulator.state.physics import components, copy_data
from tsa_gym.arrays import Array

Getter = Callable[[Any], Any]
Setter = Callable[[Any, Any], None]

_ROUNDING = 1e-5  # what float32 states and actions can add up to
_MOST_BYTES = 2**30  # of copies of MuJoCo's data, in one episode


class Variable(Protocol):
    """`n` is the step that the environment is about to take."""

    address: Address
    codec: Codec

    def read(self, env: Any, n: int, row: Array, seen: Seen) -> None: ...

    def write(self, env: Any, n: int, row: Array, made: Made) -> None: ...


@dataclass(eq=False)
class Whole:
    """A part that is kept entire. One that steps change in place stays the same object."""

    address: Address
    codec: Codec
    in_place: bool

    def __post_init__(self) -> None:
        # Most parts are attributes of the environment itself, and every step reads and sets them.
        self._name = self.address[0] if len(self.address) == 1 else None

    def read(self, env: Any, n: int, row: Array, seen: Seen) -> None:
        value = getattr(env, self._name, MISSING) if self._name else fetch(env, self.address)
        self.codec.encode(value, row, seen)

    def write(self, env: Any, n: int, row: Array, made: Made) -> None:
        if self.in_place:
            held = made.reused = fetch(env, self.address)
            value, made.reused = self.codec.decode(row, made), None
            if value is held:
                return
        else:
            value = self.codec.decode(row, made)
        if self._name and value is not MISSING:
            object.__setattr__(env, self._name, value)
        else:
            place(env, self.address, value)


@dataclass(eq=False)
class Accessed:
    """The state as the user's own functions get and set it."""

    get_state: Getter
    set_state: Setter
    codec: Codec
    address: Address = ("get_state()",)

    def value(self, env: Any) -> Any:
        """What `get_state` gives, as an array if it can be one."""
        found = self.get_state(env)
        if found is None:
            raise ValueError("get_state returned None")
        try:
            array = np.array(found)
        except ValueError:
            return found
        return array[()] if array.dtype.kind in "fiubc" else found

    def read(self, env: Any, n: int, row: Array, seen: Seen) -> None:
        self.codec.encode(self.value(env), row, seen)

    def write(self, env: Any, n: int, row: Array, made: Made) -> None:
        self.set_state(env, self.codec.decode(row, made))


class Component:
    """One part of the state that MuJoCo integrates, which it copies to and from a row itself."""

    def __init__(self, address: Address, size: int) -> None:
        self.address, self.codec = address, Codec(size)
        self._data, self._bit = address[:-1], components()[address[-1]]

    def read(self, env: Any, n: int, row: Array, seen: Seen) -> None:
        data = fetch(env, self._data)
        sys.modules["mujoco"].mj_getState(data.model, data, row[1:], self._bit)

    def write(self, env: Any, n: int, row: Array, made: Made) -> None:
        data = fetch(env, self._data)
        sys.modules["mujoco"].mj_setState(data.model, data, row[1:], self._bit)


@dataclass(eq=False)
class AllData:
    """All of MuJoCo's data, for a step that reads the last one's contacts. It is slow to keep."""

    address: Address
    codec: Codec = field(default_factory=lambda: Codec(0))
    _bytes: int = 0

    def read(self, env: Any, n: int, row: Array, seen: Seen) -> None:
        packed = zlib.compress(pickle.dumps(fetch(env, self.address)), 1)
        self._bytes += len(packed)
        if self._bytes > _MOST_BYTES:
            raise ValueError(
                f"A step of {type(env).__name__} reads the contacts or constraint forces that the "
                f"step before left in {name_of(self.address)}, so each node keeps all of that, and "
                "they have filled a gigabyte. Save what it reads in an attribute at the end of a "
                "step, or lower lookahead or width."
            )
        self.codec.encode(packed, row, seen)

    def write(self, env: Any, n: int, row: Array, made: Made) -> None:
        packed = self.codec.decode(row, made)
        copy_data(fetch(env, self.address), pickle.loads(zlib.decompress(packed)))


@dataclass(eq=False)
class _History:
    """A record that gains `stride` entries a step. Only the last `window` of them are kept."""

    address: Address
    start: int  # a step,
    filled: int  # and how many entries there are before it
    stride: int
    window: int
    codec: Codec

    def _end(self, n: int) -> int:
        return self.filled + self.stride * (n - self.start)


@dataclass(eq=False)
class Growing(_History):
    """A list or an array that steps append to."""

    def read(self, env: Any, n: int, row: Array, seen: Seen) -> None:
        held = fetch(env, self.address)
        self.codec.encode(held[max(len(held) - self.window, 0) :], row, seen)

    def write(self, env: Any, n: int, row: Array, made: Made) -> None:
        held, length = fetch(env, self.address), self._end(n)
        tail = self.codec.decode(row, made)
        kept = max(length - len(tail), 0)
        if isinstance(held, list):
            held[kept:] = (held[-1:] or tail[:1]) * (kept - len(held)) + tail
        else:
            older = np.resize(held, (kept, *held.shape[1:]))
            place(env, self.address, np.concatenate([older.astype(tail.dtype), tail]))


@dataclass(eq=False)
class Preallocated(_History):
    """An array that steps fill along one axis."""

    axis: int
    blank: Array  # as it was at `start`, with that axis first

    def read(self, env: Any, n: int, row: Array, seen: Seen) -> None:
        held, first, end = self._locate(env, n)
        self.codec.encode(held[first:end], row, seen)

    def write(self, env: Any, n: int, row: Array, made: Made) -> None:
        held, first, end = self._locate(env, n)
        held[first:end] = self.codec.decode(row, made)
        # Another branch may have been here, and a step may add to what it finds.
        held[end : end + self.stride] = self.blank[end : end + self.stride]

    def _locate(self, env: Any, n: int) -> tuple[Array, int, int]:
        end = min(self._end(n), len(self.blank))
        return fetch(env, self.address).swapaxes(0, self.axis), max(end - self.window, 0), end


class Layout:
    """The variables side by side in one row. Its last entry is 1 once the episode has ended.

    `relevant` marks the entries that bear on rewards or observations, now or later. The others are
    restored too, but do not count when nodes are compared.
    """

    def __init__(self, variables: list[Variable], relevant: set[Address]) -> None:
        ends = np.cumsum([0, *(variable.codec.size for variable in variables)]).tolist()
        self.slots = [(v, slice(a, b)) for v, a, b in zip(variables, ends, ends[1:], strict=False)]
        self.size = ends[-1] + 1
        # Whether a history is restored by the step's index, so that a step may read that.
        self.timed = any(isinstance(v, _History) and v.address in relevant for v in variables)
        self.typical = np.zeros(self.size)  # each entry's size, so that rest does not set the scale
        # `real` marks the numbers that were seen to move, and not only by whole steps.
        self.relevant, self.numeric, self.real = np.zeros((3, self.size), bool)
        for variable, columns in self.slots:
            self.relevant[columns] = self.numeric[columns][1:] = variable.address in relevant
        # A shared object is held by the first variable that meets it, and the rest refer to that.
        self._ordered = sorted(self.slots, key=lambda slot: _precedence(slot[0], relevant))

    def read(self, anchors: Anchors, n: int, row: Array) -> Array:
        """Fill a row of zeros with the state of the environment that has these anchors."""
        env, seen = anchors.env, Seen(anchors.addresses())
        for variable, columns in self._ordered:
            variable.read(env, n, row[columns], seen)
        return row

    def write(self, env: Any, n: int, row: Array) -> None:
        """Put the environment in the row's state."""
        made = Made(env)
        for variable, columns in self._ordered:
            variable.write(env, n, row[columns], made)

    def disagreements(self, a: Array, b: Array) -> list[Address]:
        """The relevant variables in which two rows differ by more than rounding."""
        if (a == b)[self.relevant].all():
            return []
        sizes = np.maximum(np.abs(a), self.typical)
        apart = np.abs(a - b) > _ROUNDING * sizes
        return [
            variable.address
            for variable, columns in self.slots
            if self.relevant[columns.start]
            and (
                apart[columns][1:].any()
                or not variable.codec.alike(a[columns.start], b[columns.start])
            )
        ]


def _precedence(variable: Variable, relevant: set[Address]) -> tuple[bool, ...]:
    """So what counts in distances holds its own numbers, and what is filled in place stays put.

    All of MuJoCo's data goes before any part of it.
    """
    in_place = isinstance(variable, Whole) and variable.in_place
    return not isinstance(variable, AllData), variable.address not in relevant, not in_place
