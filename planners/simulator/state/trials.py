"""Experiments on a copy: which parts bear on what a step does, and how much of a history."""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from planners.simulator.state.anatomy import Address, equal, fetch
from planners.simulator.state.codec import close
from planners.simulator.state.rehearsal import kept, same_pay
from planners.simulator.state.twin import Outcome, StepError, Twin
from planners.simulator.state.variables import Variable, assign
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


def snapshot(env: Any, addresses: list[Address]) -> Snapshot:
    """The parts as they are now."""
    return {address: _copied(fetch(env, address)) for address in addresses}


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
                variable.write(env, sample.n, row)
                changed = self._retake(sample)
                if changed is None or changed & (relevant - {address}):
                    return False
                if not close(self._row(variable, fetch(env, address), sample.n + 1), expected):
                    return False
        return True

    def _reach(self, address: Address) -> set[Address] | None:
        """The parts that this one bears on within a step; None if it bears on the outcome."""
        reached: set[Address] = set()
        for sample in self.samples:
            for other in self._other_values(sample, address):
                self._restore(sample, address, other)
                changed = self._retake(sample)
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
        return not changes or (address in reached and 2 * changes < len(self.samples))

    def _other_values(self, sample: Sample, address: Address) -> list[Any]:
        """The part's first value, its last, and one from another run at about the same time."""
        samples = self.samples
        peer = samples[(samples.index(sample) + len(samples) // 2) % len(samples)]
        last = max(samples, key=lambda other: (other.n, other is not sample))
        values = samples[0].before[address], last.after[address], peer.before[address]
        return [value for value in values if not equal(value, sample.before[address])]

    def _restore(self, sample: Sample, address: Address, other: Any) -> None:
        for part, value in sample.before.items():
            if part != address:
                self._set(part, value)
        self._set(address, other)  # last, so that a view of it does not undo this

    def _retake(self, sample: Sample) -> set[Address] | None:
        """The parts that come out otherwise than in the sample; None if the outcome does."""
        try:
            found = kept(self.twin.step(sample.action, sample.n))
        except StepError:
            return None
        if not same_pay(found, sample.outcome) or not close(found.obs, sample.outcome.obs):
            return None
        now = {address: fetch(self.twin.env, address) for address in sample.after}
        return {a for a, v in sample.after.items() if not (equal(now[a], v) or close(now[a], v))}

    def _row(self, variable: Variable, value: Any, n: int) -> Array:
        self._set(variable.address, value)
        variable.read(self.twin.env, n, row := np.zeros(variable.codec.size))
        return row

    def _set(self, address: Address, value: Any) -> None:
        assign(self.twin.env, address, _copied(value), address in self.in_place)


def _copied(value: Any) -> Any:
    try:
        return copy.deepcopy(value)
    except Exception:  # such as a factorisation that the first step makes
        return value
