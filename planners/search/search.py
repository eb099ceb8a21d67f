"""Find the best path over continuous controls: trees find the basins, and the polish their floors.

The search goes in rounds. A round grows a tree, and polishes its best and its most unlike paths.
If they end in different minima, the problem may have more, and a wider round follows. Every round
competes with the best path so far, so none makes the plan worse.
"""

import numpy as np

from planners.core.model import Model
from planners.core.path import Path, best, replayed, retimed
from planners.polish.facets import along_facets
from planners.polish.polish import OUT_OF_TIME, Polished, better, polish
from planners.search.trees import WORTHWHILE, Trees, gains

FAR = 0.3  # of the state's size: a state this far from a path may lie in another basin
_STARTS = 8  # polished in a round
_LEAVES = 256  # from which those are picked
_SAME = 0.01  # of the cost: a round that comes this near to the best path has found it again
_CHORD_ENDS = 24
_EASY = 10  # Newton steps; a polish that needs more hints at other basins
_RETIMINGS = 5
_REGROWTHS = 12


def search(trees: Trees, guesses: list[Path], explore: bool) -> Polished:
    """The best plan from these guesses, and from trees if `explore` or if the guesses fail."""
    found = None
    if not explore:
        found = _polish(trees, guesses or [trees.still], [])
        if found is not None and not found.trouble and not found.path.violations.any():
            return found
    widths = trees.rounds(lambda: found and found.path, lambda: _doubtful(trees, found))
    for width in widths if explore else [trees.first_width]:
        latest = _round(trees, width, guesses, found)
        found = better(found, latest)
        trees.confirms = bool(latest and found and not gains(found.path, latest.path, _SAME))
        guesses = []
    trees.require_finite(found and found.path)
    assert found is not None
    if explore and found.minima > 1 and trees.scaled.model.is_constrained:
        found = _at_other_times(trees, found)
    if found.trouble and (refined := regrow(trees, found.path)) is not found.path:
        regrown = Polished(refined, trouble=found.trouble, stage="regrowth")
        found = better(_polish(trees, [], [refined]), regrown) or found
    return found


def descend(trees: Trees, guesses: list[Path]) -> Polished:
    """The polish alone, from the plan before or from rest."""
    guess = guesses[0] if guesses and trees.steps.start else trees.replay(trees.still.controls)[0]
    found = polish(trees.scaled, [guess if guess.cost < np.inf else trees.still], trees.deadline)
    return found or Polished(trees.require_finite(guess))


def _doubtful(trees: Trees, found: Polished | None) -> bool:
    """Whether a wider tree may find a better basin."""
    if found is None or found.path.violations.any():
        return True
    model, path = trees.scaled.model, found.path
    if found.minima > 1 or _goes_round_an_obstacle(model, path):
        return True
    if trees.scaled.one_field and not trees.scaled.small:  # most of its cost may be beyond control
        return False
    # A cost that measures the distance to a goal, and stays high to the end, may mean a trap.
    ways = np.vstack([trees.scaled.space.rest, path.controls.mean(axis=0)])
    staying = model.step_cost(path.states[[-1, -1]], ways, path.steps[-1]).min()
    left = path.discounts[-1] * (path.costs[-1] + len(path.controls) * staying)
    return bool(path.costs.min() >= 0 and left > path.cost / 2)


def _goes_round_an_obstacle(model: Model, path: Path) -> bool:
    """Whether a chord of the path leaves the feasible states. The other side is then a route."""
    if not model.is_constrained:
        return False
    levels = np.unique(np.linspace(0, len(path.controls), _CHORD_ENDS).astype(int))
    ends = path.states[levels[np.array(np.triu_indices(len(levels), 1))]]
    points = np.vstack([*ends, ends.mean(axis=0)])
    for n in path.start + levels[1 :: len(levels) // 4 + 1]:
        first, second, middle = np.split(model.constraint_values(points, int(n)), 3)
        room = 1e-6 * np.abs(first - second).max(axis=0)  # for the rounding of an affine one
        if ((np.maximum(first, second) <= 0) & (middle > room)).any():
            return True
    return False


def _round(
    trees: Trees, width: int, guesses: list[Path], rival: Polished | None
) -> Polished | None:
    """A tree, and the polish of its paths. The first is a quick look, with few levels."""
    routes: list[Path] = []
    if width == trees.first_width:
        grown = trees.explore(width, trees.first_hold, _LEAVES)
    else:
        grown, routes = trees.cover(width, _LEAVES, rival and rival.path)
    leaves = [leaf for leaf in grown if leaf.cost < np.inf]
    routes = [route for route in routes if route.cost < np.inf]
    starts = _starts(trees, leaves, _STARTS - 1 - len(routes) // 2) + routes
    leaves += routes
    # With few unknowns many starts cost little more than one, and only a field is seldom rugged.
    if trees.scaled.small or not trees.scaled.one_field:
        found = _polish(trees, [*guesses, trees.still], starts, rival)
    else:
        found = _polish(trees, guesses, starts[:1])
        if found is None or _suspect(found, starts):
            found = better(found, _polish(trees, [trees.still], starts[1:], found))
    if found and trees.scaled.model.is_constrained:
        found = along_facets(trees.scaled, found, trees.deadline)
    if found is None and rival is not None:  # none could catch up with it
        return None
    return _checked(
        trees, found, [*leaves, *(trees.replay(*(g.controls for g in guesses)) if guesses else [])]
    )


def _checked(trees: Trees, found: Polished | None, known: list[Path]) -> Polished | None:
    """Where the model has jumps, a polish can end well above a path that it began with."""
    known = [path for path in known if path.cost < np.inf]
    if not known:
        return found
    path, trouble = best(*known), "it could not improve on the tree; the problem may have jumps"
    if found is not None:
        slack = 1e-4 * found.path.cost_scale + 1e-12 * np.median([p.cost_scale for p in known])
        if (found.path.merit[0], found.path.cost - slack) <= path.merit:
            return found
        trouble = found.trouble or trouble
    return Polished(
        path, trouble=OUT_OF_TIME if trees.deadline.remaining < 0 else trouble, stage="tree"
    )


def _polish(
    trees: Trees, guesses: list[Path], leaves: list[Path], rival: Polished | None = None
) -> Polished | None:
    if (not guesses and not leaves) or (trees.deadline.remaining < 0 and leaves):
        return None
    found = polish(trees.scaled, [*guesses, *leaves], trees.deadline, rival)
    if found is not None and found.origin >= len(guesses):
        return found._replace(stage="tree, then polish")
    return found


def _ending(path: Path) -> float:
    """The cost of the path's last tenth."""
    last = len(path.costs) // 10 + 2
    return float(path.discounts[-last:] @ path.costs[-last:])


def _suspect(found: Polished, leaves: list[Path]) -> bool:
    """Whether the best leaf's polish was hard, or ends far worse than another."""
    path = found.path
    far_better = _ending(path) - max(0.05 * path.cost_scale, 0.75 * abs(_ending(path)))
    outdone = any(_ending(leaf) < far_better for leaf in leaves)
    return bool(found.trouble or found.iterations > _EASY or outdone)


def _starts(trees: Trees, leaves: list[Path], count: int) -> list[Path]:
    """The best leaf, the one that ends best, and then each time the furthest from those taken."""
    if not leaves:
        return []
    every = len(trees.steps) // 8 + 1
    places = np.array([leaf.states[::-every] for leaf in leaves])
    places = ((places - trees.state) / (trees.scaled.sizes(places[0]) + 1e-300)).reshape(
        len(leaves), -1
    )
    places = np.tanh(places / 2)  # a path that has run away is no more interesting for its speed
    chosen = list(dict.fromkeys([0, int(np.argmin([_ending(leaf) for leaf in leaves]))]))
    distances = np.min([np.abs(places - places[i]).sum(axis=1) for i in chosen], axis=0)
    while len(chosen) < count and distances.max() > 0:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.abs(places - places[chosen[-1]]).sum(axis=1))
    return [leaves[i] for i in chosen]


def _at_other_times(trees: Trees, found: Polished) -> Polished:
    """Polish the path again, run a little early or late in places.

    Constraints hold only at the steps, so around a corner each way to place those is a minimum.
    """
    path, levels = found.path, np.arange(len(found.path.states))
    for _ in range(_RETIMINGS):
        waves = [
            size * np.sin(k * np.pi * levels / levels[-1])
            for k in (1, 2, 3)
            for size in (-0.7, 0.7)
        ]
        guesses = [retimed(path, levels + wave) for wave in waves]
        latest = better(found, polish(trees.scaled, guesses, trees.deadline, distinct=True))
        if latest is found or latest is None or trees.deadline.remaining < 0:
            break
        found, path = latest._replace(stage=found.stage), latest.path
    return found


def regrow(trees: Trees, path: Path) -> Path:
    """Trees over u* + δ·{−1, 0, 1}, with δ shrinking whenever a pass gains little.

    They need no derivatives, so they carry on where the polish is stopped by a jump. That gains
    16% on one of the tests' problems.
    """
    space, span, share = trees.scaled.space, trees.scaled.scales(path)[1], 0.5
    hold = len(trees.steps) // 50 + 1
    for _ in range(_REGROWTHS):
        if trees.deadline.remaining < 0 or share < 0.005:
            break
        branch = space.around(replayed(path), path.start, share * span)
        found = best(path, *trees.grow(branch, trees.first_width, hold=hold, along=path.controls))
        if found.cost > path.cost - WORTHWHILE * path.cost_scale:
            share /= 3 if found is path else 2
        path = found
    return path
