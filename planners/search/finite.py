"""Find the best path over a finite set of controls, where only trees can choose.

The value of the problem with continuous controls ranks the nodes. Further trees rank them by what
the best path's remaining controls would cost.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from planners.core.controls import fixed
from planners.core.path import Path, best
from planners.polish.constraints import ConstraintRows
from planners.polish.polish import Polished
from planners.polish.quadratic import Quadratic
from planners.search.blend import MOST_MEMBERS, Blend
from planners.search.guides import relaxed_guides, tail_guide
from planners.search.search import search
from planners.search.trees import EveryPathFailsError, Trees, default_width, gains
from tsa_gym.arrays import Array

_TAIL_PASSES = 3
# Steps. On a longer horizon a second tree holds each control for several, which gains 5% on
# `bug_trap` with nine controls.
_SHORT = 50
_ROOM = 0.01  # of the cost: this close to the relaxed problem's, a wider tree cannot gain much
_LEAVES = 8  # compared under a constraint, since rounding can decide their order in the tree


def search_finite(trees: Trees, guesses: list[Path], explore: bool) -> Polished:
    """The best plan from these guesses' controls and from trees."""
    path = _best(trees, *trees.replay(*(guess.controls for guess in [*guesses, trees.still])))
    guides, bound = _relaxed(trees, guesses, explore)

    def doubtful() -> bool:
        room = path.cost - bound > _ROOM * path.cost_scale or path.violations.any()
        return bool(explore and room)

    def latest() -> Path:
        return path

    for width in trees.rounds(latest, doubtful):
        path = _round(trees, path, guides, width)
    return Polished(trees.require_finite(path), stage="tree")


def _round(trees: Trees, path: Path, guides: list[Quadratic], width: int) -> Path:
    """Every kind of tree at one width."""
    for guide in guides:
        path = _guided(trees, path, guide, width)
    if width > trees.first_width:
        for _ in range(2):  # the second tree is guided by the values of the first
            leaves, routes = trees.cover(width // 2, _LEAVES, path, hold=1)
            path = _best(trees, path, *leaves, *routes)
    elif (  # a blend can do what no member can, such as stand still between two moves
        not guides
        or path.violations.any()
        or path.cost == np.inf
        or not trees.scaled.space.relaxable
    ):
        depth = len(trees.steps)
        for hold in (1,) if depth <= _SHORT else (1, round(depth**0.5 / 2)):
            path = _best(trees, path, *trees.explore(width, hold, _LEAVES))
    for _ in range(_TAIL_PASSES):
        if trees.deadline.remaining < 0 or path.cost == np.inf:
            break
        before, path = path, _guided(trees, path, tail_guide(trees.scaled, path), width)
        if not gains(path, before):
            break
    return path


def _relaxed(trees: Trees, guesses: list[Path], explore: bool) -> tuple[list[Quadratic], float]:
    """Guides from the problem with continuous controls, and its cost, which no plan beats."""
    space, own = trees.scaled.space, trees.controls
    assert space.members is not None
    if space.relaxable:
        scaled = replace(trees.scaled, space=space.relaxed)
    elif 1 < len(space.members) <= MOST_MEMBERS:
        blend: Any = Blend(trees.scaled.model, space.members)
        scaled, own = replace(trees.scaled, model=blend, space=blend.space), None
        guesses = [replace(guess, controls=blend.inputs(guess.controls)) for guess in guesses]
    else:
        return [], -np.inf
    width = min(trees.first_width, default_width(scaled.space))
    deadline = trees.deadline.share(0.4)
    relaxed = Trees(scaled, trees.state, trees.steps, deadline, width, own, nodes=trees.nodes)
    try:
        found = search(relaxed, guesses, explore)
    except EveryPathFailsError:  # one member that overflows spoils every blend
        return [], -np.inf
    trees.nodes = relaxed.nodes
    return relaxed_guides(scaled, found), found.path.cost


def _guided(trees: Trees, path: Path, guide: Quadratic | None, width: int) -> Path:
    if guide is None:
        return path
    space, own = trees.scaled.space, trees.controls

    def centre(states: Array, n: int) -> Array:
        """Not clipped, so that an input that is wanted far past a bound is rounded to it."""
        return guide.steer(n - trees.steps.start, states)

    branch = space.around(centre, trees.steps.start, space.spacing) if own is None else fixed(own)
    count = _LEAVES if trees.scaled.model.is_constrained else 1
    return _best(trees, path, *trees.grow(branch, width, count, guide=guide.excess, focus=2.0))


def _best(trees: Trees, *paths: Path) -> Path:
    """If no path meets the constraints exactly, as none will an equality, rounding is forgiven."""
    path = best(*paths)
    if not 0 < path.merit[0] < np.inf and not _has_equality(trees):
        return path
    rows, frame = (
        ConstraintRows(trees.scaled.model, trees.scaled.space, path),
        trees.scaled.around(path),
    )
    return best(*(rows.forgiven(p, frame) if p.cost < np.inf else p for p in paths))


def _has_equality(trees: Trees) -> bool:
    return bool(trees.scaled.model.terminal_equality_values(trees.state[None]).size)
