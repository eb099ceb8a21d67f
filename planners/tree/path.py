"""Follow a swept tree's values forwards to its best path, and find what that really costs."""

from typing import NamedTuple

import numpy as np

from planners.core.errors import InfeasibleError
from planners.core.model import Model, nan_as_inf, violations
from planners.tree.grow import Graph, endings
from planners.tree.merge import CUT
from tsa_gym.arrays import Array

_REPLAYED = 256  # true paths followed at once


class _Step(NamedTuple):
    """Paths after one more step: which each extends, by which control, to where, at what value."""

    parents: Array
    picks: Array
    states: Array
    values: Array


def optimal_path(model: Model, graph: Graph, values: list[Array]) -> tuple[Array, Array, Array]:
    """The controls, the states and the values along the path that attains V_0.

    Merging moves a state by up to the tolerance, so a chain of nodes may keep a constraint, or
    reach a goal, where its controls do not. With either, the true states are followed along the
    edges instead, and the best path among them is returned.
    """
    if not np.isfinite(values[0][0]):
        raise _why_no_path(model, graph)
    follow = _true_paths if model.is_constrained or graph.exits else _chain
    row, path = 0, []
    for parents, picks, states, along in reversed(follow(model, graph, values)):
        path.append((graph.controls[picks[row]], states[row], along[row]))
        row = parents[row]
    controls, states, along = (np.array(column) for column in zip(*path[::-1], strict=True))
    return controls, np.vstack([graph.nodes[0], states]), np.append(values[0][0], along)


def charges(model: Model, state: Array, start: int, controls: Array) -> Array:
    """Each step's discounted cost, and then the terminal one, when `controls` are applied."""
    states, costs = state[None], []
    for n, control in enumerate(controls[:, None], start):
        states, cost = model.advance(states, control, n)
        costs.append(cost[0])
    costs.append(model.final_cost(states)[0])
    return nan_as_inf(np.array(costs) * model.step_discount ** np.arange(len(costs)))


def _chain(model: Model, graph: Graph, values: list[Array]) -> list[_Step]:
    history, birth, row, first = [], 0, 0, np.zeros(1, int)
    for level in range(len(graph.edges)):
        edges, node = graph.edges[birth][row], graph.nodes[birth][row][None]
        to_go = _at(values[level + 1], edges)
        costs = model.pair_costs(node, graph.controls, graph.start + level)[0]
        pick = nan_as_inf(costs + model.step_discount * to_go).argmin()
        birth, row = graph.locate(level + 1, edges[pick])
        history.append(_Step(first, np.array([pick]), graph.nodes[birth][[row]], to_go[[pick]]))
    return history


def _true_paths(model: Model, graph: Graph, values: list[Array]) -> list[_Step]:
    """A beam, ranked by what a path has spent and by the value of the node that stands for it."""
    states, nodes, spent = graph.nodes[0], np.zeros(1, int), np.zeros(1)
    history: list[_Step] = []
    ended, least = [], np.inf  # the best path that `until` has ended, and its cost
    for level in range(len(graph.edges)):
        n, per_node, later = graph.start + level, len(graph.controls), values[level + 1]
        discount = model.step_discount ** (level + 1)
        places = [graph.locate(level, node) for node in nodes]
        edges = np.concatenate([graph.edges[birth][row] for birth, row in places])
        costs = model.pair_costs(states, graph.controls, n)
        totals = (spent[:, None] + model.step_discount**level * costs).ravel()
        ranks = nan_as_inf(totals + discount * _at(later, edges))
        hopeful = np.argsort(ranks, kind="stable")[: np.isfinite(ranks).sum()][: 16 * _REPLAYED]
        # Those that are cut may have been cut for ending.
        cut = np.flatnonzero(edges == CUT)[: 16 * _REPLAYED] if graph.exits else hopeful[:0]
        chosen = np.append(hopeful, cut)
        before, inputs = states[chosen // per_node], graph.controls[chosen % per_node]
        states = model.next_states(before, inputs, n)
        sound = np.isfinite(states).all(axis=1) & (
            violations(model, before, inputs, states, n) == 0
        )
        chosen, states = chosen[sound], states[sound]
        if graph.exits and len(chosen):
            goes_on, last = endings(model, states, n + 1)
            wholes = nan_as_inf(totals[chosen] + discount * last)
            if wholes.min() < least:
                best, least = [wholes.argmin()], wholes.min()
                parents, picks = np.divmod(chosen[best], per_node)
                ended = [*history, _Step(parents, picks, states[best], last[best])]
            chosen, states = _rejoined(graph, level + 1, edges, chosen[goes_on], states[goes_on])
            ranks = nan_as_inf(totals[chosen] + discount * _at(later, edges[chosen]))
            order = np.argsort(ranks, kind="stable")[: np.isfinite(ranks).sum()]
            chosen, states = chosen[order], states[order]
        chosen, states = chosen[:_REPLAYED], states[:_REPLAYED]
        if not chosen.size:
            if ended:
                return ended
            raise InfeasibleError(n + 1, "Merged nodes hid the boundary: lower tolerance.")
        nodes, spent = edges[chosen], totals[chosen]
        history.append(_Step(*np.divmod(chosen, per_node), states, later[nodes]))
    return ended if least <= spent[0] + discount * model.final_cost(states[:1])[0] else history


def _rejoined(
    graph: Graph, level: int, edges: Array, chosen: Array, states: Array
) -> tuple[Array, Array]:
    """The best path that just missed an ending goes on from the nearest node; the others stop."""
    missed = np.flatnonzero(edges[chosen] == CUT)
    if missed.size and len(nodes := graph.states(level)):
        edges[chosen[missed[0]]] = ((nodes - states[missed[0]]) ** 2).sum(axis=1).argmin()
    kept = edges[chosen] != CUT
    return chosen[kept], states[kept]


def _at(values: Array, edges: Array) -> Array:
    return np.where(edges == CUT, np.inf, values[edges] if len(values) else np.inf)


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
