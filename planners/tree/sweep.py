"""Dynamic programming over a grown tree, from the last level back to the root."""

from collections.abc import Iterator

import numpy as np

from planners.core.compiled import kernel
from planners.core.model import Model, nan_as_inf
from planners.tree.grow import Graph
from planners.tree.merge import CUT
from tsa_gym.arrays import Array

_EDGES = 1 << 20  # costed at once
_LEVELS_AT_ONCE = 4


def sweep_back(model: Model, graph: Graph) -> list[Array]:
    """V_N = g and V_n = min over controls of cost + discount·V_{n+1}, on `graph.states(n)`."""
    depth, born = len(graph.edges), [len(nodes) for nodes in graph.nodes]
    last = graph.nodes if graph.shared else graph.nodes[-1:]
    final = np.concatenate([[np.inf], *map(model.final_cost, filter(len, last))])
    if model.is_constrained and graph.start + depth == model.n_steps:
        met = [(model.terminal_constraint_values(y) <= 0).all(axis=1) for y in last if len(y)]
        final[~np.concatenate([[True], *met])] = np.inf
    sizes = np.cumsum(born) if graph.shared else np.array(born)
    # Each level's first entry is the value of CUT.
    values = [*(np.full(1 + size, np.inf) for size in sizes[:-1]), nan_as_inf(final)]
    # Shared nodes are swept at every later level, so their edges' costs are worth keeping.
    kept = [list(_blocks(model, graph, birth)) for birth in range(depth if graph.shared else 0)]
    for level, birth in _sweep_order(depth, graph.shared):
        first = done = 1 + sizes[birth] - born[birth]
        for block in kept[birth] if graph.shared else _blocks(model, graph, birth):
            done += _best(*block, model.step_discount, values[level + 1], values[level][done:])
        if graph.exits:
            values[level][first:done] = np.minimum(values[level][first:done], graph.exits[birth])
    return [level[1:] for level in values]


def _sweep_order(depth: int, shared: bool) -> Iterator[tuple[int, int]]:
    """Pairs of a level and a birth, such that the values that each needs come before it.

    Nodes born at b lead only to nodes born by b + 1. So several shared levels can be swept at once,
    each one birth behind the last, and a node's edges are used again while they are in the cache.
    """
    if not shared:
        yield from ((level, level) for level in reversed(range(depth)))
        return
    for top in range(depth - 1, -1, -_LEVELS_AT_ONCE):
        for front in range(top + 1):
            yield from ((top - i, front - i) for i in range(min(_LEVELS_AT_ONCE, front + 1)))


def _blocks(model: Model, graph: Graph, birth: int) -> Iterator[list[Array]]:
    """The distinct edges of the nodes born at a level, with their costs."""
    rows = max(1, _EDGES // len(graph.controls))
    for first in range(0, len(graph.nodes[birth]), rows):
        states = graph.nodes[birth][first : first + rows]
        costs = model.pair_costs(states, graph.controls, graph.start + birth)
        yield [part.copy() for part in _distinct(graph.edges[birth][first : first + rows], costs)]


@kernel
def _distinct(edges: Array, costs: Array) -> tuple[Array, Array, Array]:
    """Where each node's edges end, their targets counted from CUT, and their costs, in fours.

    Neighbouring controls often lead to the same node, and only the cheapest of them can matter.
    """
    ends, count = np.empty(len(edges), np.int64), 0
    room = edges.size + 3 * len(edges)
    targets, cheapest = np.empty(room, np.uint32), np.empty(room)
    for i in range(len(edges)):
        previous, best = CUT - 1, np.inf
        for j in range(edges.shape[1]):
            new = edges[i, j] != previous
            count += new
            previous, best = edges[i, j], costs[i, j] if new else min(best, costs[i, j])
            targets[count - 1], cheapest[count - 1] = previous - CUT, best
        while count % 4:
            targets[count], cheapest[count] = 0, np.inf
            count += 1
        ends[i] = count // 4
    return ends, targets[:count].reshape(-1, 4), cheapest[:count].reshape(-1, 4)


@kernel
def _best(
    ends: Array, targets: Array, costs: Array, discount: float, later: Array, values: Array
) -> int:
    """Write the nodes' values at the start of `values`, and count them."""
    first = 0
    for i in range(len(ends)):
        a = b = c = d = np.inf
        for j in range(np.uint64(first), np.uint64(ends[i])):
            a = min(a, costs[j, 0] + discount * later[targets[j, 0]])
            b = min(b, costs[j, 1] + discount * later[targets[j, 1]])
            c = min(c, costs[j, 2] + discount * later[targets[j, 2]])
            d = min(d, costs[j, 3] + discount * later[targets[j, 3]])
        values[i], first = min(a, b, c, d), ends[i]
    return len(ends)
