"""Grow the published algorithm's tree, level by level."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from planners.core.errors import TreeTooLargeError
from planners.core.model import Model, all_pairs, nan_as_inf, violations
from planners.core.pod import pod
from planners.tree.merge import NodeStore
from planners.tree.siblings import in_runs, without_runs
from tsa_gym.arrays import Array
from tsa_gym.model_base import pair_blocks

SHRINK = (
    "Pass max_nodes, which finds a tolerance that fits; or raise tolerance, use fewer controls, "
    "share_levels if the problem is autonomous, or TSAPlanner, whose width is bounded."
)


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes by the level of their birth, and where each control leads from them.

    `edges[n]` is (len(nodes[n]), M). It indexes `nodes[n + 1]`, or, if levels are shared, all the
    nodes in order of birth. If the model has `until`, a child that ends is cut, and `exits[n]` has
    each node's least cost of ending in one step; otherwise `exits` is empty.
    """

    nodes: list[Array]
    edges: list[Array]
    controls: Array
    shared: bool
    start: int
    exits: list[Array]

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
    max_nodes: float = np.inf,
) -> Graph:
    """All states reachable from `root`, merged within `tolerance`; infeasible ones are cut."""
    if directions is None:
        directions = _search_directions(model, root, steps, controls, shared)
    graph = Graph([root[None]], [], controls, shared, steps.start, [])
    held, known, store = 0, 0, None

    def reserve(nbytes: int) -> None:
        newborn = 0 if store is None else len(store.nodes) - known
        if sum(map(len, graph.nodes)) + newborn > max_nodes:
            raise TreeTooLargeError(f"The tree passed max_nodes={max_nodes:,} at every tolerance.")
        if held + nbytes > memory_limit:
            raise TreeTooLargeError(
                f"The tree passed memory_limit={memory_limit:.3g} bytes while growing level "
                f"{len(graph.nodes)} of {len(steps)}, with {sum(map(len, graph.nodes)):,} nodes "
                f"before it. {SHRINK} Or raise memory_limit."
            )

    alone = without_runs(np.zeros((1, len(root))))
    siblings = alone
    if model.matrices is not None:  # each control then adds the same to every node's free step
        siblings = in_runs(controls @ model.matrices.flow[:, len(root) :].T, tolerance)
    store = NodeStore(directions, siblings, tolerance, reserve)
    if shared:
        store.merge(root[None], alone, np.empty(1, np.int32))
        known = 1
    for n in tqdm(steps, desc="tree levels", disable=not progress, delay=1, leave=False):
        parents = graph.nodes[-1]
        # The sweep's share is counted now: shared levels keep edge costs, and all keep values.
        held += len(parents) * len(controls) * (12 if shared else 4) + 8 * known
        reserve(store.nbytes)
        edges = np.empty((len(parents), len(controls)), np.int32)
        exits = None if model.until is None else np.full(edges.shape, np.inf)
        for part, bases in _bases(model, parents, controls, n, exits):
            store.merge(bases, siblings, edges.reshape(-1)[part])
        held += store.nodes[known:].nbytes + 8 * (len(store.nodes) - known)
        reserve(store.nbytes)
        graph.nodes.append(store.nodes[known:].copy())
        graph.edges.append(edges)
        if exits is not None:
            graph.exits.append(exits.min(axis=1))
        known = len(store.nodes)
        if not shared:
            store, known = NodeStore(directions, siblings, tolerance, reserve), 0
    return graph


def endings(model: Model, states: Array, n: int) -> tuple[Array, Array]:
    """Which states go on at step n, and the terminal costs, which are infinite unless they end."""
    values, costs = model.ending_values(states, n), np.full(len(states), np.inf)
    if (ends := values <= 0).any():
        costs[ends] = nan_as_inf(model.final_cost(states[ends]))
    return values > 0, costs


def _bases(
    model: Model, parents: Array, controls: Array, n: int, exits: Array | None
) -> Iterator[tuple[slice, Array]]:
    """Blocks of children; for a linear model, the free steps to which the siblings' offsets add.

    Into `exits`, (k, M), goes the whole cost of each step that ends.
    """
    if model.matrices is not None:
        idle = np.zeros((len(parents), controls.shape[1]))
        yield slice(None), model.next_states(parents, idle, n)
        return
    for part, states, inputs in pair_blocks(parents, controls):
        children = model.next_states(states, inputs, n)
        cut = violations(model, states, inputs, children, n) > 0
        if exits is not None:
            goes_on, last = endings(model, children, n + 1)
            if (ends := np.isfinite(last) & ~cut).any():
                costs = model.step_cost(states[ends], inputs[ends], n, children[ends])
                exits.reshape(-1)[part][ends] = nan_as_inf(costs + model.step_discount * last[ends])
            cut |= ~goes_on
        children[cut] = np.nan
        yield part, children


def _search_directions(
    model: Model, root: Array, steps: range, controls: Array, shared: bool
) -> Array:
    """The leading POD directions of a coarse tree: a few controls, a few nodes per level."""
    if len(root) <= 3:  # the hash takes them all
        return np.eye(len(root))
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
    return pod(np.vstack(snapshots), 1e-6, 3)[0]
