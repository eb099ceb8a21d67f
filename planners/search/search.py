"""Find the best path: a tree finds the basin, and regrowth and a polish find its floor.

Every pass competes with the best path so far, so none makes the plan worse.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from planners.core.budget import Deadline
from planners.core.controls import Branching, ControlSpace, fixed
from planners.core.frame import ScaledModel
from planners.core.path import Path, Policy, best, replay
from planners.polish.polish import Polished, polish
from planners.polish.quadratic import Quadratic
from planners.search.beam import Beam, grow_beam
from planners.search.guides import relaxed_guides, tail_guide
from tsa_gym.arrays import Array

_CONTINUOUS_WIDTH = 48
FAR = 0.3  # of the state's size: a state this far from a path may lie in another basin
_TOLERANCE = 1e-7  # of the cost, at which a polish stops
_EASY = 10  # Newton iterations; a polish that needs more hints at other basins
_CHEAP = 500  # numbers in a path; so small a problem can afford to look for them regardless
_OTHER_BASINS = 6
_REGROWTHS = 12
_TAIL_PASSES = 3
_WORTHWHILE = 2e-3  # of the cost: a pass that gains less is not repeated as it was
_SHORT = 50  # steps


def default_width(space: ControlSpace) -> int:
    """A finite set has no polish to rely on, so its tree is as wide as 2048 children allow."""
    return (
        _CONTINUOUS_WIDTH
        if space.members is None
        else min(max(2048 // len(space.members), 64), 512)
    )


@dataclass(eq=False)
class Search:
    """One search from one state. `nodes` and `first_infeasible` gather what its trees met."""

    scaled: ScaledModel
    state: Array
    steps: range
    deadline: Deadline
    width: int | None = None
    controls: Array | None = None  # for the first tree to branch over
    convex: bool = False
    increment: float = 1e-4
    nodes: int = 0
    first_infeasible: int | None = None

    def run(self, starts: list[Array], explore: bool) -> Polished:
        """The best plan found from these (H, m) control sequences, and by exploring, if asked."""
        space = self.scaled.space
        resting = np.tile(space.rest, (len(self.steps), 1))
        path = best(*self._replay(space.nearest(np.stack([*starts, resting]))))
        explore = explore or path.merit[0] > 0
        if space.members is None:
            return self._continuous(path, explore)
        return self._finite(path, explore)

    def _continuous(self, path: Path, explore: bool) -> Polished:
        tree = self._explore(path, self._hold) if explore else Beam()
        start = self._finite_cost(best(path, *self._leaves(tree)))
        found = self._polish(start)
        hard = found.iterations > _EASY or not found.converged
        worthwhile = (hard or path.states.size <= _CHEAP) and self.deadline.remaining > 0
        if explore and worthwhile and not self.convex:
            others = _spread_out([path, *self._leaves(tree, 32)], start, _OTHER_BASINS)
            if hard and self._hold > 1:
                others += self._leaves(self._explore(path, 1))
            rough = [self._polish(other, 1e-4).path for other in others if other.cost < np.inf]
            if rough and best(*rough).merit < found.path.merit:
                found = self._polish(best(*rough))
        if not found.converged:
            refined = self._regrow(found.path)
            found = found if refined is found.path else self._polish(refined)
        return found

    def _finite(self, path: Path, explore: bool) -> Polished:
        guides = self._relax(path, explore) if self.scaled.space.relaxable else []
        for guide in guides:
            path = self._guided(path, guide)
        if not guides or path.merit[0] > 0:
            for hold in sorted({1, self._hold}):
                path = best(path, *self._leaves(self._explore(path, hold)))
        for _ in range(_TAIL_PASSES):
            if self.deadline.remaining < 0 or self.scaled.whole_numbers:
                break
            before = self._finite_cost(path)
            path = self._guided(path, tail_guide(self.scaled, path, self.increment))
            if path.merit >= (before.merit[0], before.cost - _WORTHWHILE * before.cost_scale):
                break
        return Polished(self._finite_cost(path), None, False, 0)

    def _relax(self, path: Path, explore: bool) -> list[Quadratic]:
        """Guides from the problem over the whole box, which are far better than the cost so far."""
        scaled = replace(self.scaled, space=self.scaled.space.relaxed)
        width, deadline = min(self._width, _CONTINUOUS_WIDTH), self.deadline.share(0.4)
        relaxed = replace(self, scaled=scaled, width=width, deadline=deadline)
        found = relaxed.run([path.controls], explore)
        self.nodes = relaxed.nodes
        return relaxed_guides(scaled, found, self.increment)

    def _guided(self, path: Path, guide: Quadratic | None) -> Path:
        if guide is None:
            return path
        space = self.scaled.space
        branch = (
            space.around(guide.steer, space.spacing)
            if self.controls is None
            else fixed(self.controls)
        )
        return best(path, *self._leaves(self._grow(branch, guide=guide.excess, elite=0.75)))

    @property
    def _width(self) -> int:
        return self.width or default_width(self.scaled.space)

    def _explore(self, path: Path, hold: int) -> Beam:
        """A tree over the whole control space."""
        if self.controls is None:
            branch = self.scaled.space.everywhere(2 * self.scaled.scales(path)[1])
        else:
            branch = fixed(self.controls)
        return self._grow(branch, hold=hold)

    @property
    def _hold(self) -> int:
        """Steps per edge of an unguided tree: on a long horizon, half its square root."""
        return 1 if len(self.steps) <= _SHORT else round(len(self.steps) ** 0.5 / 2)

    def _regrow(self, path: Path) -> Path:
        """Trees over u* + δ·{−1, 0, 1}, with δ shrinking whenever a pass gains little."""
        space, span, share = self.scaled.space, self.scaled.scales(path)[1], 0.5
        for _ in range(_REGROWTHS):
            if self.deadline.remaining < 0 or share < 0.005:
                break
            branch = space.around(_planned(path), share * span)
            tree = self._grow(branch, hold=self._hold, along=path.controls)
            found = best(path, *self._leaves(tree))
            if found.cost > path.cost - _WORTHWHILE * path.cost_scale:
                share /= 3 if found is path else 2
            path = found
        return path

    def _grow(self, branch: Branching, **options: Any) -> Beam:
        deadline = self.deadline.share(0.3)
        beam = grow_beam(
            self.scaled, self.state, self.steps, branch, self._width, deadline=deadline, **options
        )
        self.nodes += beam.n_nodes
        if beam.first_infeasible is not None:
            self.first_infeasible = max(self.first_infeasible or 0, beam.first_infeasible)
        return beam

    def _leaves(self, tree: Beam, count: int = 1) -> list[Path]:
        return self._replay(tree.sequences(count)) if tree.complete else []

    def _replay(self, sequences: Array) -> list[Path]:
        return replay(self.scaled.model, self.state, self.steps.start, sequences)

    def _polish(self, path: Path, tolerance: float = _TOLERANCE) -> Polished:
        if self.deadline.remaining < 0 or self.scaled.whole_numbers:
            return Polished(path, None, False, 0)
        return polish(self.scaled, path, self.increment, tolerance, self.deadline)

    def _finite_cost(self, path: Path) -> Path:
        if path.cost == np.inf:
            raise ValueError(
                f"From this state, at step {self.steps.start}, every path tried ends in NaN or "
                "infinity, in step, running_cost or terminal_cost. Check those functions, that "
                "the observation is in the problem's units, and that dt suits the scheme."
            )
        return path


def _planned(path: Path) -> Policy:
    return lambda level, states: np.tile(path.controls[level], (len(states), 1))


def _spread_out(paths: list[Path], taken: Path, count: int) -> list[Path]:
    """Up to `count` paths, each the furthest from `taken` and from those before it."""
    chosen: list[Path] = []
    paths = [path for path in paths if path.cost < np.inf]
    distances = np.full(len(paths), np.inf)
    while len(chosen) < min(count, len(paths)):
        latest = chosen[-1] if chosen else taken
        distances = np.minimum(distances, [np.abs(p.states - latest.states).sum() for p in paths])
        if distances.max() == 0:
            break
        chosen.append(paths[distances.argmax()])
    return chosen
