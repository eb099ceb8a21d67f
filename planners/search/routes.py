"""Sweep values back over a tree's own edges, and follow them along each good route."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planners.core.controls import Branching, repeated
from planners.core.model import Model, advance_finite, nan_as_inf, violations
from planners.core.path import Path, follow
from planners.feedback.patches import Fitter, Patches, capped, directions_for
from planners.tree.bounded import MERGED_DIRECTIONS, BoundedTree
from planners.tree.chart import Chart, chart_of
from planners.tree.spread import spread
from tsa_gym.arrays import Array

_FORKS = (0.25, 0.5, 0.8)  # the shares of the horizon at which routes are told apart
_RIVALS = 2  # routes at each of those, besides the best
_CLOSE = 0.02  # of the cost: a route that is no more than this behind is as good as the best
_TRIES = 8  # times a node's controls, for a path that follows the values


class _Level(NamedTuple):
    chart: Chart
    surface: Patches
    places: Array  # of its nodes
    through: Array  # the cost of the best path through each


@dataclass(frozen=True, eq=False)
class Routes:
    """A tree's values. It is a guide for trees whose edges hold for as many steps."""

    tree: BoundedTree
    gauge: Array
    hold: int
    discount: float
    levels: dict[int, _Level]  # by the steps from the root

    @classmethod
    def swept(cls, tree: BoundedTree, gauge: Array, hold: int, discount: float) -> "Routes":
        """A node's value is the least, over its edges, of the edge's cost plus the child's value.

        A child that was merged takes its value from the nodes around it. The tree must have kept
        its edges in this gauge.
        """
        spent, levels, to_go = [np.zeros(1)], {}, np.zeros(len(tree.edges[-1].points))
        for edges in tree.edges:
            spent.append((spent[-1][:, None] + edges.costs).ravel()[edges.kept])
        for level in range(len(tree.edges) - 1, 0, -1):
            edges, before = tree.edges[level], tree.edges[level - 1]
            totals = _charged(edges.costs + to_go.reshape(edges.costs.shape), edges.violations)
            values, nodes = capped(nan_as_inf(totals).min(axis=1)), before.points[before.kept]
            most = min(directions_for(len(nodes)), MERGED_DIRECTIONS)
            weights = 1 / (np.arange(len(nodes)) / len(nodes) + 0.1) ** 2
            chart = chart_of(nodes, np.ones(gauge.shape[1]), most, weights)
            surface = Fitter(chart(nodes), chart.metric)(values)
            levels[level * hold] = _Level(
                chart, surface, chart.places(nodes), spent[level] + values
            )
            to_go = surface(chart(before.points))
        return cls(tree, gauge, hold, discount, levels)

    def __call__(self, level: int, states: Array) -> Array:
        """The values of states so many steps from the root."""
        chart, surface = self.levels[level][:2]
        return surface(chart(states @ self.gauge)) / max(self.discount**level, 1e-300)

    def paths(self, model: Model, root: Array, steps: range, branch: Branching) -> list[Path]:
        """True paths to good nodes that lie far apart, which then follow the values.

        The best leaves alone nearly always do as well, but on the catalyst blend end 0.4% higher.
        """
        openings = [opening for share in _FORKS for opening in self._openings(share)]
        if not openings:
            return []
        tries = repeated(branch, lambda nodes: _TRIES)
        held = np.zeros((len(openings), openings[0].shape[1]))

        def feedback(states: Array, n: int) -> Array:
            level = n - steps.start
            if level % self.hold == 0:
                free = np.array([level >= len(opening) for opening in openings])
                if free.any():
                    tried = tries(level, states[free], held[free])
                    held[free] = self._best(model, states[free], tried, steps, level)
                held[~free] = np.reshape(
                    [o[level] for o in openings if level < len(o)], (-1, held.shape[1])
                )
            return held.copy()

        return follow(model, root, steps, feedback, len(openings))

    def _openings(self, share: float) -> list[Array]:
        """The controls that lead to the best node of a level, and to its strongest rivals."""
        depth = min(max(round(share * len(self.tree.parents)), 1), len(self.levels))
        if not depth:
            return []
        level = self.levels[depth * self.hold]
        order, least = level.through.argsort(kind="stable"), level.through.min()
        behind = (level.through[order] - least) / (_CLOSE * abs(least) + 1e-300)
        nodes = order[spread(level.places[order], 1 + _RIVALS, 1 / (1 + behind**2))]
        return list(self.tree.openings(nodes[share != _FORKS[0] :], depth))

    def _best(self, model: Model, states: Array, tried: Array, steps: range, level: int) -> Array:
        """Of each state's controls, the one whose edge is best by the values."""
        controls, states = tried.reshape(-1, tried.shape[2]), states.repeat(tried.shape[1], axis=0)
        stop, (totals, broken) = min(level + self.hold, len(steps)), np.zeros((2, len(states)))
        for i, n in enumerate(steps[level:stop]):
            after, costs = advance_finite(model, states, controls, n)
            broken = broken + violations(model, states, controls, after, n)
            states, totals = after, totals + self.discount**i * costs
        to_go = model.final_cost(states) if stop == len(steps) else self(stop, states)
        totals = nan_as_inf(totals + self.discount ** (stop - level) * to_go)
        keys = np.reshape([totals, broken], (2, *tried.shape[:2]))
        return tried[np.arange(len(tried)), np.lexsort(keys)[:, 0]]


def _charged(totals: Array, violations: Array) -> Array:
    """A typical violation costs as much as the level's values differ."""
    broken, finite = violations[(violations > 0) & (violations < np.inf)], np.isfinite(totals)
    if not (broken.size and finite.any()):
        return totals
    price = np.ptp(np.quantile(totals[finite], [0.1, 0.9])) or 1.0
    return totals + price * ((violations > 0) + violations / np.median(broken))
