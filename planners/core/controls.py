"""The admissible controls, and which of them a node of a bounded tree tries."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from planners.core.path import Feedback
from tsa_gym.arrays import Array

# (level, states (k, d), the controls that led to them (k, m)) -> those to try, (k, children, m)
Branching = Callable[[int, Array, Array], Array]

_WHOLE_SET = 32  # a finite set up to this size is tried whole at every node


@dataclass(frozen=True, eq=False)
class ControlSpace:
    """A box, whose sides may be infinite, or a finite set inside it."""

    low: Array
    high: Array
    members: Array | None = None
    relaxable: bool = True  # whether the model may be evaluated between the members
    working: tuple[Array, Array] | None = None  # a finite box to explore, if this one is not

    def nearest(self, controls: Array) -> Array:
        """The admissible controls nearest to these, in any batch shape."""
        controls = np.minimum(np.maximum(controls, self.low), self.high)
        if self.members is None:
            return controls
        return self.members[self._lookup.query(controls / self.half_range)[1]]

    def inward(self, control: Array, sizes: Array) -> Array:
        """(m, m): a move of each input by its size, away from its nearer bound."""
        return np.diag(np.where(self.high - control < control - self.low, -sizes, sizes))

    def room(self, controls: Array, span: Array) -> tuple[Array, Array]:
        """The least and the most change, in spans, that the bounds allow from these controls."""
        return (self.low - controls) / span, (self.high - controls) / span

    @property
    def relaxed(self) -> "ControlSpace":
        """The box alone."""
        return ControlSpace(self.low, self.high, working=self.working)

    @property
    def most_children(self) -> int:
        """The most controls that a node tries."""
        return 9 if self.members is None else min(len(self.members), _WHOLE_SET)

    @property
    def box(self) -> tuple[Array, Array]:
        """Finite bounds: the true ones wherever they are finite."""
        return self.working or (self.low, self.high)

    @cached_property
    def half_range(self) -> Array:
        """Half of each input's range; 1 for a fixed input, so that it can be divided by."""
        low, high = self.box
        return np.where(high > low, (high - low) / 2, 1.0)

    @cached_property
    def movable(self) -> Array:
        """Which inputs the model may be differentiated by."""
        return (self.high > self.low) & self.relaxable

    @cached_property
    def rest(self) -> Array:
        """The admissible control nearest to zero."""
        return self.nearest(np.zeros_like(self.low))

    @cached_property
    def _lookup(self) -> Any:
        from scipy.spatial import KDTree  # slow to import, and only finite sets need it

        return KDTree(self.members / self.half_range)

    def everywhere(self, span: Array, finest: Array | None = None) -> Branching:
        """Branch over the whole space. Useful controls are from `finest` to `span` away from rest.

        Each node has its own three values for each input: rest, and one to either side. Half of
        those are as large as is useful, and half are spread evenly over the decades below. So the
        tree has controls of the right size however loose the bounds are.
        """
        inputs, rng = len(self.low), np.random.default_rng(0)
        if self.members is not None and len(self.members) <= _WHOLE_SET:
            return fixed(self.members)
        sides = np.clip(np.array(self.box) - self.rest, -span, span)
        sides = np.where(sides == 0, sides[::-1], sides)  # at a bound, both go the other way
        least = np.minimum(0.5, (span if finest is None else finest) / (abs(sides).max(0) + 1e-300))
        grid = np.indices((3,) * min(inputs, 2)).reshape(min(inputs, 2), -1).T

        def values(count: int) -> Array:
            shares = least ** np.maximum(rng.uniform(-1, 1, (count, 2, inputs)), 0)
            if inputs == 1:  # it is offered the largest anyway
                shares = np.where(shares < 1, shares, rng.random(shares.shape))
            return self.rest + np.concatenate([0 * shares[:, :1], sides * shares], axis=1)

        def branch(level: int, states: Array, last: Array) -> Array:
            own = values(len(states))
            if inputs == 1:
                ends = np.broadcast_to(self.rest + sides, (len(states), 2, 1))
                return self.nearest(np.concatenate([own, ends], axis=1))
            if inputs == 2:
                return self.nearest(own[:, grid, [0, 1]])
            # A grid has 3^m points. Instead: hold, rest, redraw all inputs, or redraw about one.
            shape = (len(states), 8, inputs)
            drawn = np.take_along_axis(own, rng.integers(3, size=shape), axis=1)
            redraw = rng.random(shape) < np.array([0, 1, 1, 1, *[1.5 / inputs] * 4])[:, None]
            drawn[:, 1] = self.rest
            return self.nearest(np.where(redraw, drawn, last[:, None]))

        return branch

    def around(self, centre: Feedback, start: int, reach: Array) -> Branching:
        """From step `start`, branch into the feedback's control, and that + reach·{−1, 1}."""
        inputs = len(self.low)
        if self.members is not None and len(self.members) <= _WHOLE_SET:
            return fixed(self.members)
        rng = np.random.default_rng(0)
        axes = np.vstack([np.zeros(inputs), -np.eye(inputs), np.eye(inputs)])

        def branch(level: int, states: Array, last: Array) -> Array:
            moves: Array = axes
            if self.members is not None:  # randomised rounding
                moves = rng.uniform(-1, 1, (len(states), _WHOLE_SET, inputs))
                moves *= np.linspace(0, 1, _WHOLE_SET)[:, None] ** 0.5
            elif inputs > 2:
                moves = rng.integers(-1, 2, (len(states), 5, inputs))
                moves[:, 0] = 0
            return self.nearest(centre(states, start + level)[:, None] + reach * moves)

        return branch

    @cached_property
    def spacing(self) -> Array:
        """The largest gap between each input's neighbouring values in the finite set."""
        assert self.members is not None
        return np.diff(np.sort(self.members, axis=0), axis=0).max(axis=0, initial=0.0)


def repeated(branch: Branching, times: Callable[[int], int]) -> Branching:
    """Each node branches as many times over as `times` says for the number of nodes."""

    def again(level: int, states: Array, last: Array) -> Array:
        count = max(times(len(states)), 1)
        tried = branch(level, states.repeat(count, axis=0), last.repeat(count, axis=0))
        return tried.reshape(len(states), -1, tried.shape[2])

    return again


def fixed(controls: Array) -> Branching:
    """Every node tries the same (M, m) controls."""
    return lambda level, states, last: np.broadcast_to(controls, (len(states), *controls.shape))
