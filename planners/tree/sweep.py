"""Dynamic programming over a grown tree: values backwards, the optimal path forwards."""

from collections.abc import Iterator

import numpy as np

from planners.core.compiled import kernel
from planners.core.errors import InfeasibleError
from planners.core.linear import LinearModel
from planners.core.model import Model, nan_as_inf, violations
from planners.tree.grow import Graph, pair_blocks
from planners.tree.merge import CUT
from tsa_gym.arrays import Array

_EDGES = 1 << 20  # costed at once
_LEVELS_AT_ONCE = 4
_REPLAYED = 256  # true paths followed at once under a constraint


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
        done = 1 + sizes[birth] - born[birth]
        for block in kept[birth] if graph.shared else _blocks(model, graph, birth):
            done += _best(*block, model.step_discount, values[level + 1], values[level][done:])
    return [level[1:] for level in values]


def optimal_path(model: Model, graph: Graph, values: list[Array]) -> tuple[Array, Array, Array]:
    """The controls, the states and the values along the path that attains V_0.

    Merging moves a state by up to the tolerance, so a feasible chain of nodes may stand for an
    infeasible trajectory. Under a constraint the true states are followed along the edges instead,
    and the best chain whose true states are all feasible is returned.
    """
    if not np.isfinite(values[0][0]):
        raise _why_no_path(model, graph)
    constrained = model.is_constrained
    states, nodes, spent = graph.nodes[0], np.zeros(1, int), np.zeros(1)
    history = []
    for level in range(len(graph.edges)):
        n, per_node = graph.start + level, len(graph.controls)
        places = [graph.locate(level, node) for node in nodes]
        edges = np.concatenate([graph.edges[birth][row] for birth, row in places])
        costs = _edge_costs(model, states, graph.controls, n)
        totals = (spent[:, None] + model.step_discount**level * costs).ravel()
        to_go = model.step_discount ** (level + 1) * np.append(values[level + 1], np.inf)[edges]
        ranks = nan_as_inf(totals + to_go)
        chosen = np.argsort(ranks, kind="stable")[: np.isfinite(ranks).sum()]
        if constrained:
            chosen = chosen[: 16 * _REPLAYED]
            before, inputs = states[chosen // per_node], graph.controls[chosen % per_node]
            states = model.next_states(before, inputs, n)
            feasible = np.flatnonzero(violations(model, before, inputs, states, n) == 0)[:_REPLAYED]
            if not feasible.size:
                raise InfeasibleError(n + 1, "Merged nodes hid the boundary: lower tolerance.")
            chosen, states = chosen[feasible], states[feasible]
        else:
            chosen = chosen[:1]
            birth, row = graph.locate(level + 1, edges[chosen[0]])
            states = graph.nodes[birth][row][None]
        nodes, spent = edges[chosen], totals[chosen]
        history.append((*np.divmod(chosen, per_node), states, values[level + 1][nodes]))
    row, path = 0, []
    for parents, picks, level_states, level_values in reversed(history):
        path.append((graph.controls[picks[row]], level_states[row], level_values[row]))
        row = parents[row]
    controls, states, along = (np.array(column) for column in zip(*path[::-1], strict=True))
    return controls, np.vstack([graph.nodes[0], states]), np.append(values[0][0], along)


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
        costs = _edge_costs(model, states, graph.controls, graph.start + birth)
        yield [part.copy() for part in _distinct(graph.edges[birth][first : first + rows], costs)]


def _edge_costs(model: Model, states: Array, controls: Array, n: int) -> Array:
    if isinstance(model, LinearModel):
        return model.pair_costs(states, controls, n)
    costs = [model.step_cost(y, u, n) for _, y, u in pair_blocks(states, controls)]
    return nan_as_inf(np.concatenate(costs)).reshape(len(states), len(controls))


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


def _why_no_path(model: Model, graph: Graph) -> ValueError:
    """The error for a tree in which no path has a finite cost."""
    reached = np.zeros(1, int)
    for level in range(len(graph.edges)):
        edges = np.vstack(graph.edges[: level + 1]) if graph.shared else graph.edges[level]
        reached = np.setdiff1d(edges[reached], [CUT])
        if not reached.size:
            n = graph.start + level
            if model.is_constrained:
                return InfeasibleError(n + 1, "Relax it, widen the bounds or use more controls.")
            return ValueError(
                f"step returned NaN or infinity on every branch at step {n}. "
                "Check the function, and that dt is small enough for the scheme."
            )
    return ValueError(
        "running_cost or terminal_cost returned NaN or infinity on every path. Check them."
    )
