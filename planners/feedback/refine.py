"""Improve a path with no noise and no derivatives, by trees of interpolated values around it."""

import numpy as np

from planners.core.budget import Deadline
from planners.core.path import Path, follow
from planners.feedback.episodes import Feedback, World
from planners.feedback.sweep import sweep
from planners.feedback.value_tree import ValueTree
from tsa_gym.arrays import Array

_WIDTH = 128
_WIDER = 3  # than the policy may stray: how widely the nodes' own controls do
_PASSES = 16
_FINEST = 0.01  # of the span
_WORTHWHILE = 1e-3  # of the cost: after a pass that gains less, the next tree is narrower


def refine(
    world: World, path: Path, span: Array, interpolation: str, width: int | None, deadline: Deadline
) -> tuple[Path, ValueTree | None, int]:
    """The best path met, the tree whose policy takes it if one does, and the nodes grown.

    Each pass grows a tree around the best path so far, and follows that tree's policy. The
    policy keeps near that path's controls, so that it stays among the nodes.
    """
    best, nodes, share = None, 0, 0.5
    for done in range(_PASSES):
        grown = world.grow(
            replayed(path), width or _WIDTH, _WIDER * share * span, done, path.states
        )
        tree = sweep(
            world,
            *grown,
            share * span,
            interpolation=interpolation,
            price=path.cost_scale,
            deadline=deadline,
            leeway=1.0,
        )
        if tree is None:
            break
        nodes += tree.n_nodes
        before, found = path, _path_of(tree, world)
        if found.merit <= path.merit:
            path, best = found, tree
        if path.merit >= (before.merit[0], before.cost - _WORTHWHILE * before.cost_scale):
            share /= 3
            if share < _FINEST or world.space.members is not None:
                break
    return path, best, nodes


def replayed(path: Path) -> Feedback:
    """The path's controls, whatever the state."""
    return lambda states, n: np.tile(path.controls[n - path.start], (len(states), 1))


def _path_of(tree: ValueTree, world: World) -> Path:
    def policy(level: int, states: Array) -> Array:
        return tree.controls(states, tree.start + level)

    return follow(world.model, world.state, world.steps, policy)[0]
