"""The paper's tree with shared levels and a tolerance of zero: a graph of the distinct states.

Each state is expanded once, with samples of every action. Where the states are few, the sweep back
is then value iteration, and its policy answers wherever chance takes the episode.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from planners.core.budget import Deadline
from planners.core.controls import ControlSpace
from planners.core.path import Path
from planners.simulator.model import SimulatorModel
from tsa_gym.arrays import Array

# A graph may have this many edges for each unit of width: at the default, 2,048 states of up to
# eight actions. To find that there are more then costs a few levels of a tree.
_EDGES, _FEW_ACTIONS, _MOST_ACTIONS = 128, 8, 128
_FIRST_SAMPLES = 4  # of each action, while it is not known whether the states are few
_COVERING = 1 << 15  # steps that are then shared among all states and actions
_SAMPLES = 256  # where the policy goes: they show an event of 1% nine times in ten
_VARIED = 4  # times as many where outcomes differ: a chance is then known to within 0.016
_HASTE = 1 - 1e-10  # a discount that only breaks ties, in favour of being paid soon


class _TooManyError(Exception):
    """The graph has more nodes than it may, or the time is up."""


@dataclass(eq=False)
class _Edge:
    """The samples of one action in one state. A child of None is the episode's end."""

    children: Counter[int | None] = field(default_factory=Counter)
    count: int = 0
    cost: float = 0.0  # their sum
    first: tuple[int | None, float] | None = None
    varied: bool = False


class _Node(NamedTuple):
    row: Array
    n: int  # the earliest step at which it has been met
    edges: list[_Edge]


class Graph:
    """Its model takes one sample of a step. It gives up beyond `most` nodes."""

    def __init__(self, model: SimulatorModel, members: Array, most: int) -> None:
        self._model, self._members, self._most = model, members, most
        self._indices: dict[bytes, int] = {}
        self._nodes: list[_Node] = []
        self._stop = 0

    @classmethod
    def over(cls, model: SimulatorModel, space: ControlSpace, width: int) -> Self | None:
        """An empty one, which may fill as many levels of this width; None for too many actions."""
        members = space.members
        if members is None or len(members) > _MOST_ACTIONS:
            return None
        return cls(model, members, _EDGES * width // max(len(members), _FEW_ACTIONS))

    @property
    def n_nodes(self) -> int:
        """The number of distinct states."""
        return len(self._nodes)

    @property
    def is_random(self) -> bool:
        """Whether any action has had two different outcomes."""
        return any(edge.varied for node in self._nodes for edge in node.edges)

    def solve(self, row: Array, steps: range, receding: bool, deadline: Deadline) -> bool:
        """Cover what the row can reach, follow the policy, and sweep. False if it is too much.

        It is `receding` if the episode goes on after the `steps`.
        """
        self._deadline, self._stop, self._receding = deadline, steps.stop, receding
        try:
            root = self._index(row, steps.start)
            self._cover()
        except _TooManyError:
            return False
        while True:
            wanted = self._wanted(self._sweep(root, len(steps)))
            if not wanted or deadline.remaining < 0:
                return True
            try:
                for node, count in wanted:
                    self._sample(node, count)
                self._cover()
            except _TooManyError:
                if deadline.remaining > 0:
                    return False

    def knows(self, row: Array, n: int) -> bool:
        """Whether the policy answers for this row at step n."""
        index = self._indices.get(self._model.key(row, n))
        return index is not None and bool(self._nodes[index].edges) and n < self._stop

    def value(self, row: Array, n: int) -> float:
        """The expected cost to go."""
        return float(self._values[n - self._stop, self._indices[self._model.key(row, n)]])

    def control(self, row: Array, n: int) -> Array:
        """The best action; any, once the episode has ended."""
        if not self.knows(row, n):
            return self._members[0]
        return self._members[self._best[n - self._stop, self._indices[self._model.key(row, n)]]]

    def foretells(self, path: Path) -> bool:
        """Whether the nodes do as the path's rows did. If not, bookkeeping has come to matter."""
        model, root = self._model, path.states[0]
        whole = path.steps.stop == self._stop and not self.is_random
        if whole and not np.isclose(path.cost, self.value(root, path.start), 1e-9, 1e-12):
            return False
        for level, n in enumerate(path.steps):
            if self.knows(row := path.states[level], n):
                node = self._nodes[self._indices[model.key(row, n)]]
                (after,), (cost,) = model.outcomes(node.row, path.controls[level], n, range(1))
                ahead = model.key(path.states[level + 1], n)
                if cost != path.costs[level] or model.key(after, n) != ahead:
                    return False
        return True

    def _index(self, row: Array, n: int) -> int:
        index = self._indices.setdefault(self._model.key(row, n), len(self._nodes))
        if index == len(self._nodes):
            self._nodes.append(_Node(row.copy(), n, []))
            if index >= self._most:
                raise _TooManyError
        elif n < self._nodes[index].n:
            self._hasten(index, n)
        return index

    def _hasten(self, index: int, n: int) -> None:
        """A rare outcome has led to the node sooner, so more of what follows it is within reach."""
        queue = [(index, n)]
        for index, n in queue:
            if n < (node := self._nodes[index]).n:
                self._nodes[index] = node._replace(n=n)
                children = {child for edge in node.edges for child in edge.children}
                queue += [(child, n + 1) for child in children if child is not None]

    def _cover(self) -> None:
        for node in self._nodes:  # which grows meanwhile
            if not node.edges and (self._receding or node.n < self._stop):
                node.edges.extend(_Edge() for _ in self._members)
                self._sample(node, _FIRST_SAMPLES if self._model.draws else 1)

    def _sample(self, node: _Node, count: int) -> None:
        """Bring each action up to this many samples, and one whose outcomes differ to more."""
        for control, edge in zip(self._members, node.edges, strict=True):
            wanted = count * (_VARIED if edge.varied and count > _FIRST_SAMPLES else 1)
            if wanted <= edge.count:
                continue
            if self._deadline.remaining < 0:
                raise _TooManyError
            rows, costs = self._model.outcomes(node.row, control, node.n, range(edge.count, wanted))
            for after, cost in zip(rows, costs.tolist(), strict=True):
                child = None if after[-1] else self._index(after, node.n + 1)
                edge.first = edge.first or (child, cost)
                edge.varied |= edge.first != (child, cost)
                edge.children[child] += 1
                edge.count, edge.cost = edge.count + 1, edge.cost + cost

    def _wanted(self, visits: Array) -> list[tuple[_Node, int]]:
        """The nodes that have too few samples for how often the policy is there."""
        if not self._model.draws:
            return []
        least = _COVERING / (len(self._nodes) * len(self._members))
        counts = np.clip(np.maximum(_SAMPLES * visits, least), _FIRST_SAMPLES, _SAMPLES)
        # In powers of two, so that the policy's small changes ask for no more.
        counts = 2 ** np.round(np.log2(counts)).astype(int)
        return [
            (node, count)
            for node, count in zip(self._nodes, counts.tolist(), strict=True)
            if count > _FIRST_SAMPLES
            and any(edge.count < count * (_VARIED if edge.varied else 1) for edge in node.edges)
        ]

    def _sweep(self, root: int, depth: int) -> Array:
        """Set the actions' values, and give each node's expected visits under the best of them."""
        size, actions = len(self._nodes), len(self._members)
        costs, entries = np.zeros((size, actions)), [(0.0, 0, 0)]
        for i, node in enumerate(self._nodes):
            for a, edge in enumerate(node.edges):
                costs[i, a] = edge.cost / edge.count if edge.count else np.inf
                entries += [
                    (times / edge.count, i * actions + a, child)
                    for child, times in edge.children.items()
                    if child is not None
                ]
        chances, pairs, children = zip(*entries, strict=True)
        moves = sparse.csr_array((chances, (pairs, children)), (size * actions, size))
        costs[~np.isfinite(costs)] = np.finfo(float).max / (2 * depth)  # such a step has blown up
        self._best, self._values = np.empty((depth, size), int), np.empty((depth, size))
        nodes, values = np.arange(size), np.zeros((size, 2))  # true, and with haste
        for level in reversed(range(depth)):
            totals = costs[..., None] + (moves @ values).reshape(size, actions, 2) * [1, _HASTE]
            self._best[level] = totals[..., 1].argmin(axis=1)
            values = totals[nodes, self._best[level]]
            self._values[level] = values[:, 0]
        here, visits, back = (nodes == root) * 1.0, np.zeros(size), moves.T.tocsr()
        for best in self._best:
            visits += here
            here = back @ np.bincount(nodes * actions + best, here, size * actions)
        return visits
