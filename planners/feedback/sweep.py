"""Sweep expected values back through a tree's levels.

    Vₙ(y) = min over u of step_cost(y, u) + discount·Wₙ₊₁(step(y, u)),   Wₙ(x) = E Vₙ(x + noise).

Both are taken at the level's nodes, and interpolated between them.
"""

import numpy as np

from planners.core.budget import Deadline
from planners.feedback.hazard import limit_widths
from planners.feedback.level import Arrival, Level
from planners.feedback.nodes import Sites
from planners.feedback.noise import quadrature
from planners.feedback.patches import Fitter, Patches, capped
from planners.feedback.value_tree import Steering, ValueTree
from planners.feedback.world import World
from planners.tree.felt import FEW, Felt
from tsa_gym.arrays import Array

_CHARGE_SAMPLES, _REST_SAMPLES = 32, 16  # of the noise; with 8, a fall from a ridge goes unseen
_GAP = 1.5  # standard deviations in each direction: the furthest a covered state is from a node


def sweep(
    world: World,
    felt: Felt,
    nodes: list[Sites],
    steering: Steering,
    price: float,
    interpolation: str,
    deadline: Deadline,
) -> tuple[ValueTree, float] | None:
    """The tree on these nodes, or None if time runs out.

    With it comes the regret of the policy that the nodes followed: what the new values say that its
    controls gave away, summed over an episode.
    """
    levels: list = [None] * len(nodes)
    tree = ValueTree(
        world.model, world.space, world.basis, world.noise, felt, world.steps.start, levels,
        steering, price,
    )  # fmt: skip
    regret = 0.0
    for level in reversed(range(len(levels))):
        if deadline.remaining < 0:
            return None
        values, lost = _values(tree, nodes[level], tree.start + level)
        levels[level] = _level(tree, nodes[level], tree.start + level, values, interpolation)
        regret = lost + world.model.step_discount * regret
    return tree, regret


def _values(tree: ValueTree, sites: Sites, n: int) -> tuple[Array, float]:
    """V at the nodes, and the mean regret of the controls that were taken."""
    if n == tree.steps.stop:
        return capped(tree.model.final_cost(sites.states)), 0.0
    values = tree.best(np.vstack([sites.states, sites.faithful]), n)[1]
    values, least = values[: len(sites.states)], values[len(sites.states) :]
    excess = tree.outcomes(sites.faithful, n, sites.taken[:, None])[:, 0] - least
    lost = np.nan_to_num(excess.clip(0.0), posinf=0.0) @ sites.running / len(least)
    return capped(values), float(lost)


def _level(tree: ValueTree, sites: Sites, n: int, values: Array, interpolation: str) -> Level:
    model, noise, gauge = tree.model, tree.noise, tree.felt.gauge
    states, chart, last = sites.states, sites.chart, n == tree.steps.stop
    points, usual = chart(states), tree.steering.centres[n - tree.start - last]
    fit, shapes = Fitter(points, chart.metric, interpolation), np.zeros((0, len(gauge)))
    if n > tree.start:
        shapes = np.nan_to_num(noise.shapes(chart.centre, usual, n - 1), posinf=0.0, neginf=0.0)
    # Charges and constraints are met by the true state, which a filter's estimate only surrounds.
    true_shapes = np.vstack([shapes, noise.unseen(n, len(gauge))])
    draws, weights = quadrature(true_shapes @ gauge, _CHARGE_SAMPLES)
    rank = points.shape[1]  # a field's rest is smooth, and two directions are soon sampled
    count = _CHARGE_SAMPLES if 2 < rank <= FEW else max(_REST_SAMPLES, 2 * rank)
    few, shares = quadrature(shapes @ gauge, count)
    arrival = Arrival(
        usual[:0] if last else usual, Patches.zero(chart.metric), draws @ true_shapes, weights,
        few @ shapes @ chart.axes, shares,
    )  # fmt: skip
    if not last:
        arrival = arrival._replace(rest=fit(capped(values - arrival.charge(model, states, n))))
    aimed = values
    if noise.additive and (len(weights) > 1 or model.until is not None):
        aimed = capped(arrival.expected(model, chart, states, n))
    widths = limit_widths(model, states, n, arrival.offsets, weights)
    return Level(chart, points, values, arrival, fit(aimed), widths, _limits(sites, gauge))


def _limits(sites: Sites, gauge: Array) -> Array:
    """See `Level.limits`. A level of one state still covers that state's rounding to float32."""
    chart, changes = sites.chart, sites.states - sites.chart.centre
    squares = ((changes @ gauge) ** 2).sum(axis=1) - (changes @ chart.axes) ** 2 @ chart.lengths**2
    left_out = np.sqrt(abs(np.quantile(squares, 0.9)))
    slack = max(4 * left_out, 0.2 * chart.lengths.max(initial=0.0), 1e-3)
    return np.array([_GAP * max(float(np.linalg.norm(chart.metric)), 1.0), slack])
