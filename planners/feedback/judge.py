"""Measure what noise does to a feedback, with as few episodes as will tell."""

from dataclasses import replace

import numpy as np

from planners.core.path import Path
from planners.feedback.episodes import Episodes, Feedback, World
from planners.feedback.hazard import depths, hazard, limit_widths
from planners.feedback.value_tree import ValueTree
from tsa_gym.arrays import Array

_DRAWS = 8
_SEED = 2000


def bend(world: World, feedback: Feedback) -> float:
    """How far an episode's cost is from a parabola in the size of its noise, as a mean.

    Where it is a parabola, the noise adds a cost that no change of the policy can lessen.
    """
    sizes = np.array([0.0, 1.0, -1.0, 0.5, -0.5])
    loudness = np.repeat(sizes, _DRAWS)[:, None]
    repeating = replace(world, noise=replace(world.noise, period=_DRAWS))
    costs = repeating.run(feedback, len(loudness), _SEED, loudness).costs
    calm, up, down, half_up, half_down = costs.reshape(len(sizes), _DRAWS)
    even = (up + down - 2 * calm) - 4 * (half_up + half_down - 2 * calm)
    odd = (up - down) - 2 * (half_up - half_down)
    return float(np.mean(np.abs(even) + np.abs(odd)) / 2)


def exposure(world: World, path: Path) -> float:
    """The number of breaches to expect from holding to the path, if each step corrects the last."""
    total = 0.0
    for n, state in enumerate(path.states[1:, None], path.start + 1):
        if len(widths := limit_widths(world.model, state, n, world.noise)):
            total += float(hazard(depths(world.model, state, n, widths))[0])
    return total


def excess_over(world: World, tree: ValueTree, rival: Feedback, pair: int) -> float:
    """What the tree's policy costs above the rival's, on one mirrored pair of episodes."""
    ours, theirs = (world.run(each, 2, _SEED + 1 + pair) for each in (tree.controls, rival))
    return float(np.mean(_without_luck(world, tree, ours) - _without_luck(world, tree, theirs)))


def _without_luck(world: World, tree: ValueTree, episodes: Episodes) -> Array:
    """Each cost, less what the tree's values say that each draw of the noise added to it.

    That has a mean of zero however wrong the values are, and if they are right it takes out all of
    the chance. A fall from a cliff is so replaced by the risk of one, in every episode.
    """
    model, (offsets, weights) = world.model, world.noise.quadrature
    costs = episodes.costs.copy()
    for level, n in enumerate(world.steps):
        aimed = world.advance(episodes.states[level], episodes.controls[level], n)[0]
        reached = episodes.states[level + 1]
        states = np.concatenate([aimed[:, None] + offsets, reached[:, None]], axis=1)
        states = states.reshape(-1, aimed.shape[1])
        last = n + 1 == world.steps.stop
        values = model.final_cost(states) if last else tree.best(states, n + 1)[1]
        change = values.reshape(len(aimed), -1) @ np.append(weights, -1.0)
        change[~np.isfinite(change)] = 0.0
        if len(widths := tree.levels[level + 1].widths):
            change += tree.price * hazard(depths(model, aimed, n + 1, widths))
        costs += model.step_discount ** (level + 1) * change
    return costs
