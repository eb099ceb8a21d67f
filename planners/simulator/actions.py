"""Any action as a row of controls, and which of those rows a tree tries."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from planners.core.controls import Branching, ControlSpace, fixed
from tsa_gym.arrays import Array

_LEAVES = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary, spaces.Box)
_CHOICES = 32  # that a node of a full level tries, as on a `Problem`'s finite set
_LEVEL = 128 * _CHOICES  # steps of a full level of the default width
_FINER = 4  # values of the real inputs, one from each stretch of their range, beside the usual
_MIXED_CHOICES = 8  # the same, where each goes with several values of the real inputs


@dataclass(frozen=True, eq=False)
class Lattice(ControlSpace):
    """A box in which the inputs `whole` take only whole numbers.

    If all do, `members` lists them, or a sample of them where they are too many.
    """

    whole: Array = field(default_factory=lambda: np.zeros(0, bool))

    @cached_property
    def movable(self) -> Array:
        return (self.high > self.low) & ~self.whole

    def nearest(self, controls: Array) -> Array:
        controls = np.minimum(np.maximum(controls, self.low), self.high)
        return np.where(self.whole, np.rint(controls), controls)

    def everywhere(self, span: Array, finest: Array | None = None) -> Branching:
        """Whole numbers may be mere labels, so `span` does not hold them near to rest."""
        whole, real, rng = self.whole, ~self.whole, np.random.default_rng(0)
        low, high = (side[whole] for side in self.box)
        count, listed = _count(low, high), _listed(low, high)

        def choices(last: Array, most: int) -> Array:
            if count <= most:
                return fixed(listed)(0, last, last)
            # Hold, rest, redraw all inputs, or redraw about one.
            shape = (len(last), most, len(low))
            drawn = rng.integers(low, high, shape, endpoint=True).astype(float)
            drawn[:, 1] = self.rest[whole]
            rates = np.append(0.0, np.resize([1.0, 1.5 / len(low)], most - 1))
            return np.where(rng.random(shape) < rates[:, None], drawn, last[:, None])

        if whole.all():
            return lambda level, states, last: choices(last, max(_LEVEL // len(last), _CHOICES))
        reals = ControlSpace(self.box[0][real], self.box[1][real])
        vary = reals.everywhere(span[real], None if finest is None else finest[real])

        near = reals.nearest(reals.rest + np.outer([-1, 1], span[real]))

        def branch(level: int, states: Array, last: Array) -> Array:
            labels = choices(last[:, whole], _MIXED_CHOICES)
            # No refinement changes a label, so the tree needs finer values to rank the labels by.
            shares = (np.arange(_FINER)[:, None] + rng.random((len(last), _FINER, 1))) / _FINER
            shares = rng.permuted(np.repeat(shares, real.sum(), axis=2), axis=1)
            finer = near[0] + (near[1] - near[0]) * shares
            values = np.concatenate([vary(level, states, last[:, real]), finer], axis=1)
            tried = np.empty((len(last), labels.shape[1], values.shape[1], len(whole)))
            tried[..., whole], tried[..., real] = labels[:, :, None], values[:, None]
            return tried.reshape(len(last), -1, len(whole))

        return branch


def control_space(space: spaces.Space) -> ControlSpace:
    """The space's entries side by side. It has no `working` box yet, though it may need one."""
    sides = [_sides(leaf) for leaf in _leaves(space)]
    if not sum(len(low) for low, *_ in sides):
        raise ValueError(f"The action space {space} has no entries, so there is nothing to plan.")
    low, high, whole = map(np.concatenate, zip(*sides, strict=True))
    return (
        _with_members(Lattice(low, high, whole=whole)) if whole.any() else ControlSpace(low, high)
    )


def within(space: ControlSpace, low: Array, high: Array) -> ControlSpace:
    """The space, with this box to explore."""
    if isinstance(space, Lattice):
        low, high = np.where(space.whole, [np.floor(low), np.ceil(high)], [low, high])
    return _with_members(replace(space, working=(low, high)))


def boxed(space: ControlSpace) -> ControlSpace:
    """The part of the space that is inside its working box."""
    if space.working is None:
        return space
    return replace(space, low=space.working[0], high=space.working[1], working=None)


def as_actions(space: Any, controls: Array) -> Any:
    """(k, m) controls as a sequence of k of the space's actions."""
    if isinstance(space, _LEAVES):
        return controls.astype(space.dtype).reshape(len(controls), *space.shape)  # type: ignore[misc]
    inner = list(_children(space))
    ends = np.cumsum([_size(child) for child in inner])
    columns = [
        as_actions(child, block)
        for child, block in zip(inner, np.split(controls, ends[:-1], axis=1), strict=True)
    ]
    rows = list(zip(*columns, strict=True))
    if isinstance(space, spaces.Dict):
        return [dict(zip(space.spaces, row, strict=True)) for row in rows]
    return rows


def _children(space: spaces.Space) -> Iterator[spaces.Space]:
    if isinstance(space, spaces.Dict):
        return iter(space.spaces.values())
    if isinstance(space, spaces.Tuple):
        return iter(space.spaces)
    raise ValueError(
        f"for_simulator cannot plan the actions of {space}. It takes Discrete, MultiDiscrete, "
        "MultiBinary and Box, and any Dict or Tuple of them. Give the environment such a space."
    )


def _leaves(space: spaces.Space) -> list[Any]:
    if isinstance(space, _LEAVES):
        return [space]
    return [leaf for child in _children(space) for leaf in _leaves(child)]


def _size(space: spaces.Space) -> int:
    return sum(math.prod(leaf.shape) for leaf in _leaves(space))


def _sides(leaf: Any) -> tuple[Array, Array, Array]:
    """Each entry's bounds, and whether it is a whole number."""
    if isinstance(leaf, spaces.Box):
        low, high = leaf.low.astype(float), leaf.high.astype(float)
        kind: Any = leaf.dtype
        # The largest number of a wide type stands for no bound.
        limits = np.finfo if kind.kind == "f" else np.iinfo
        largest = float(limits(kind).max) if kind.itemsize >= 4 else np.inf
        low, high = np.where(low <= -largest, -np.inf, low), np.where(high >= largest, np.inf, high)
    elif isinstance(leaf, spaces.MultiBinary):
        low, high = np.zeros(leaf.shape), np.ones(leaf.shape)
    else:
        low = np.asarray(leaf.start, float)
        high = low + (leaf.n if isinstance(leaf, spaces.Discrete) else leaf.nvec) - 1
    return np.ravel(low), np.ravel(high), np.full(low.size, leaf.dtype.kind != "f")


def _with_members(space: ControlSpace) -> ControlSpace:
    if isinstance(space, Lattice) and space.whole.all() and np.isfinite(space.box).all():
        return replace(space, members=_listed(*space.box), relaxable=False)
    return space


def _count(low: Array, high: Array) -> int:
    return math.prod(int(size) + 1 for size in high - low)


def _listed(low: Array, high: Array) -> Array:
    """All the whole points of the box, or as many as a level can try."""
    if _count(low, high) > _LEVEL:
        shape = (_LEVEL, len(low))
        return np.random.default_rng(0).integers(low, high, shape, endpoint=True).astype(float)
    return np.array(list(itertools.product(*map(np.arange, low, high + 1))))
