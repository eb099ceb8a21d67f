"""The admissible controls, and which of them a node of a bounded tree tries."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tsa_gym.actions import control_grid
from tsa_gym.arrays import Array

# (level, states (k, d), the controls that led to them (k, m)) -> those to try, (k, children, m)
Branching = Callable[[int, Array, Array], Array]

_WHOLE_SET = 32  # a finite set up to this size is tried whole at every node


@dataclass(frozen=True, eq=False)
class ControlSpace:
    """A box, or a finite set inside it."""

    low: Array
    high: Array
    members: Array | None = None
    relaxable: bool = True  # whether the model may be evaluated between the members

    def nearest(self, controls: Array) -> Array:
        """The admissible controls nearest to these, in any batch shape."""
        controls = np.minimum(np.maximum(controls, self.low), self.high)
        if self.members is None:
            return controls
        return self.members[self._lookup.query(controls / self.half_range)[1]]

    @property
    def relaxed(self) -> "ControlSpace":
        """The box alone."""
        return ControlSpace(self.low, self.high)

    @property
    def most_children(self) -> int:
        """The most controls that a node tries."""
        return 13 if self.members is None else min(len(self.members), _WHOLE_SET)

    @cached_property
    def half_range(self) -> Array:
        """Half of each input's range; 1 for a fixed input, so that it can be divided by."""
        return np.where(self.high > self.low, (self.high - self.low) / 2, 1.0)

    @cached_property
    def rest(self) -> Array:
        """The admissible control nearest to zero."""
        return self.nearest(np.zeros_like(self.low))

    @cached_property
    def _lookup(self) -> Any:
        from scipy.spatial import KDTree  # slow to import, and only finite sets need it

        return KDTree(self.members / self.half_range)

    def everywhere(self, span: Array) -> Branching:
        """Branch over the whole space. `span` is how large a control can usefully be."""
        inputs = len(self.low)
        if self.members is not None and len(self.members) <= _WHOLE_SET:
            return fixed(self.members)
        low, high = np.maximum(self.low, self.rest - span), np.minimum(self.high, self.rest + span)
        if inputs <= 2:
            levels = 5 if inputs == 1 else 3
            grids = control_grid("", levels, low, high), control_grid("", 2, self.low, self.high)
            return fixed(np.unique(self.nearest(np.vstack([*grids, self.rest])), axis=0))
        rng = np.random.default_rng(0)

        def branch(level: int, states: Array, last: Array) -> Array:
            # A grid has 3^m points. Instead: hold, rest, redraw all inputs, or redraw about one.
            shape = (len(states), 8, inputs)
            drawn = low + (high - low) / 2 * rng.integers(3, size=shape)
            redraw = rng.random(shape) < np.array([0, 1, 1, 1, *[1.5 / inputs] * 4])[:, None]
            drawn[:, 1] = self.rest
            return self.nearest(np.where(redraw, drawn, last[:, None]))

        return branch

    def around(self, centre: Callable[[int, Array], Array], reach: Array) -> Branching:
        """Branch into `centre(level, states)` + reach·{−1, 0, 1}, the centre itself first."""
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
            return self.nearest(centre(level, states)[:, None] + reach * moves)

        return branch

    @cached_property
    def spacing(self) -> Array:
        """The largest gap between each input's neighbouring values in the finite set."""
        assert self.members is not None
        return np.diff(np.sort(self.members, axis=0), axis=0).max(axis=0, initial=0.0)


def fixed(controls: Array) -> Branching:
    """Every node tries the same (M, m) controls."""
    return lambda level, states, last: np.broadcast_to(controls, (len(states), *controls.shape))
