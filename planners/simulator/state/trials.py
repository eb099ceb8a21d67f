"""Experiments on a copy: which parts bear on what a step does, and how much of a history."""

import copy
from collections.abc import Sized
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from planners.simulator.state.anatomy import (
    CONTAINERS,
    SEQUENCES,
    Address,
    can_refill,
    equal,
    fetch,
    has_identity,
    place,
    refill,
)
from planners.simulator.state.build import Made
from planners.simulator.state.codec import close
from planners.simulator.state.forms import Seen
from planners.simulator.state.physics import copy_data
from planners.simulator.state.rehearsal import kept, same_pay
from planners.simulator.state.twin import Outcome, StepError, Twin
from planners.simulator.state.variables import Variable
from tsa_gym.arrays import Array

Snapshot = dict[Address, Any]


@dataclass(frozen=True, eq=False)
class Sample:
    """One step of a free run, with all the changing parts before and after it."""

    n: int
    action: Any
    before: Snapshot
    after: Snapshot
    outcome: Outcome
    data: Snapshot  # all of MuJoCo's, before the step
    data_after: Snapshot


def snapshot(env: Any, addresses: list[Address], counterparts: dict[int, Any]) -> Snapshot:
    """The parts as they are now, with their counterparts in place of anchors."""
    memo = dict(counterparts)
    return {address: _copied(fetch(env, address), memo) for address in addresses}


@dataclass(frozen=True, eq=False)
class Trials:
    """Takes the samples' steps again, each time with one part as it was at some other moment."""

    twin: Twin
    samples: list[Sample]
    in_place: set[Address]
    read: set[Address] = field(default_factory=set)  # parts with any effect, however slight

    def relevant(self) -> set[Address]:
        """The parts that bear on an outcome, or on a part that does."""
        reach = {address: self._reach(address) for address in self.samples[0].before}
        found = {a for a, others in reach.items() if others is None or self._is_latent(a, others)}
        while more := {a for a in reach.keys() - found if found & (reach[a] or set())}:
            found |= more
        return found

    def suffices(self, variable: Variable, relevant: set[Address]) -> bool:
        """Whether steps come out right when only what the variable keeps of its part is set."""
        address, env = variable.address, self.twin.env
        for sample in self.samples:
            expected = self._row(variable, sample.after[address], sample.n + 1)
            row = self._row(variable, sample.before[address], sample.n)
            for other in self._other_values(sample, address):
                self._restore(sample, address, other)
                variable.write(env, sample.n, row, Made(env))
                changed = self.retake(sample)
                if changed is None or changed & (relevant - {address}):
                    return False
                if not close(self._row(variable, fetch(env, address), sample.n + 1), expected):
                    return False
        return True

    def add_fields(self, address: Address, fields: list[str]) -> None:
        """Count these fields of MuJoCo's data there among the changing parts."""
        for sample in self.samples:
            for name in fields:
                sample.before[*address, name] = getattr(sample.data[address], name)
                sample.after[*address, name] = getattr(sample.data_after[address], name)

    def other_moments(self, sample: Sample) -> list[Sample]:
        """The first sample, the last, and one from another run at about the same time."""
        samples = self.samples
        peer = samples[(samples.index(sample) + len(samples) // 2) % len(samples)]
        return [samples[0], max(samples, key=lambda other: (other.n, other is not sample)), peer]

    def restore(self, sample: Sample, but: Address | None = None) -> None:
        """Put the copy in the state before the sample's step."""
        for address, data in sample.data.items():
            copy_data(fetch(self.twin.env, address), data)
        self._set({part: value for part, value in sample.before.items() if part != but})

    def retake(self, sample: Sample) -> set[Address] | None:
        """The parts that come out otherwise than in the sample; None if the outcome does."""
        try:
            found = kept(self.twin.step(sample.action, sample.n))
        except StepError:
            return None
        if not same_pay(found, sample.outcome) or not close(found.obs, sample.outcome.obs):
            return None
        now = {address: fetch(self.twin.env, address) for address in sample.after}
        anchors = self.twin.anchors.addresses()
        return {
            a
            for a, v in sample.after.items()
            if not (equal(now[a], v) or close(now[a], v, anchors))
        }

    def _reach(self, address: Address) -> set[Address] | None:
        """The parts that this one bears on within a step; None if it bears on the outcome."""
        reached: set[Address] = set()
        for sample in self.samples:
            for other in self._other_values(sample, address):
                self._restore(sample, address, other)
                changed = self.retake(sample)
                if changed is None:
                    return None
                reached |= changed
                if not all(equal(fetch(self.twin.env, a), v) for a, v in sample.after.items()):
                    self.read.add(address)
        return reached

    def _is_latent(self, address: Address, reached: set[Address]) -> bool:
        """Whether it lasts and seldom changes, like a key that is held until its door is met.

        A few runs cannot show that such a part never matters.
        """
        changes = sum(not equal(s.before[address], s.after[address]) for s in self.samples)
        seldom = 2 * changes < len(self.samples)
        return not changes or (address in reached and (seldom or self._holds_objects(address)))

    def _holds_objects(self, address: Address) -> bool:
        """Whether objects come and go there, which no running total or log would do."""
        anchors = self.twin.anchors.objects
        pairs = [(s.before[address], s.after[address]) for s in self.samples]
        return not all(length(after) > length(before) for before, after in pairs[:3]) and any(
            id(part) in anchors or (has_identity(part) and not isinstance(part, CONTAINERS))
            for _, value in pairs
            for part in (value, *(value if isinstance(value, (set, *SEQUENCES)) else ()))
        )

    def _other_values(self, sample: Sample, address: Address) -> list[Any]:
        """The part at those moments, or else at any moment at which it differed."""
        (first, last, peer), own = self.other_moments(sample), sample.before[address]
        values = first.before[address], last.after[address], peer.before[address]
        others = (s.after[address] for s in self.samples if not equal(s.after[address], own))
        return [value for value in values if not equal(value, own)] or list(islice(others, 1))

    def _restore(self, sample: Sample, address: Address, other: Any) -> None:
        self.restore(sample, but=address)
        self._set({address: other})  # last, so that a view of it does not undo this

    def _row(self, variable: Variable, value: Any, n: int) -> Array:
        self._set({variable.address: value})
        row, seen = np.zeros(variable.codec.size), Seen(self.twin.anchors.addresses())
        variable.read(self.twin.env, n, row, seen)
        return row

    def _set(self, values: Snapshot) -> None:
        """Set copies of the values, which share with each other what the values do."""
        env, memo = self.twin.env, dict(self.twin.anchors.objects)
        held = {a: fetch(env, a) for a in self.in_place & values.keys()}
        held = {a: part for a, part in held.items() if can_refill(part, values[a])}
        memo |= {id(values[address]): part for address, part in held.items()}
        for address, value in values.items():
            if address in held:
                refill(held[address], _copied(copy.copy(value), memo))
            else:
                place(env, address, _copied(value, memo))


def length(value: Any) -> int:
    """Its `len`, or zero if it has none."""
    return len(value) if isinstance(value, Sized) and getattr(value, "shape", None) != () else 0


def _copied(value: Any, memo: dict[int, Any]) -> Any:
    try:
        return copy.deepcopy(value, memo)
    except Exception:  # such as a factorisation that the first step makes
        return value
