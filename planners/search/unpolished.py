"""Find the best path with no derivatives: the same trees, and then trees of values around it."""

import numpy as np

from planners.core.path import Path, best
from planners.feedback.refine import refine
from planners.feedback.value_tree import ValueTree
from planners.search.search import regrow
from planners.search.trees import Trees
from tsa_gym.arrays import Array

_WIDER = 4  # than the usual first tree, since no polish makes up for a poor path
_LEVELS = 25  # of that tree, whose edges hold a control over as many steps as that takes


def search_unpolished(trees: Trees, guesses: list[Path], explore: bool) -> Path:
    """The best of these guesses' controls, and of trees if `explore` or if the guesses fail."""
    path = best(*trees.replay(*(guess.controls for guess in [*guesses, trees.still])))
    finite = trees.scaled.space.members is not None
    if not (explore or not guesses or path.merit[0] > 0 or finite):
        return trees.require_finite(path)
    paths = [path]
    for width in trees.rounds(lambda: best(*paths), lambda: explore, wider=False):
        if width > trees.first_width:
            leaves, routes = trees.cover(width, 1, best(*paths), hold=int(finite))
        else:
            hold, wide = max(len(trees.steps) // _LEVELS, 1), trees.width or _WIDER * width
            leaves, routes = trees.explore(wide, hold, 1), paths[:1]
            if finite and hold > 1:  # no regrowth follows, to switch within an edge
                leaves = trees.explore(wide, 1, 1) + leaves
        latest = best(*leaves, *routes) if leaves else path
        paths.append(latest if finite or latest.cost == np.inf else regrow(trees, latest))
    return trees.require_finite(best(*paths))


def improved(
    trees: Trees, basis: Array | None, path: Path, interpolation: str
) -> tuple[Path, ValueTree | None]:
    """A better path nearby, and the tree of values whose policy takes it, if one does."""
    space = trees.scaled.space
    span = np.minimum(trees.span(path), space.half_range)
    arguments = trees.felt(path), path, span, interpolation, trees.width, trees.deadline
    path, values, nodes = refine(trees.world(basis), *arguments)
    trees.nodes += nodes
    return path, values
