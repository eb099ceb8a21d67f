"""Improve a path with no noise and no derivatives, by trees of interpolated values around it.

It follows `regrow`, and neither replaces the other. With trees alone, Allen–Cahn costs 11% more
without this, and heat 0.25% more without that. Only this one leaves a feedback.
"""

import numpy as np

from planners.core.budget import Deadline
from planners.core.path import Path, follow, replayed
from planners.feedback.nodes import Followers, joined
from planners.feedback.sweep import sweep
from planners.feedback.value_tree import Steering, ValueTree
from planners.feedback.world import World
from planners.tree.felt import Felt
from tsa_gym.arrays import Array

_WIDER = 4  # than the policy may stray: how widely the nodes' own controls do
_WIDTH = 128
_PASSES = 16
_CLOSE = 4e-3  # of the cost: a policy that comes this near to the best path is its feedback
_FINEST = 0.01  # of the span
_WORTHWHILE = 1e-3  # of the cost: after a pass that gains less, the next tree is narrower


def refine(
    world: World,
    felt: Felt,
    path: Path,
    span: Array,
    interpolation: str,
    width: int | None,
    deadline: Deadline,
) -> tuple[Path, ValueTree | None, int]:
    """The best path met, the tree whose policy does as well if one does, and the nodes grown.

    Each pass grows a tree around the best path so far, and follows that tree's policy. The
    policy keeps near that path's controls, so that it stays among the nodes.
    """
    best, count, share, rng = None, 0, 0.5, np.random.default_rng(0)
    taken = np.inf, np.inf  # the merit of the best tree's own path
    for _ in range(_PASSES):
        followers = Followers(
            world, replayed(path), felt.gauge, _WIDER * share * span, rng, path.states
        )
        nodes = joined(followers.grow(width or _WIDTH), [], width or _WIDTH)
        steering = Steering(path.controls, share * span / 2, share * span / 8, confined=True)
        swept = sweep(world, felt, nodes, steering, path.cost_scale, interpolation, deadline)
        if swept is None:
            break
        count += swept[0].n_nodes
        before, found = path, follow(world.model, world.roots[0], world.steps, swept[0].controls)[0]
        path = min(found, path, key=lambda each: each.merit)
        if found.merit <= min(taken, (path.merit[0], path.cost + _CLOSE * path.cost_scale)):
            best, taken = swept[0], found.merit
        if path.merit >= (before.merit[0], before.cost - _WORTHWHILE * before.cost_scale):
            share /= 3
            if share < _FINEST or world.space.members is not None:
                break
    return path, best, count
