"""Grow the published algorithm's tree, level by level."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from planners.core.errors import TreeTooLargeError
from planners.core.linear import LinearModel
from planners.core.model import Model, all_pairs, violations
from planners.core.pod import quick_pod
from planners.tree.merge import NodeStore
from planners.tree.siblings import in_runs, without_runs
from tsa_gym.arrays import Array

_BLOCK = 1 << 18  # coordinates of children held at once


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes by the level of their birth, and where each control leads from them.

    `edges[n]` is (len(nodes[n]), M). It indexes `nodes[n + 1]`, or, if levels are shared, all the
    nodes in order of birth.
    """

    nodes: list[Array]
    edges: list[Array]
    controls: Array
    shared: bool
    start: int

    def states(self, level: int) -> Array:
        """The nodes on which a level's value function lives."""
        return np.vstack(self.nodes[: level + 1]) if self.shared else self.nodes[level]

    def locate(self, level: int, index: int) -> tuple[int, int]:
        """Where in `nodes` and `edges` row `index` of `states(level)` is."""
        birth = 0 if self.shared else level
        while index >= len(self.nodes[birth]):
            birth, index = birth + 1, index - len(self.nodes[birth])
        return birth, index


def grow(
    model: Model,
    root: Array,
    steps: range,
    controls: Array,
    tolerance: float,
    shared: bool,
    memory_limit: float,
    progress: bool = False,
    directions: Array | None = None,
) -> Graph:
    """All states reachable from `root`, merged within `tolerance`; infeasible ones are cut."""
    if directions is None:
        directions = _search_directions(model, root, steps, controls, shared)
    graph = Graph([root[None]], [], controls, shared, steps.start)
    held = 0

    def reserve(nbytes: int) -> None:
        if held + nbytes > memory_limit:
            raise TreeTooLargeError(
                f"The tree passed memory_limit={memory_limit:.3g} bytes while growing level "
                f"{len(graph.nodes)} of {len(steps)}, with {sum(map(len, graph.nodes)):,} nodes "
                "before it. Raise tolerance, use fewer controls, share_levels if the problem is "
                "autonomous, raise memory_limit, or use TSAPlanner, whose width is bounded."
            )

    alone = without_runs(np.zeros((1, len(root))))
    siblings = in_runs(controls @ model.G.T, tolerance) if isinstance(model, LinearModel) else alone
    store = NodeStore(directions, siblings, tolerance, reserve)
    if shared:
        store.merge(root[None], alone, np.empty(1, np.int32))
    for n in tqdm(steps, desc="tree levels", disable=not progress, delay=1, leave=False):
        parents, known = graph.nodes[-1], len(store.nodes)
        # The sweep's share is counted now: shared levels keep edge costs, and all keep values.
        held += len(parents) * len(controls) * (12 if shared else 4) + 8 * known
        reserve(store.nbytes)
        edges = np.empty((len(parents), len(controls)), np.int32)
        for part, bases in _bases(model, parents, controls, n):
            store.merge(bases, siblings, edges.reshape(-1)[part])
        held += store.nodes[known:].nbytes + 8 * (len(store.nodes) - known)
        reserve(store.nbytes)
        graph.nodes.append(store.nodes[known:].copy())
        graph.edges.append(edges)
        if not shared:
            store = NodeStore(directions, siblings, tolerance, reserve)
    return graph


def pair_blocks(states: Array, controls: Array) -> Iterator[tuple[slice, Array, Array]]:
    """`all_pairs` a block at a time, with each block's place in the whole."""
    total, rows = len(states) * len(controls), max(16, _BLOCK // states.shape[1])
    for first in range(0, total, rows):
        parent, control = np.divmod(np.arange(first, min(first + rows, total)), len(controls))
        yield slice(first, first + rows), states[parent], controls[control]


def _bases(model: Model, parents: Array, controls: Array, n: int) -> Iterator[tuple[slice, Array]]:
    """Blocks of children; for a linear model, the free steps to which the siblings' offsets add."""
    if isinstance(model, LinearModel):
        yield slice(None), parents @ model.F.T
        return
    for part, states, inputs in pair_blocks(parents, controls):
        children = model.next_states(states, inputs, n)
        children[violations(model, states, inputs, children, n) > 0] = np.nan
        yield part, children


def _search_directions(
    model: Model, root: Array, steps: range, controls: Array, shared: bool
) -> Array:
    """The leading POD directions of a coarse tree: a few controls, a few nodes per level."""
    rng = np.random.default_rng(0)
    coarse = controls[np.unique(np.linspace(0, len(controls) - 1, 4).astype(int))]
    level, snapshots = root[None], [np.zeros_like(root)[None]]
    for n in steps:
        level = model.next_states(*all_pairs(level, coarse), n)
        level = rng.permutation(level[np.isfinite(level).all(axis=1)])[:8]
        if not len(level):
            break
        if (n - steps.start) % (1 + len(steps) // 16) == 0:
            snapshots.append(level - (root if shared else level.mean(axis=0)))
    return quick_pod(np.vstack(snapshots), 1e-6, 3)
