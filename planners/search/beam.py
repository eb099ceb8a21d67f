"""A tree of bounded width. Nodes are dropped and never moved, so every path is a true one."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from planners.core.budget import NEVER, Deadline
from planners.core.controls import Branching
from planners.core.frame import ScaledModel
from planners.core.model import Model, nan_as_inf, violations
from planners.core.path import Path, replay
from planners.search.cells import Selector
from tsa_gym.arrays import Array

Guide = Callable[[int, Array], Array]  # (level, states) -> their estimated cost to go; inf cuts
# (states, ranks, violations, width) -> the rows to keep, best first
Selection = Callable[[Array, Array, Array, int], Array]

_BLOCK = 1 << 18  # coordinates stepped at once


@dataclass(eq=False)
class Beam:
    """A grown tree. Each level's nodes come best first."""

    parents: list[Array] = field(default_factory=list)
    controls: list[Array] = field(default_factory=list)  # (nodes, steps of the edge, m)
    states: list[Array] = field(default_factory=list)  # if asked for; the root is not among them
    trails: list[list[Array]] = field(default_factory=list)  # if asked for; see `paths`
    first_infeasible: int | None = None  # the first step after which no node is feasible
    complete: bool = False  # False if every branch blew up before the last step

    @property
    def n_nodes(self) -> int:
        """The number of nodes, with the root."""
        return 1 + sum(map(len, self.parents))

    def sequences(self, count: int) -> Array:
        """The controls that lead to the best leaves, (count, H, m)."""
        return self._to_leaves(self.controls, count)

    def paths(self, model: Model, root: Array, start: int, count: int) -> list[Path]:
        """The paths to the best leaves, as they were grown if the tree has kept its trails."""
        if not self.complete:
            return []
        controls = self.sequences(count)
        if not self.trails:
            return replay(model, root, start, controls)
        states, costs, broken = (self._to_leaves(p, count) for p in zip(*self.trails, strict=True))
        costs = np.column_stack([costs, model.final_cost(states[:, -1])])
        return [
            Path(start, np.vstack([root, y]), u, c, v, model.step_discount)
            for y, u, c, v in zip(states, controls, costs, broken, strict=True)
        ]

    def _to_leaves(self, levels: Sequence[Array], count: int) -> Array:
        nodes, picked = np.arange(min(count, len(self.parents[-1]))), []
        for parents, edges in zip(self.parents[::-1], levels[::-1], strict=True):
            picked.append(edges[nodes])
            nodes = parents[nodes]
        return np.concatenate(picked[::-1], axis=1)


class _Nodes(NamedTuple):
    states: Array
    spent: Array  # the discounted cost so far; infinite once a branch has blown up
    violated: Array  # the sum of the violations so far

    def take(self, rows: Array) -> "_Nodes":
        return _Nodes(self.states[rows], self.spent[rows], self.violated[rows])


def grow_beam(
    scaled: ScaledModel,
    root: Array,
    steps: range,
    branch: Branching,
    width: int,
    *,
    guide: Guide | None = None,
    elite: float = 0.5,
    select: Selection | None = None,
    ceiling: float = np.inf,
    hold: int = 1,
    along: Array | None = None,
    keep_states: bool = False,
    keep_trails: bool = False,
    deadline: Deadline = NEVER,
) -> Beam:
    """Grow a tree with at most `width` nodes per level.

    Children rank by cost so far plus the guide's estimate, or else plus the terminal cost; see
    `Selector` for which are kept by default. Infeasible children are cut while one is feasible,
    and so are those that have spent more than `ceiling`.

    An edge spans `hold` steps, over which its control stays the same, or changes as the (H, m)
    controls `along` do. Where one step moves a state much less than a cell, that is what lets a
    costly branch get anywhere before a cheap neighbour replaces it.
    """
    model, space, beam = scaled.model, scaled.space, Beam()
    select = select or Selector(root, elite, scaled.mixed_units)
    nodes, last, allowed = _Nodes(root[None], np.zeros(1), np.zeros(1)), space.rest[None], width
    for level in range(0, len(steps), hold):
        started, stop = time.perf_counter(), min(level + hold, len(steps))
        tried = branch(level, nodes.states, last)
        parents = np.repeat(np.arange(len(tried)), tried.shape[1])
        edges = np.repeat(tried.reshape(len(parents), 1, -1), stop - level, axis=1)
        if along is not None and hold > 1:
            edges = space.nearest(edges + along[level:stop] - along[level])
        children, trail = nodes.take(parents), []
        for i in range(level, stop):
            children, *own = _step(model, children, edges[:, i - level], steps[i], i)
            trail += [(children.states, *own)] if keep_trails else []
            if beam.first_infeasible is None and children.violated.all():
                beam.first_infeasible = steps[i] + 1
        if guide is None or stop == len(steps):
            to_go = model.final_cost(children.states)
        else:
            to_go = guide(stop, children.states)
        ranks = nan_as_inf(children.spent + model.step_discount**stop * to_go)
        alive = np.flatnonzero((children.spent if guide is None else ranks) < np.inf)
        if not alive.size:
            return beam
        if ceiling < np.inf and children.spent[alive].min() < ceiling:
            alive = alive[children.spent[alive] < ceiling]
        violated = children.violated[alive]
        if stop == len(steps):  # an equality is met only up to rounding
            violated[violated < 1e-12 * violated[violated < np.inf].max(initial=0.0)] = 0.0
        if not violated.all():
            alive, violated = alive[violated == 0], violated[violated == 0]
        kept = alive[select(children.states[alive], ranks[alive], violated, allowed)]
        nodes, last = children.take(kept), edges[kept, -1]
        beam.parents.append(parents[kept].astype(np.int32))
        beam.controls.append(edges[kept])
        if keep_states:
            beam.states.append(nodes.states)
        if keep_trails:
            beam.trails.append(
                [np.stack([a[kept] for a in part], 1) for part in zip(*trail, strict=True)]
            )
        if deadline.at < np.inf and stop < len(steps):
            pace = deadline.remaining * hold / (len(steps) - stop) / (time.perf_counter() - started)
            allowed = int(np.clip(np.ceil(pace * len(tried)), 1, width))
    beam.complete = True
    return beam


def _step(
    model: Model, nodes: _Nodes, controls: Array, n: int, level: int
) -> tuple[_Nodes, Array, Array]:
    """The nodes after step n, with its costs and violations. Blocks suit the cache and Ctrl-C."""
    rows = max(16, _BLOCK // nodes.states.shape[1])
    parts = [slice(first, first + rows) for first in range(0, len(controls), rows)]
    blocks = [model.advance(nodes.states[part], controls[part], n) for part in parts]
    states, costs = (
        blocks[0] if len(blocks) == 1 else map(np.concatenate, zip(*blocks, strict=True))
    )
    spent = nodes.spent + model.step_discount**level * costs
    broken = ~np.isfinite(spent + states @ np.ones(states.shape[1]))
    if broken.any():  # such a branch keeps its last state, so that no function is given NaN
        states[broken], spent[broken] = nodes.states[broken], np.inf
    violated = violations(model, nodes.states, controls, states, n)
    return _Nodes(states, spent, nodes.violated + violated), costs, violated
