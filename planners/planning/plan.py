"""A plan: a path, the region around it that it answers for, and the feedback there."""

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.frame import Frame
from planners.core.model import Model
from planners.core.path import Path, follow, replayed
from planners.feedback.minimise import quadratic_minimisers, search_grid, search_smooth
from planners.feedback.narrow import NarrowTree
from planners.feedback.value_tree import ValueTree
from planners.polish.quadratic import Quadratic, Terms, steering
from tsa_gym.arrays import Array

ON_PATH = 2e-6  # of the state's size: what float32 observations and actions can add up to
# Of an input's span. A larger change would alter which bounds bind later, unseen by the tree.
MOST_CHANGE = 0.5


@dataclass(frozen=True, eq=False)
class Plan:
    """Methods take the problem's full state; `basis` leads from that to the model's.

    A state is covered if its deviation δ is within `radius`, and what the frame leaves out of it is
    within `slack`, both in units of the state's size. The feedback must also stay within
    `MOST_CHANGE`. With no tree, the plan just follows its path.
    """

    model: Model
    space: ControlSpace
    basis: Array | None
    path: Path
    frame: Frame
    terms: Terms | None
    tree: NarrowTree | None
    radius: float
    slack: float
    expires: int  # the first step that it no longer answers for
    # Whether its narrow tree is left until a state strays from the path.
    deferred: bool = field(default=False, kw_only=True)
    # Whether its episode has shown that no POD basis is accurate.
    irreducible: bool = field(default=False, kw_only=True)

    @cached_property
    def quadratic(self) -> Quadratic | None:
        """The value near the path, where the path is a smooth minimum."""
        return None if self.terms is None else Quadratic(self.path, self.frame, self.terms)

    @cached_property
    def nbytes(self) -> int:
        """Roughly the memory that the plan holds."""
        arrays = [
            self.path.states,
            self.frame.directions,
            self.frame.coordinates,
            *(self.terms or ()),
        ]
        arrays += [] if self.tree is None else [self.tree.nodes]
        return sum(array.nbytes for array in arrays)

    def reduced(self, states: Array) -> Array:
        """Full states in the model's coordinates."""
        return states if self.basis is None else states @ self.basis.T

    def lifted(self, states: Array) -> Array:
        """The model's states as full ones."""
        return states if self.basis is None else states @ self.basis

    def locate(self, state: Array, n: int) -> tuple[Array, Array]:
        """The state's deviation δ from the path at step n, and the rest of the difference."""
        planned = self.path.states[n - self.path.start]
        deviation = (self.reduced(state) - planned) @ self.frame.coordinates
        explained = planned + deviation @ self.frame.directions
        return deviation, state - self.lifted(explained)

    def miss(self, state: Array, n: int) -> float:
        """How far the state is from the path, in all that matters, as a share of its size."""
        deviation, rest = self.locate(state, n)
        unexplained = np.linalg.norm(rest) / self._size if self.slack < np.inf else 0.0
        return float(np.hypot(np.linalg.norm(deviation), unexplained))

    def distance(self, state: Array, n: int) -> float:
        """At most 1 if the plan covers this state. An episode's start has to be its own."""
        if not self.path.start <= n < self.expires:
            return np.inf
        deviation, rest = self.locate(state, n)
        radius, slack = self.radius, self.slack
        if n == 0:
            radius = min(radius, self.rounding)
            slack = slack if slack == np.inf else min(slack, self.rounding)
        inside = np.linalg.norm(deviation) / radius
        distance = max(inside, np.linalg.norm(rest) / self._size / slack if slack < np.inf else 0)
        if distance <= 1 and self.tree is not None and self.quadratic is not None:
            level = n - self.path.start
            control = quadratic_minimisers(self.quadratic, self.space, level, deviation[None])[0]
            change = np.abs((control - self.path.controls[level]) / self.frame.span).max()
            distance = max(distance, change / MOST_CHANGE)
        return float(distance) if distance < np.inf else np.inf

    def control(self, state: Array, n: int, feedback: str) -> Array:
        """The control for a covered state."""
        level, quadratic, tree = n - self.path.start, self.quadratic, self.tree
        if quadratic is None:
            return self.path.controls[level]
        reduced = self.reduced(state)[None]
        deviation = quadratic.deviations(level, reduced)
        if tree is None or np.linalg.norm(deviation) <= self.rounding:
            return self.space.nearest(quadratic.steer(level, reduced)[0])
        start = quadratic_minimisers(quadratic, self.space, level, deviation)[0]
        if feedback == "rbf" and self.is_quadratic:
            return start
        to_go = tree.smooth if feedback == "rbf" else tree.nearest

        def objective(controls: Array) -> Array:
            after, costs = self.model.advance(
                np.repeat(reduced, len(controls), axis=0), controls, n
            )
            return costs + self.path.discount * to_go(quadratic, level + 1, after)

        if feedback == "nearest":
            return search_grid(objective, start, self.frame.span, self.space)
        hessian = quadratic.terms.control_hessian[level]
        return search_smooth(objective, start, hessian, self.frame.span, self.space)

    def value(self, state: Array, n: int, feedback: str) -> float:
        """The model's cost from a covered state on, discounted to step n."""
        level, reduced = n - self.path.start, self.reduced(state)[None]
        value = self.path.costs_to_go()[level]
        if self.quadratic is None or self.tree is None:
            return float(value)
        to_go = self.tree.smooth if feedback == "rbf" else self.tree.nearest
        return float(value + to_go(self.quadratic, level, reduced)[0])

    def gains(self, states: Array, n: int) -> Array:
        """The plan's linear feedback, however far the states are. Past its end it has none."""
        if self.quadratic is None or n not in self.path.steps:
            return replayed(self.path)(states, n)
        return steering(self.path, self.quadratic, self.space)(self.reduced(states), n)

    def carry_out(self, model: Model, state: Array, steps: range) -> Path:
        """What its `gains` do on the full model."""
        return follow(model, state, steps, self.gains)[0]

    @property
    def is_quadratic(self) -> bool:
        """Whether a step's cost plus the value of where it leads is a quadratic in the control."""
        linear = self.model.matrices is not None
        return linear and self.tree is not None and self.tree.quadratic_alone

    @cached_property
    def rounding(self) -> float:
        """The deviation within which a state counts as on the path."""
        return ON_PATH * self.frame.coarseness(self.path.states)

    @cached_property
    def _size(self) -> float:
        return self.frame.size


@dataclass(frozen=True, eq=False)
class TreePlan(Plan):
    """A plan with no polish. The policy of `values` takes its path, and is its feedback."""

    values: ValueTree

    @classmethod
    def around(cls, plan: Plan, values: ValueTree) -> "TreePlan":
        """The plan, with this tree."""
        return cls(**{each.name: getattr(plan, each.name) for each in fields(Plan)}, values=values)

    @cached_property
    def nbytes(self) -> int:
        return super().nbytes + self.values.nbytes

    def distance(self, state: Array, n: int) -> float:
        distance = super().distance(state, n)
        if distance <= 1 or not self.path.start < n < self.expires:
            return distance
        inside = self.values.covers(self.reduced(state), n)
        if inside and self.basis is not None and self.slack < np.inf:
            inside = bool(np.linalg.norm(self.locate(state, n)[1]) <= self.slack * self._size)
        return 1.0 if inside and not self.model.is_constrained else np.inf

    def control(self, state: Array, n: int, feedback: str) -> Array:
        # Rounding must not break a tie anew.
        near = self.radius if self.space.members is None else 0.0
        if np.linalg.norm(self.locate(state, n)[0]) <= max(self.rounding, near):
            return self.path.controls[n - self.path.start]
        return self.values.controls(self.reduced(state)[None], n)[0]

    def value(self, state: Array, n: int, feedback: str) -> float:
        both = np.array([self.reduced(state), self.path.states[n - self.path.start]])
        return super().value(state, n, feedback) + float(self.values.best(both, n)[1] @ [1, -1])
