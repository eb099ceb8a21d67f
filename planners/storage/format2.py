"""What only files of format 2 hold: trees whose values are cubic radial basis functions.

No such tree is grown now. They are still evaluated, so that a file gives the actions that it gave.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from planners.core.controls import ControlSpace
from planners.feedback.choose import Tries, choose
from planners.feedback.value_tree import ValueTree
from tsa_gym.actions import control_grid
from tsa_gym.arrays import Array

_GAP = 2.0  # in the leading three coordinates: the furthest that a covered state is from a node
_SPACINGS = np.array([[0.25], [0.06]])  # of the span


class Chart(NamedTuple):
    """x = (y − centre)·axes. `limits` bound |x|, and the length in `units` that x leaves out."""

    centre: Array
    units: Array
    axes: Array
    lengths: Array
    limits: Array

    def __call__(self, states: Array) -> Array:
        return (states - self.centre) @ self.axes


class Spline(NamedTuple):
    """A quadratic + Σ weightsᵢ·|metric·x − centreᵢ|³, held above the nearest centre's floor."""

    metric: Array  # (k,): scales the first k coordinates
    centres: Array  # (k, c)
    weights: Array  # (c,)
    tail: Array  # 1, then for each j: xⱼ, and xᵢxⱼ for i ≤ j
    scale: Array  # (3,): the least value, the knee of a logarithmic scale or 0, and the range
    floors: Array  # (3, c): its height, how far from the centre it is level, and its slope beyond

    def __call__(self, points: Array) -> Array:
        (least, knee, extent), ones = self.scale, np.ones((len(points), 1))
        padded = np.hstack([ones, points])
        terms = [points[:, [j]] * padded[:, : j + 2] for j in range(points.shape[1])]
        distances = cdist(points[:, : len(self.metric)] * self.metric, self.centres.T)
        totals = np.hstack([ones, *terms]) @ self.tail + distances**3 @ self.weights
        height, level, slope = self.floors[:, distances.argmin(axis=1)]
        floors = height + slope * np.maximum(distances.min(axis=1) - level, 0.0)
        values = totals
        if knee > 0:
            values = knee * np.expm1(np.minimum(totals, np.log1p(2 * extent / knee)))
        return np.where(np.isfinite(totals), least + np.maximum(values, floors), np.inf)


class Nearest(NamedTuple):
    """The value of the nearest node, by the states' own distances."""

    nodes: Array
    lengths: Array
    values: Array

    def __call__(self, points: Array) -> Array:
        rows = cdist(points * self.lengths, self.nodes * self.lengths).argmin(axis=1)
        return np.where(np.isfinite(points).all(axis=1), self.values[rows], np.inf)


class SplineLevel(NamedTuple):
    """What a `ValueTree` reads of a level, when it takes no expectation of its own."""

    chart: Chart
    nodes: Array
    values: Array
    surface: Spline | Nearest
    widths: Array


@dataclass(frozen=True, eq=False)
class SplineTree(ValueTree):
    """Its levels are `SplineLevel`s, and it has no `felt`. `leeway` is in spans."""

    leeway: float

    @cached_property
    def nbytes(self) -> int:
        return sum(2 * level.nodes.nbytes + level.chart.axes.nbytes for level in self.levels)

    def covers(self, state: Array, n: int) -> bool:
        if n not in self.steps:
            return False
        level = self.levels[n - self.start]
        centre, units, axes, lengths, limits = Chart(*level.chart)  # type: ignore[call-arg]
        x = (state - centre) @ axes
        left_out = (((state - centre) / units) ** 2).sum() - ((x * lengths) ** 2).sum()
        near = ((level.nodes[:, :3] - x[:3]) ** 2).sum(axis=1).min() <= _GAP**2
        return bool(x @ x <= limits[0] ** 2 and left_out <= limits[1] ** 2 and near)

    def best(self, states: Array, n: int) -> tuple[Array, Array]:
        space, centre, span = self.space, self.steering.centres[n - self.start], self.steering.span
        if space.members is not None:
            tries = Tries(space.members, np.zeros((0, len(span))))
        else:
            if self.leeway < np.inf:
                space = ControlSpace(*space.nearest(centre + self.leeway * np.outer([-1, 1], span)))
            tries = Tries(space.nearest(centre + span * _coarse(len(span))), _SPACINGS * span)
        return choose(partial(self.outcomes, states, n), len(states), space, tries)

    answer = best


def _coarse(inputs: int) -> Array:
    """The middle comes first, so that it wins ties."""
    if inputs > 2:
        return np.zeros((1, inputs))
    reach = np.full(inputs, 2.0 if inputs == 1 else 1.0)
    grid = control_grid("", 5 if inputs == 1 else 3, -reach, reach)
    return grid[np.abs(grid).sum(axis=1).argsort(kind="stable")]
