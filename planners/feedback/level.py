"""One level of a tree of values, and the expectation over the noise that leads into it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from planners.core.model import Model
from planners.feedback.patches import Patches
from planners.tree.chart import Chart
from tsa_gym.arrays import Array

_BLOCK = 1 << 16  # entries of disturbed states that are costed at once


class Arrival(NamedTuple):
    """The value of arriving at step n is a charge, which is known, plus a rest, which is fitted.

    The charge is the step's cost under a usual control, or the terminal cost. It may be far
    steeper than the nodes could resolve, so it is never interpolated before it is averaged.
    """

    usual: Array  # (m,); empty at the tree's last level
    rest: Patches  # in the level's chart
    offsets: Array  # (S, d): samples of the noise, as it moves the true state
    weights: Array  # (S,)
    moves: Array  # (T, r): fewer, as it moves the policy's state in the chart
    shares: Array  # (T,)

    def charge(self, model: Model, states: Array, n: int) -> Array:
        """The known part."""
        if not len(self.usual):
            return model.final_cost(states)
        return model.step_cost(states, np.repeat(self.usual[None], len(states), axis=0), n)

    def value(self, model: Model, chart: Chart, states: Array, n: int) -> Array:
        """Of arriving at each state, where the episode may end."""
        values = self.charge(model, states, n) + self.rest(chart(states))
        if model.until is None:
            return values
        return np.where(model.ending_values(states, n) <= 0, model.final_cost(states), values)

    def expected(self, model: Model, chart: Chart, aims: Array, n: int) -> Array:
        """Of aiming at each point, and arriving where the noise leads."""
        samples = self.offsets, self.weights
        if model.until is not None:
            return _averaged(lambda states: self.value(model, chart, states, n), aims, *samples)
        charges = _averaged(lambda states: self.charge(model, states, n), aims, *samples)
        return charges + _averaged(self.rest.__call__, chart(aims), self.moves, self.shares)


class Level(NamedTuple):
    """One step's nodes, which are states that a policy may be given."""

    chart: Chart
    nodes: Array  # (w, r), in the chart
    values: Array  # (w,): the least expected cost from each on
    arrival: Arrival
    surface: Patches  # interpolates `arrival.expected`, which is many times dearer
    widths: Array  # (c,): see `limit_widths`
    limits: Array  # (2,): how far a covered state is from a node, and from the chart's directions


def _averaged(
    function: Callable[[Array], Array], points: Array, offsets: Array, weights: Array
) -> Array:
    """The weighted mean of the function around each point."""
    rows, means = max(_BLOCK // max(offsets.size, 1), 1), []
    for first in range(0, len(points), rows):
        around = points[first : first + rows, None] + offsets
        values = function(around.reshape(len(around) * len(offsets), points.shape[1]))
        means.append(values.reshape(len(around), -1) @ weights)
    return means[0] if len(means) == 1 else np.concatenate(means)
