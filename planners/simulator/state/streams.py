"""The random streams that a step may draw from, in the environment and outside it."""

import pickle
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from planners.simulator.state.anatomy import STREAMS, Address, is_tensor, library, walk

_POOL = 4096
_ORDER = [int(f"{k:012b}"[::-1], 2) for k in range(_POOL)]  # van der Corput's sequence
_TURN = 2531  # from one step to the next: the golden section of the pool


class Stream(NamedTuple):
    """One interface for every library's generator."""

    get: Callable[[], Any]
    put: Callable[[Any], Any]
    seed: Callable[[int], Any]
    bits: type | None = None  # of a NumPy `Generator`


def own_streams(env: Any) -> dict[Address, Stream]:
    """Those that the environment holds."""
    return {address: _stream(value) for address, value in walk(env) if _is_stream(value)}


def global_streams(env: Any) -> dict[Address, Stream]:
    """NumPy's, Python's and PyTorch's, and those of the modules that define the environment."""
    found: dict[Address, Any] = {("numpy.random",): np.random, ("random",): random}
    if hasattr(sys.modules.get("torch"), "default_generator"):
        found["torch",] = sys.modules["torch"].default_generator
    for kind in type(env).__mro__[:-1]:
        names = getattr(sys.modules.get(kind.__module__), "__dict__", {})
        found |= {(kind.__module__, k): value for k, value in names.items() if _is_stream(value)}
    return {("global", *address): _stream(value) for address, value in found.items()}


@contextmanager
def borrowed(env: Any) -> Iterator[None]:
    """Put the global streams back as they were, whatever copies of `env` draw meanwhile."""
    saved = [(stream, stream.get()) for stream in global_streams(env).values()]
    try:
        yield
    finally:
        for stream, state in saved:
            stream.put(state)


class Draws:
    """Gives a copy the same random numbers whenever it takes step n, and never the original's.

    Only the streams in `used` are set for each step, since setting one costs as much as a step.
    The first number from NumPy's `Generator` is spread evenly over the samples, so that a few of
    them give a chance as well as their square would.
    """

    def __init__(self, streams: dict[Address, Stream], used: set[Address]) -> None:
        self.sample = 0  # of the noise
        self._used = list(enumerate(s for address, s in streams.items() if address in used))
        self._idle = {address: stream for address, stream in streams.items() if address not in used}
        for stream in self._idle.values():
            stream.seed(0)
        self._at_rest = {address: _mark(stream) for address, stream in self._idle.items()}

    def seek(self, n: int) -> None:
        """Prepare for step n."""
        for i, stream in self._used:
            if i == 0 and stream.bits is not None:
                stream.put(
                    _stratified(stream.bits)[(_ORDER[self.sample % _POOL] + _TURN * n) % _POOL]
                )
            else:
                stream.seed((n + 1_000_003 * i + 7_919_993 * self.sample) % 2**32)

    def newly_used(self) -> set[Address]:
        """The other streams that have been drawn from after all."""
        return {a for a, stream in self._idle.items() if _mark(stream) != self._at_rest[a]}


def _mark(stream: Stream) -> bytes:
    state = stream.get()
    return pickle.dumps(state.numpy() if is_tensor(state) else state)


def _is_stream(value: Any) -> bool:
    kind: type = type(value)
    return _is_generator(kind)


@lru_cache(1024)
def _is_generator(kind: type) -> bool:
    if issubclass(kind, random.SystemRandom):  # has no state
        return False
    return issubclass(kind, STREAMS) or (
        kind.__name__ == "Generator" and kind.__module__.startswith("torch")
    )


def _stream(source: Any) -> Stream:
    if isinstance(source, np.random.Generator):
        bits = source.bit_generator

        def put(state: Any) -> None:
            bits.state = state

        return Stream(
            lambda: bits.state, put, lambda seed: put(_seeded(type(bits), seed)), type(bits)
        )
    if hasattr(source, "getstate"):
        return Stream(source.getstate, source.setstate, source.seed)
    if library(source) == "torch":
        return Stream(source.get_state, source.set_state, source.manual_seed)
    return Stream(lambda: source.get_state(legacy=False), source.set_state, source.seed)


@lru_cache(4096)
def _seeded(kind: type, seed: int) -> Any:
    return kind(seed).state


@lru_cache
def _stratified(kind: type) -> list[Any]:
    """States of a bit generator, in the order of the first number that they give."""
    seeds = sorted(range(_POOL), key=lambda seed: np.random.Generator(kind(seed)).random())
    return [kind(seed).state for seed in seeds]
