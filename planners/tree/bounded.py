"""The paper's tree with a width in place of a tolerance. Every tree of the planner grows here.

Nodes are dropped and never moved, so every path is a true one. Trees differ in the controls that a
node is offered, in which children are kept, and in whether noise acts: all three are passed in.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from planners.core.budget import NEVER, Deadline
from planners.core.controls import Branching, ControlSpace
from planners.core.model import Model, nan_as_inf, violations
from planners.core.path import Path, replay
from planners.tree.chart import chart_of
from planners.tree.spread import merged
from tsa_gym.arrays import Array

Guide = Callable[[int, Array], Array]  # (level, states) -> their estimated cost to go; inf cuts
# (states, ranks, violations, width) -> the rows to keep, best first
Selection = Callable[[Array, Array, Array, int], Array]
Disturbance = Callable[[Array, Array, Array, int], Array]  # (states, controls, after, n) -> after

MERGED_DIRECTIONS = 6  # in more, a level is so sparse that distance tells nothing
_BLOCK = 1 << 18  # coordinates stepped at once


class Edges(NamedTuple):
    """All of a level's children, the merged ones too. Each node has as many, in a row."""

    points: Array  # (children, q): where they lie, in the gauge
    costs: Array  # (nodes, M): discounted to the root, and at the end with the terminal cost
    violations: Array  # (nodes, M)
    kept: Array  # the children that are the next level's nodes


@dataclass(eq=False)
class BoundedTree:
    """A grown tree. Each level's nodes come best first."""

    parents: list[Array] = field(default_factory=list)
    controls: list[Array] = field(default_factory=list)  # (nodes, steps of the edge, m)
    trails: list[list[Array]] = field(default_factory=list)  # if asked for; see `paths`
    edges: list[Edges] = field(default_factory=list)  # if asked for
    first_infeasible: int | None = None  # the first step after which no node is feasible
    complete: bool = False  # False if every branch blew up before the last step

    @property
    def n_nodes(self) -> int:
        """The number of nodes, with the root."""
        return 1 + sum(map(len, self.parents))

    @property
    def states(self) -> list[Array]:
        """From the trails: after each step, the states on the edges to that level's nodes."""
        return [states for trail in self.trails for states in trail[0].swapaxes(0, 1)]

    def sequences(self, count: int) -> Array:
        """The controls that lead to the best leaves, (count, H, m)."""
        return self._to_leaves(self.controls, count)

    def openings(self, nodes: Array, depth: int) -> Array:
        """The controls that lead to these nodes, which lie `depth` edges from the root."""
        return self._to(nodes, self.controls[:depth])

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
        return self._to(np.arange(min(count, len(self.parents[-1]))), levels)

    def _to(self, nodes: Array, levels: Sequence[Array]) -> Array:
        picked = []
        for parents, edges in zip(self.parents[len(levels) - 1 :: -1], levels[::-1], strict=True):
            picked.append(edges[nodes])
            nodes = parents[nodes]
        return np.concatenate(picked[::-1], axis=1)


class _Nodes(NamedTuple):
    states: Array
    spent: Array  # the discounted cost so far; infinite once a branch has blown up
    violated: Array  # the sum of the violations so far

    def take(self, rows: Array) -> "_Nodes":
        return _Nodes(self.states[rows], self.spent[rows], self.violated[rows])


def by_distance(gauge: Array | None, focus: float = 1.0) -> Selection:
    """Merge children that lie close. See `chart_of` for the `gauge`, and `merged` for `focus`."""

    def select(states: Array, ranks: Array, violated: Array, width: int) -> Array:
        order = np.lexsort((ranks, violated))
        keys = np.arange(len(order)) if violated.any() else ranks[order]
        # The shape of the level is that of its better nodes, or a few runaways would set it.
        weights = 1 / (np.searchsorted(keys, keys) / len(keys) + 0.1) ** 2
        states = states[order]
        places = chart_of(states, gauge, MERGED_DIRECTIONS, weights).places(states)
        return order[merged(places, keys, width, focus)]

    return select


def grow(
    model: Model,
    space: ControlSpace,
    roots: Array,
    steps: range,
    branch: Branching,
    select: Selection,
    width: int,
    *,
    guide: Guide | None = None,
    disturb: Disturbance | None = None,
    ceiling: float = np.inf,
    hold: int = 1,
    along: Array | None = None,
    keep_trails: bool = False,
    keep_edges: Array | None = None,
    deadline: Deadline = NEVER,
) -> BoundedTree:
    """Grow a tree with at most `width` nodes per level, from one root or from (k, d) of them.

    Children rank by cost so far plus the guide's estimate, or else plus the terminal cost.
    Infeasible children are cut while one is feasible, unless noise may have made them so. So are
    those that have spent more than the `ceiling`. `keep_edges` is a (d, q) gauge in which to record
    all children.

    An edge spans `hold` steps, over which its control stays the same, or changes as the (H, m)
    controls `along` do. Where one step moves a state much less than a cell, that is what lets a
    costly branch get anywhere before a cheap neighbour replaces it.
    """
    tree, roots, allowed = BoundedTree(), np.atleast_2d(roots), width
    nodes = _Nodes(roots, np.zeros(len(roots)), np.zeros(len(roots)))
    last = np.tile(space.rest, (len(roots), 1))
    for level in range(0, len(steps), hold):
        started, stop = time.perf_counter(), min(level + hold, len(steps))
        tried = branch(level, nodes.states, last)
        parents = np.repeat(np.arange(len(tried)), tried.shape[1])
        edges = np.repeat(tried.reshape(len(parents), 1, -1), stop - level, axis=1)
        if along is not None and hold > 1:
            edges = space.nearest(edges + along[level:stop] - along[level])
        children, trail = nodes.take(parents), []
        for i in range(level, stop):
            children, *own = _step(model, children, edges[:, i - level], steps[i], i, disturb)
            trail += [(children.states, *own)] if keep_trails else []
            if tree.first_infeasible is None and children.violated.all():
                tree.first_infeasible = steps[i] + 1
        if guide is None or stop == len(steps):
            to_go = model.final_cost(children.states)
        else:
            to_go = guide(stop, children.states)
        ranks = nan_as_inf(children.spent + model.step_discount**stop * to_go)
        alive = np.flatnonzero((children.spent if guide is None else ranks) < np.inf)
        if not alive.size:
            return tree
        violated = children.violated[alive] * (disturb is None)
        if stop == len(steps):  # an equality is met only up to rounding
            violated[violated < 1e-12 * violated[violated < np.inf].max(initial=0.0)] = 0.0
        if not violated.all():
            alive, violated = alive[violated == 0], violated[violated == 0]
        if ceiling < np.inf and (within := children.spent[alive] <= ceiling).any():
            alive, violated = alive[within], violated[within]
        kept = alive[select(children.states[alive], ranks[alive], violated, allowed)]
        if keep_edges is not None:
            spent = (ranks if stop == len(steps) else children.spent) - nodes.spent[parents]
            broken = children.violated - nodes.violated[parents]
            spent, broken = spent.reshape(tried.shape[:2]), broken.reshape(tried.shape[:2])
            tree.edges.append(Edges(children.states @ keep_edges, spent, broken, kept))
        nodes, last = children.take(kept), edges[kept, -1]
        tree.parents.append(parents[kept].astype(np.int32))
        tree.controls.append(edges[kept])
        if keep_trails:
            tree.trails.append(
                [np.stack([a[kept] for a in part], 1) for part in zip(*trail, strict=True)]
            )
        if (left := deadline.remaining) < np.inf and stop < len(steps):
            pace = left * hold / (len(steps) - stop) / (time.perf_counter() - started)
            allowed = int(np.clip(np.ceil(pace * len(tried)), 1, width))
    tree.complete = True
    return tree


def _step(
    model: Model, nodes: _Nodes, controls: Array, n: int, level: int, disturb: Disturbance | None
) -> tuple[_Nodes, Array, Array]:
    """The nodes after step n, with its costs and violations. Blocks suit the cache and Ctrl-C."""
    rows = max(16, _BLOCK // nodes.states.shape[1])
    parts = [slice(first, first + rows) for first in range(0, len(controls), rows)]
    blocks = [model.advance(nodes.states[part], controls[part], n) for part in parts]
    states, costs = (
        blocks[0] if len(blocks) == 1 else map(np.concatenate, zip(*blocks, strict=True))
    )
    if disturb is not None:
        states = disturb(nodes.states, controls, states, n)
    spent = nodes.spent + model.step_discount**level * costs
    broken = ~np.isfinite(spent + np.einsum("ij,ij->i", states, states))
    if broken.any():  # such a branch keeps its last state, so that no function is given NaN
        states[broken], spent[broken] = nodes.states[broken], np.inf
    violated = violations(model, nodes.states, controls, states, n)
    return _Nodes(states, spent, nodes.violated + violated), costs, violated
