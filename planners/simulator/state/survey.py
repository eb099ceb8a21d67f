"""Find an environment's state: what its steps change, and the least of that which restores it."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from planners.simulator.state.anatomy import Address, fetch, walk
from planners.simulator.state.codec import Codec, is_storable, numbers_in
from planners.simulator.state.leftovers import fields_read
from planners.simulator.state.physics import components, is_mujoco_data
from planners.simulator.state.rehearsal import kept, rehearse
from planners.simulator.state.trials import Sample, Snapshot, Trials, length, snapshot
from planners.simulator.state.twin import ADVICE, Original, Still, Twin
from planners.simulator.state.variables import (
    AllData,
    Component,
    Growing,
    Layout,
    Preallocated,
    Variable,
    Whole,
)
from tsa_gym.arrays import Array

_BULKY = 4096  # numbers; a smaller part is restored even if nothing seems to depend on it
_LARGEST = 5e7  # numbers in the rows of one path


class Probe(NamedTuple):
    """Actions to run from the present state, and a level whose step needs a close look."""

    actions: Sequence[Any]
    level: int = 0


def survey(original: Original, still: Still, probes: list[Probe], start: int) -> Layout:
    """A layout that restores every step of the probes. Raises `ValueError` if there is none."""
    lengths = [_explore(original, still, probe.actions, start) for probe in probes]
    still.require_untouched()
    for layout in _layouts(original, still, probes, lengths, start):
        if layout.size * max(lengths) > _LARGEST:
            raise ValueError(
                f"A step of {original.name} depends on {layout.size:,} numbers, too many to keep "
                f"for {max(lengths)} steps. Its reward may read a whole history. Lower lookahead, "
                "or keep a running total in place of the history."
            )
        runs = [rehearse(Twin(original, still), layout, p.actions, start, False) for p in probes]
        early = np.vstack([run.rows[:4] for run in runs])  # before anything can blow up
        layout.typical = np.abs(early).max(axis=0)
        rows = np.vstack([run.rows[run.rows[:, -1] == 0] for run in runs])
        layout.real = layout.numeric & (rows % 1 != 0).any(axis=0) & (rows != rows[0]).any(axis=0)
        twin = Twin(original, still)
        if all(run.first_failure(twin, layout) is None for run in runs):
            return layout
    raise unrestorable(original)


def unrestorable(original: Original) -> ValueError:
    """The error for an environment whose steps cannot be taken again."""
    where = "outside get_state" if original.accessed else "in a global name or in compiled code"
    return ValueError(
        f"{original.name} cannot be restored: the same state and action gave different results. "
        f"It has hidden state {where}, or randomness that cannot be seeded. {ADVICE}"
    )


def _explore(original: Original, still: Still, actions: Sequence[Any], start: int) -> int:
    """Note all that these actions change, and count the steps until the episode ends."""
    twin, taken, ended = Twin(original, still, watched=True), 0, False
    while taken < len(actions) and not ended:
        ended, taken = kept(twin.step(actions[taken], start + taken)).ended, taken + 1
        twin.note_changes()
    # With another stream set for each step, the run will be another.
    return _explore(original, still, actions, start) if twin.note_draws() else taken


def _sample(
    original: Original, still: Still, probes: list[Probe], lengths: list[int], start: int
) -> Trials:
    """Run the probes again, keeping their first steps, their last, and a few between."""
    addresses = sorted(original.changing, key=repr)
    datas = [a for a, part in walk(original.env) if is_mujoco_data(part) and _moves(original, a)]
    samples, rebound, tried = [], set(original.pointers), Twin(original, still)
    for probe, count in zip(probes, lengths, strict=True):
        twin = Twin(original, still)
        onto = twin.anchors.counterparts(tried.env)
        objects = {address: fetch(twin.env, address) for address in addresses}
        levels = {0, 1, 2, count // 4, count // 2, count - 1, probe.level}
        for level, action in enumerate(probe.actions[:count]):
            if sampled := level in levels:
                before, data = snapshot(twin.env, addresses, onto), _copies(twin, datas)
            outcome = kept(twin.step(action, start + level))
            rebound |= {a for a in addresses if fetch(twin.env, a) is not objects[a]}
            if sampled:
                after, left = snapshot(twin.env, addresses, onto), _copies(twin, datas)
                samples.append(Sample(start + level, action, before, after, outcome, data, left))
    return Trials(tried, samples, set(addresses) - rebound)


def _moves(original: Original, address: Address) -> bool:
    return any(part[:-1] == address for part in original.changing)


def _copies(twin: Twin, addresses: list[Address]) -> Snapshot:
    return {address: copy.copy(fetch(twin.env, address)) for address in addresses}


def _layouts(
    original: Original, still: Still, probes: list[Probe], lengths: list[int], start: int
) -> Iterator[Layout]:
    """The least that seems to restore a step; then that with all of MuJoCo's data."""
    if (accessed := original.accessed) is not None:
        codec = Codec(len(numbers_in(accessed.value(original.env))))
        yield Layout([replace(accessed, codec=codec)], {accessed.address})
        return
    trials = _sample(original, still, probes, lengths, start)
    datas = list(trials.samples[0].data)
    for address in datas:
        trials.add_fields(address, fields_read(trials, address))
    relevant = trials.relevant()
    chosen = [_variable(trials, a, relevant) for a in sorted(trials.samples[0].before, key=repr)]
    variables = [variable for variable in chosen if variable is not None]
    yield Layout(variables, relevant)
    if datas:
        yield Layout([*map(AllData, datas), *variables], relevant)


def _variable(trials: Trials, address: Address, relevant: set[Address]) -> Variable | None:
    """The cheapest way to restore a part; None if it is better left alone."""
    for history in _histories(trials, address):
        if address not in relevant or (history.window and trials.suffices(history, relevant)):
            return history
    values = [value for s in trials.samples for value in (s.before[address], s.after[address])]
    anchors = trials.twin.anchors.addresses()
    if not all(is_storable(value, anchors) for value in values):
        return None  # if it does matter, the last check will show it
    capacity = max(len(numbers_in(value, anchors)) for value in values)
    is_log = all(length(s.after[address]) > length(s.before[address]) for s in trials.samples[:3])
    is_scratch = (
        isinstance(values[-1], np.ndarray | np.floating | float) and address not in trials.read
    )
    # The solver's warm start shows only in contacts, and an unstable system then magnifies it.
    if address[:-1] in trials.samples[0].data and address[-1] in components():
        return Component(address, capacity)
    if address not in relevant and (is_log or is_scratch or capacity > _BULKY):
        return None
    return Whole(address, Codec(capacity), address in trials.in_place)


def _histories(trials: Trials, address: Address) -> Iterator[Growing | Preallocated]:
    """If the part is a record that each step adds to: ways to keep ever more of its end."""
    samples, anchors = trials.samples, trials.twin.anchors.addresses()
    start, first = samples[0].n, samples[0].before[address]
    last = max(samples, key=lambda sample: sample.n).after[address]
    steps = [(s.n - start, s.before[address], s.after[address]) for s in samples]
    if not isinstance(first, list | np.ndarray) or any(
        type(a) is not type(first) for *_, a in steps
    ):
        return
    stride = length(steps[0][2]) - length(first)
    if stride > 0 and all(len(a) == length(first) + stride * (i + 1) for i, _, a in steps):
        if isinstance(first, list) or first.shape[1:] == last.shape[1:]:
            for window in _windows(len(last)):
                codec = Codec(len(numbers_in(last[len(last) - window :], anchors)))
                yield Growing(address, start, len(first), stride, window, codec)
    elif isinstance(first, np.ndarray) and all(a.shape == first.shape for *_, a in steps):
        for axis in range(first.ndim):
            blank = first.swapaxes(0, axis).copy()
            if cursor := _cursor(steps, axis):
                for window in _windows(len(blank)):
                    codec = Codec(len(numbers_in(blank[:window])))
                    yield Preallocated(address, start, *cursor, window, codec, axis, blank)


def _cursor(steps: list[tuple[int, Array, Array]], axis: int) -> tuple[int, int] | None:
    """How much of the axis was filled at first and how much a step fills, if that is so."""
    spans = {}
    for level, before, after in steps:
        changed = ((before != after) & (after == after)).swapaxes(0, axis)
        indices = np.flatnonzero(changed.reshape(len(changed), -1).any(axis=1))
        if indices.size:
            spans[level, int(indices[-1]) + 1] = int(indices[0])
    if len({level for level, _ in spans}) < 2:
        return None
    first, end = min(spans)
    second, next_end = min(key for key in spans if key[0] > first)
    stride = (next_end - end) // (second - first)
    filled = end - stride * (first + 1)
    # A step may also touch the entry that it starts from, to set a boundary value.
    fits = all(
        filled + stride * level - 1 <= low and high <= filled + stride * (level + 1)
        for (level, high), low in spans.items()
    )
    return (filled, stride) if fits and stride > 0 and filled >= 0 else None


def _windows(longest: int) -> list[int]:
    return [0, *(2**power for power in range(max(longest - 1, 0).bit_length()))]
