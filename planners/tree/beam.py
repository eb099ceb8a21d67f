"""A tree of bounded width. Nodes are dropped and never moved, so every path is a true one."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from planners.tree.budget import NEVER, Deadline
from planners.tree.cells import leading_coordinates, thin
from planners.tree.controls import Branching
from planners.tree.model import Model, nan_as_inf, violations
from tsa_gym.arrays import Array

Guide = Callable[[int, Array], Array]  # (level, states) -> an estimate of their cost to go

_DIRECTIONS = 6  # in which cells are laid out
_BLOCK = 1 << 18  # coordinates stepped at once


@dataclass(eq=False)
class Beam:
    """A grown tree. Each level's nodes come best first."""

    parents: list[Array] = field(default_factory=list)
    controls: list[Array] = field(default_factory=list)  # that led to each node
    states: list[Array] = field(default_factory=list)  # if asked for; the root is not among them
    first_infeasible: int | None = None  # the first step after which no node is feasible
    complete: bool = False  # False if every branch blew up before the last step

    @property
    def n_nodes(self) -> int:
        """The number of nodes, with the root."""
        return 1 + sum(map(len, self.parents))

    def sequences(self, count: int) -> Array:
        """The controls that lead to the best leaves, (count, H, m)."""
        nodes, picked = np.arange(min(count, len(self.parents[-1]))), []
        for parents, controls in zip(self.parents[::-1], self.controls[::-1], strict=True):
            picked.append(controls[nodes])
            nodes = parents[nodes]
        return np.stack(picked[::-1], axis=1)


def grow_beam(
    model: Model,
    root: Array,
    steps: range,
    branch: Branching,
    rest: Array,
    width: int,
    *,
    guide: Guide | None = None,
    elite: float = 0.5,
    mixed_units: bool = False,
    keep_states: bool = False,
    deadline: Deadline = NEVER,
) -> Beam:
    """Grow a tree with at most `width` nodes per level.

    Children rank by cost so far plus the guide's estimate, or else plus the terminal cost. The
    share `elite` of a level goes to the best ranked, the rest to the best of each cell across the
    whole level, so that a branch that pays late survives. With `mixed_units`, each entry of the
    state is measured against its own spread. Infeasible children are cut while a feasible one is left.
    """
    beam = Beam()
    states, last, spent, violated = root[None], rest[None], np.zeros(1), np.zeros(1)
    directions = _random_directions(len(root))
    allowed = width
    for level, n in enumerate(steps):
        started, parents_count = time.perf_counter(), len(states)
        tried = branch(level, states, last)
        parents = np.repeat(np.arange(len(states)), tried.shape[1])
        tried = tried.reshape(len(parents), -1)
        children, costs = _advance(model, states, parents, tried, n)
        spent = spent[parents] + model.step_discount**level * costs
        alive = np.isfinite(spent + children.sum(axis=1))
        if not alive.all():
            if not alive.any():
                return beam
            children[~alive] = root  # so that no function is given NaN
        final = level + 1 == len(steps)
        to_go = model.final_cost(children) if final or guide is None else guide(level + 1, children)
        ranks = nan_as_inf(spent + model.step_discount ** (level + 1) * to_go)
        order = np.argsort(ranks, kind="stable")
        order = order[alive[order]]
        if model.constraint is not None:
            violated = violated[parents] + violations(model, children, n + 1)
            order = order[np.argsort(violated[order], kind="stable")]
            if violated[order[0]] == 0:
                order = order[violated[order] == 0]
            elif beam.first_infeasible is None:
                beam.first_infeasible = n + 1
        ranked = children[order]
        if mixed_units:
            ranked /= np.maximum(np.ptp(ranked, axis=0), 1e-6 * np.abs(ranked).max(axis=0) + 1e-300)
        kept = order[_select(leading_coordinates(ranked, directions), allowed, elite)]
        states, last, spent = children[kept], tried[kept], spent[kept]
        violated = violated[kept] if model.constraint is not None else violated
        beam.parents.append(parents[kept].astype(np.int32))
        beam.controls.append(last)
        if keep_states:
            beam.states.append(states)
        if deadline.at < np.inf and not final:
            pace = deadline.remaining / (len(steps) - level - 1) / (time.perf_counter() - started)
            allowed = int(np.clip(np.ceil(pace * parents_count), 1, width))
    beam.complete = True
    return beam


def _random_directions(size: int) -> Array:
    draws = np.random.default_rng(0).standard_normal((size, min(size, _DIRECTIONS)))
    return np.ascontiguousarray(np.linalg.qr(draws)[0].T)


def _advance(
    model: Model, states: Array, parents: Array, controls: Array, n: int
) -> tuple[Array, Array]:
    """All children and their costs, a block at a time, which suits the cache and Ctrl-C."""
    rows = max(16, _BLOCK // states.shape[1])
    if len(parents) <= rows:
        return model.advance(states[parents], controls, n)
    children, costs = np.empty((len(parents), states.shape[1])), np.empty(len(parents))
    for first in range(0, len(parents), rows):
        part = slice(first, first + rows)
        children[part], costs[part] = model.advance(states[parents[part]], controls[part], n)
    return children, costs


def _select(coordinates: Array, width: int, elite: float) -> Array:
    """The ascending indices of the rows to keep."""
    keep = np.zeros(len(coordinates), bool)
    favoured = int(elite * width)
    if favoured:
        keep[thin(coordinates[: 2 * favoured], favoured)] = True
    keep[thin(coordinates, max(width - int(keep.sum()), 1))] = True
    return np.flatnonzero(keep)
