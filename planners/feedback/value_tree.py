"""A tree whose interpolated values are a policy."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.model import Model
from planners.feedback.chart import Chart
from planners.feedback.choose import choose
from planners.feedback.hazard import depths, hazard
from planners.feedback.nearest import Nearest
from planners.feedback.surface import Surface
from tsa_gym.arrays import Array

_BLOCK = 1 << 16  # entries of children that are stepped at once, so that they stay in the cache


class Level(NamedTuple):
    """One step's nodes. A value is what is expected from arriving there, before the noise."""

    chart: Chart
    nodes: Array  # (w, r), in the chart
    values: Array  # (w,)
    surface: Surface | Nearest  # interpolates `values`
    widths: Array  # (c,): see `limit_widths`


@dataclass(frozen=True, eq=False)
class ValueTree:
    """At step n and state y, the policy takes the u that minimises

        step_cost(y, u) + discount·(surface(y′) + price·hazard(y′)),   y′ = step(y, u).

    States are the model's. `basis` leads to them from the problem's.
    """

    model: Model
    space: ControlSpace
    basis: Array | None
    start: int
    levels: list[Level]  # H + 1 of them
    centres: Array  # (H, m): where each step's search for a control begins
    span: Array  # (m,): how widely it looks
    price: float  # of a step that breaks a constraint
    leeway: float = np.inf  # in spans: how far from its centre a control may be

    @property
    def steps(self) -> range:
        """The steps that it has a policy for."""
        return range(self.start, self.start + len(self.centres))

    @cached_property
    def n_nodes(self) -> int:
        """The number of nodes on all levels."""
        return sum(len(level.nodes) for level in self.levels)

    @cached_property
    def nbytes(self) -> int:
        """Roughly the memory that the tree holds."""
        return sum(2 * level.nodes.nbytes + level.chart.axes.nbytes for level in self.levels)

    def reduced(self, states: Array) -> Array:
        """The problem's states in the model's coordinates."""
        return states if self.basis is None else states @ self.basis.T

    def covers(self, state: Array, n: int) -> bool:
        """Whether the state lies among the nodes of step n."""
        if not 0 <= n - self.start < len(self.centres):
            return False
        level = self.levels[n - self.start]
        return level.chart.covers(state, level.nodes)

    def controls(self, states: Array, n: int) -> Array:
        """The policy."""
        return self.best(states, n)[0]

    def best(self, states: Array, n: int) -> tuple[Array, Array]:
        """Each state's best control, and its value: infinite if no control tried is allowed."""

        def objective(controls: Array) -> Array:
            rows = max(_BLOCK // (controls.shape[1] * states.shape[1]), 1)
            if len(states) <= rows:
                return self._outcomes(states, controls, n)
            parts = [slice(first, first + rows) for first in range(0, len(states), rows)]
            return np.vstack([self._outcomes(states[part], controls[part], n) for part in parts])

        space, centre = self.space, self.centres[n - self.start]
        if self.leeway < np.inf and space.members is None:
            space = ControlSpace(
                *space.nearest(centre + self.leeway * np.outer([-1, 1], self.span))
            )
        return choose(objective, len(states), space, centre, self.span)

    def _outcomes(self, states: Array, controls: Array, n: int) -> Array:
        """(k, M): what each of a state's M controls is expected to cost from here on."""
        model, level = self.model, self.levels[n + 1 - self.start]
        states, tried = (
            states.repeat(controls.shape[1], axis=0),
            controls.reshape(-1, len(self.span)),
        )
        after, costs = model.advance(states, tried, n)
        to_go = level.surface(level.chart(after))
        if len(level.widths):
            # A branch that has blown up is lost anyway, and no function may be given NaN.
            after = np.where(np.isfinite(to_go)[:, None], after, states)
            to_go += self.price * hazard(depths(model, after, n + 1, level.widths))
        totals = costs + model.step_discount * to_go
        if model.is_constrained:
            totals[~(model.control_constraint_values(states, tried, n) <= 0).all(axis=1)] = np.inf
        totals[~np.isfinite(totals)] = np.inf
        return totals.reshape(controls.shape[:2])
