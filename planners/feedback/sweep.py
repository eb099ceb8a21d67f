"""Sweep expected values back through a tree's levels."""

from collections.abc import Callable
from functools import partial

import numpy as np

from planners.core.budget import Deadline
from planners.feedback.chart import Chart, chart_of
from planners.feedback.episodes import World
from planners.feedback.hazard import limit_widths
from planners.feedback.nearest import Nearest
from planners.feedback.surface import Fitter, Surface
from planners.feedback.value_tree import Level, ValueTree
from tsa_gym.arrays import Array

_RADIAL_DIRECTIONS = 6
_BLOCK = 1 << 16  # entries of disturbed states that are costed at once


def sweep(
    world: World,
    nodes: list[Array],
    centres: Array,
    span: Array,
    *,
    price: float,
    interpolation: str,
    deadline: Deadline,
    leeway: float = np.inf,
    wary: bool = False,
) -> ValueTree | None:
    """The tree on each level's (w, d) nodes, or None if time runs out.

    `ValueTree` explains `span`, `price` and `leeway`, and `Fitter` explains `wary`.
    """
    levels: list = [None] * len(nodes)
    tree = ValueTree(
        world.model,
        world.space,
        world.basis,
        world.steps.start,
        levels,
        centres,
        span,
        price,
        leeway,
    )
    for level in reversed(range(len(nodes))):
        if deadline.remaining < 0:
            return None
        levels[level] = _value_level(world, tree, level, nodes[level], interpolation, wary)
    return tree


def _value_level(
    world: World, tree: ValueTree, level: int, states: Array, interpolation: str, wary: bool
) -> Level:
    """Value a level's nodes from the next level.

    Under noise, a step's own charge may be steep, so it is averaged as it is. Only the rest of the
    value is interpolated for that.
    """
    model, n, last = world.model, tree.start + level, level == len(tree.centres)
    chart = chart_of(states, world.mixed_units, world.relative_units)
    points = chart(states)
    fit: Callable[[Array], Surface | Nearest] = partial(Nearest, points, chart.lengths)
    if interpolation == "rbf":
        fit = Fitter(points, _metric(chart, world.mixed_units), wary)

    def charge(states: Array) -> Array:
        if last:
            return model.final_cost(states)
        return model.step_cost(states, np.tile(usual, (len(states), 1)), n)

    usual = world.space.nearest(tree.centres[level - last])
    values = _capped(charge(states) if last else tree.best(states, n)[1])
    if world.noise.step and level:
        offsets, weights = world.noise.quadrature
        expected = _averaged(charge, states, offsets, weights)
        if not last:
            rest = fit(_capped(values - charge(states)))
            expected += _averaged(rest.__call__, points, offsets @ chart.axes, weights)
        values = np.maximum(_capped(expected), values.min())
    widths = limit_widths(model, states, n, world.noise) if level else np.zeros(0)
    return Level(chart, points, values, fit(values), widths)


def _averaged(
    function: Callable[[Array], Array], points: Array, offsets: Array, weights: Array
) -> Array:
    """The weighted mean of the function around each point."""
    rows, means = max(_BLOCK // max(offsets.size, 1), 1), []
    for first in range(0, len(points), rows):
        around = points[first : first + rows, None] + offsets
        values = function(around.reshape(len(around) * len(offsets), points.shape[1]))
        means.append(values.reshape(len(around), -1) @ weights)
    return np.concatenate(means)


def _metric(chart: Chart, mixed_units: bool) -> Array:
    """In a field, the short directions matter less to how the value bends."""
    lengths = chart.lengths[:_RADIAL_DIRECTIONS]
    return np.ones(len(lengths)) if mixed_units else np.sqrt(lengths / lengths[:1])


def _capped(values: Array) -> Array:
    """With what is undefined made worse than all the rest, but finite, so that it can be fitted."""
    finite = np.abs(values) < 1e100
    if finite.all() or not finite.any():
        return np.where(finite, values, 1e100)
    worst = values[finite].max()
    return np.where(finite, values, worst + (np.ptp(values[finite]) or abs(worst) or 1.0))
