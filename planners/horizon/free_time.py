"""Find the best path when `until` may end the episode, so that its length is to be chosen too.

A tree over the `Absorbing` model finds the route, and about when it ends. For each length the
problem is an ordinary one with constraints, and a pattern search over the lengths finds the best.
The problem of never ending competes with those, which is how a failure is avoided.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from planners.core.path import Path, best, retimed
from planners.horizon.endings import Absorbing, cut, ending, ending_at, padded
from planners.polish.facets import with_facets
from planners.polish.polish import Polished, better, polish
from planners.polish.quadratic import Quadratic, Terms
from planners.search.finite import search_finite
from planners.search.search import regrow
from planners.search.trees import EveryPathFailsError, Trees
from planners.search.unpolished import search_unpolished
from planners.tree.felt import Felt
from tsa_gym.arrays import Array

_APART = 4.0  # of the states' spread: how far from them the node of the ended paths is put

Descend = Callable[[Trees, Path], Polished | None]  # a guess to the floor of its basin


def search_free_time(trees: Trees, guesses: list[Path], explore: bool, polishing: bool) -> Polished:
    """The best plan from these guesses, and from trees if `explore` or if the guesses fail.

    Its path spans all the trees' steps, and stands still once its episode has ended.
    """
    finite = trees.scaled.space.members is not None
    lengths = _Lengths(trees, (_over_a_set if finite else _polished) if polishing else _by_trees)
    for guess in trees.replay(*(guess.controls for guess in guesses)) if guesses else []:
        lengths.improve(guess, thorough=False)
    if explore or lengths.best is None or lengths.best.path.merit[0] > 0:
        for route in _routes(trees, lambda: lengths.best and lengths.best.path, explore):
            lengths.improve(route, thorough=True)
    if trees.deadline.remaining < 0:
        trees.limit = "time_budget"
    found = lengths.best
    path = padded(trees.require_finite(found and found.path), trees.still.controls)
    assert found is not None
    quadratic = found.quadratic and _over(found.quadratic, path)
    return found._replace(path=path, quadratic=quadratic, smooth=False)


def _routes(trees: Trees, latest: Callable[[], Path | None], explore: bool) -> Iterator[Path]:
    """The best path of each of ever wider trees, for as long as the `latest` plan gains."""
    own, finite = _absorbing(trees), trees.scaled.space.members is not None
    for width in own.rounds(latest, lambda: explore):
        path = latest()
        known = path and own.replay(padded(path, trees.still.controls).controls)[0]
        if width > own.first_width:
            paths = list(chain(*own.cover(width, 1, known, hold=int(finite))))
        else:
            paths = own.explore(width, 1 if finite else own.first_hold, 1)
        if paths and (known is None or not np.array_equal(best(*paths).controls, known.controls)):
            yield trees.replay(best(*paths).controls)[0]
    trees.nodes += own.nodes
    trees.first_infeasible, trees.limit = own.first_infeasible, own.limit


def _absorbing(trees: Trees) -> Trees:
    """The same trees, in which each branch ends where it does."""
    scaled, (gauge, units, explored) = trees.scaled, trees.felt(None)
    mark = _APART * float(np.linalg.norm(units))
    model: Any = Absorbing(scaled.model, np.append(trees.state, mark))
    scaled = replace(scaled, model=model, typical=np.append(scaled.typical, 0.0))
    felt = Felt(block_diag(gauge, _APART / mark), np.append(units, mark), block_diag(explored, 1.0))
    own = replace(trees, scaled=scaled, state=np.append(trees.state, 0.0), nodes=0, _felt=felt)
    own.reach = trees.reach
    return own


class _Lengths:
    """The best paths of some lengths, from one state."""

    def __init__(self, trees: Trees, descend: Descend) -> None:
        self._trees, self._descend, self._model = trees, descend, trees.scaled.model
        self.best: Polished | None = None  # as far as its episode goes

    def improve(self, path: Path, thorough: bool) -> None:
        """Descend from a true path. Unless `thorough`, it is an earlier plan's."""
        path, most = cut(self._model, path), len(self._trees.steps)
        if path.cost == np.inf:
            return
        values = np.nan_to_num(self._ending_values(path), nan=np.inf)
        ends = bool(values[-1] <= 0)
        if thorough or not ends:
            self._solved(path, most, arrives=False)
        depth = most if thorough and not ends else 1 + int(values.argmin())
        arrival = self._solved(path, depth, arrives=True)
        self._vary(arrival, depth, max(depth // (8 if ends else 2), 1) if thorough else 1)
        self.best = better(self.best, Polished(path, stage="tree"))

    def _vary(self, centre: Polished | None, depth: int, stride: int) -> None:
        """A stride that gains is doubled, and one that gains neither way is halved."""
        tried, sign, growth = {depth}, -1, 2
        while centre is not None and stride and self._trees.deadline.remaining > 0:
            for way in (sign, -sign):
                other = min(max(depth + way * stride, 1), len(self._trees.steps))
                found = None if other in tried else self._solved(centre.path, other, True)
                tried.add(other)
                if found is not None and better(centre, found) is found:
                    centre, depth, sign, stride = found, other, way, stride * growth
                    break
            else:
                stride, growth = stride // 2, 1

    def _solved(self, guess: Path, depth: int, arrives: bool) -> Polished | None:
        """The best path of this length. It is kept from ending early only if that costs more."""
        trees, model, found = self._trees, self._model, None
        steps = trees.steps[:depth]
        guess = retimed(guess, np.linspace(0, len(guess.controls), depth + 1))
        for kept_out in (False, True):
            if trees.deadline.remaining < 0:
                break
            scaled = replace(trees.scaled, model=ending_at(model, steps.stop, arrives, kept_out))
            own = replace(trees, scaled=scaled, steps=steps, _guides={})
            try:
                found = self._descend(own, guess)
            except EveryPathFailsError:
                return None
            trees.nodes = own.nodes
            if found is None:
                break
            true = self._true(found)
            self.best = better(self.best, true)
            if ending(model, found.path) == steps.stop or (true and better(true, found) is true):
                break
        return found

    def _true(self, found: Polished) -> Polished | None:
        """What its episode does; None if that goes on after its path."""
        path = cut(self._model, found.path)
        if len(path.controls) < len(found.path.controls):
            return found._replace(path=path)
        if self._ending_values(path)[-1] <= 0 or path.steps == self._trees.steps:
            # Its own violations may be those of an arrival that the problem does not ask for.
            return found if not path.violations.any() else self._replayed(found)
        return None

    def _replayed(self, found: Polished) -> Polished:
        return found._replace(path=cut(self._model, self._trees.replay(found.path.controls)[0]))

    def _ending_values(self, path: Path) -> Array:
        at = zip(path.states[1:, None], path.steps, strict=True)
        return np.concatenate([self._model.ending_values(state, n + 1) for state, n in at])


def _polished(trees: Trees, guess: Path) -> Polished | None:
    """A goal is often a box, whose corners are kinks that stop the first polish."""
    found = polish(trees.scaled, [guess], trees.deadline)
    if found is None or found.trouble or found.path.violations.any():
        start = guess if found is None else found.path
        if trees.deadline.remaining > 0 and (scaled := with_facets(trees.scaled, start)):
            found = better(polish(scaled, [start], trees.deadline), found)
    return found and found._replace(stage="tree, then polish")


def _over_a_set(trees: Trees, guess: Path) -> Polished:
    return search_finite(trees, trees.replay(guess.controls), explore=False)


def _by_trees(trees: Trees, guess: Path) -> Polished:
    if trees.scaled.space.members is not None:
        return Polished(search_unpolished(trees, [guess], explore=False), stage="tree")
    return Polished(regrow(trees, trees.replay(guess.controls)[0]), stage="tree")


def _over(quadratic: Quadratic, path: Path) -> Quadratic:
    """With a level for each of the path's: the last is repeated where its own are too few."""

    def fitted(term: Array) -> Array:
        count = len(path.controls) + len(term) - len(quadratic.terms.gain)
        return term[np.minimum(np.arange(count), len(term) - 1)]

    return Quadratic(path, quadratic.frame, Terms(*map(fitted, quadratic.terms)))
