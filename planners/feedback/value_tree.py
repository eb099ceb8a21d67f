"""A tree whose interpolated values are a policy."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.model import Model, advance_finite
from planners.feedback.choose import Tries, choose, improve, tries
from planners.feedback.hazard import depths, hazard, limits
from planners.feedback.level import Level
from planners.feedback.noise import Noise, quadrature
from planners.tree.felt import Felt
from tsa_gym.arrays import Array

_BLOCK = 1 << 16  # entries of children that are stepped at once, so that they stay in the cache
_SAMPLES = 12  # for each control, of noise that depends on it
_UNEXPLORED = 0.1  # of a typical change in the state, entry for entry


class Steering(NamedTuple):
    """Where the search for a control looks."""

    centres: Array  # (H, m)
    span: Array  # (m,): it looks within two of these
    finest: Array  # (m,): the change that moves a state by a small part of the nodes' spread
    confined: bool = False  # whether it must stay within the two spans


@dataclass(frozen=True, eq=False)
class ValueTree:
    """At step n and state y, the policy takes the u that minimises

        step_cost(y, u) + discount·(W(y′) + price·hazard(y′)),   y′ = step(y, u),

    where W is the next level's expected value. States are the model's, and `basis` leads to them
    from the problem's.
    """

    model: Model
    space: ControlSpace
    basis: Array | None
    noise: Noise
    felt: Felt
    start: int
    levels: list[Level]  # H + 1 of them
    steering: Steering
    price: float  # of a step that breaks a constraint

    @cached_property
    def steps(self) -> range:
        """The steps that it has a policy for."""
        return range(self.start, self.start + len(self.levels) - 1)

    @cached_property
    def n_nodes(self) -> int:
        """The number of nodes on all levels."""
        return sum(len(level.nodes) for level in self.levels)

    @cached_property
    def nbytes(self) -> int:
        """Roughly the memory that the tree holds."""
        return sum(
            2 * (level.nodes.nbytes + level.surface.table.nbytes + level.arrival.offsets.nbytes)
            for level in self.levels
        )

    def reduced(self, states: Array) -> Array:
        """The problem's states in the model's coordinates."""
        return states if self.basis is None else states @ self.basis.T

    def covers(self, state: Array, n: int) -> bool:
        """Whether the state lies among the nodes of step n."""
        if n not in self.steps:
            return False
        level = self.levels[n - self.start]
        change, (gap, slack) = state - level.chart.centre, level.limits
        point, felt = change @ level.chart.axes, change @ self.felt.gauge
        along = point * level.chart.lengths
        if not felt @ felt - along @ along <= slack**2:  # NaN fails this too
            return False
        near = ((level.nodes - point) ** 2 @ level.surface.metric**2).min() <= gap**2
        return bool(near and self.felt.unexplored(change) <= _UNEXPLORED * len(change) ** 0.5)

    def controls(self, states: Array, n: int) -> Array:
        """The policy, with the effort that the sweep spent on it."""
        return self.best(states, n)[0]

    def on_full_states(self, states: Array, n: int) -> Array:
        """`controls`, for the problem's states."""
        return self.controls(self.reduced(states), n)

    def best(self, states: Array, n: int) -> tuple[Array, Array]:
        """Each state's best control, and its value: infinite if no control tried is allowed."""
        space, (centres, span, _, confined) = self.space, self.steering
        if confined and space.members is None:
            space = ControlSpace(*space.nearest(centres[n - self.start] + np.outer([-2, 2], span)))
        return choose(partial(self.outcomes, states, n), len(states), space, self.tries(n))

    def answer(self, states: Array, n: int) -> tuple[Array, Array]:
        """`best` for a real action, which is worth more tries.

        Its last round takes the expectation over the noise itself, and not its interpolant.
        """
        plan, exact = self.tries(n, fine=True), partial(self.outcomes, states, n, exact=True)
        if not len(plan.spacings):
            return choose(exact, len(states), self.space, plan)
        controls = choose(partial(self.outcomes, states, n), len(states), self.space, plan)[0]
        spacing = np.maximum(plan.spacings[-1], self._finest)
        if len(plan.first) == 1:  # with no grid to start from, the search may end further off
            controls = improve(exact, self.space, controls, 2 * spacing)[0]
        return improve(exact, self.space, controls, spacing)

    def tries(self, n: int, fine: bool = False) -> Tries:
        """Which controls are tried at step n."""
        if (n, fine) not in self._tries:
            centres, span, finest, _ = self.steering
            self._tries[n, fine] = tries(self.space, centres[n - self.start], span, finest, fine)
        return self._tries[n, fine]

    def outcomes(self, states: Array, n: int, controls: Array, exact: bool = False) -> Array:
        """(k, M): what each of a state's M controls is expected to cost from here on."""
        rows = max(_BLOCK // (controls.shape[1] * states.shape[1]), 1)
        if len(states) > rows:
            parts = [slice(first, first + rows) for first in range(0, len(states), rows)]
            return np.vstack([self.outcomes(states[p], n, controls[p], exact) for p in parts])
        model, tried = self.model, controls.reshape(-1, controls.shape[2])
        states = states.repeat(controls.shape[1], axis=0)
        after, costs = advance_finite(model, states, tried, n)
        if self.noise.additive:
            to_go = self._aimed(after, n + 1, exact)
        else:
            to_go = self._scattered(states, tried, after, n + 1)
        totals = costs + model.step_discount * to_go
        if model.is_constrained:
            totals[~(model.control_constraint_values(states, tried, n) <= 0).all(axis=1)] = np.inf
        totals[~np.isfinite(totals)] = np.inf
        return totals.reshape(controls.shape[:2])

    def _aimed(self, aims: Array, n: int, exact: bool) -> Array:
        level = self.levels[n - self.start]
        if exact:
            to_go = level.arrival.expected(self.model, level.chart, aims, n)
        else:
            to_go = level.surface(level.chart(aims))
        if len(level.widths):
            to_go += self.price * hazard(depths(self.model, aims, n, level.widths))
        return to_go

    def _scattered(self, states: Array, controls: Array, aims: Array, n: int) -> Array:
        """Each control has noise of its own, so no expectation can be taken beforehand."""
        model, level, (draws, weights) = self.model, self.levels[n - self.start], self._samples
        rows = [each.repeat(len(draws), axis=0) for each in (states, controls)]
        kicks = self.noise.kicks(rows[0], rows[1], n - 1, np.tile(draws, (len(states), 1)))
        lost = ~np.isfinite(kicks.sum(axis=1))
        reached = aims.repeat(len(draws), axis=0) + np.where(lost[:, None], 0.0, kicks)
        values = np.where(lost, np.inf, level.arrival.value(model, level.chart, reached, n))
        to_go = values.reshape(len(states), -1) @ weights
        if len(level.widths):
            margins = limits(model, reached, n).reshape(len(states), len(draws), -1)
            mean = weights @ margins
            spread = np.sqrt(weights @ (margins - mean[:, None]) ** 2) + 0.01 * level.widths
            to_go += self.price * hazard((mean / spread).max(axis=1))
        return to_go

    @cached_property
    def _samples(self) -> tuple[Array, Array]:
        """Spent on the draws that are felt at some steps, states and controls."""
        rng, felt, shapes = np.random.default_rng(0), self.felt, []
        for n in np.linspace(self.start, self.steps[-1], 8).astype(int).tolist():
            change = rng.standard_normal(len(felt.explored)) @ felt.explored * felt.units
            state, control = self._root + change, self.space.nearest(rng.uniform(*self.space.box))
            shapes.append(self.noise.shapes(state, control, n) @ felt.gauge)
        return quadrature(np.nan_to_num(np.hstack(shapes), posinf=0.0, neginf=0.0), _SAMPLES)

    @property
    def _root(self) -> Array:
        return self.levels[-1].chart.centre  # the one level that a sweep always has

    @cached_property
    def _finest(self) -> Array:
        return np.minimum(self.steering.finest, self.steering.span / 8)

    @cached_property
    def _tries(self) -> dict[tuple[int, bool], Tries]:
        return {}
