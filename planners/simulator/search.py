"""Find a good path on a simulator, where every step of every node has to be paid for."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from planners.core.budget import Deadline
from planners.core.controls import Branching, ControlSpace, fixed
from planners.core.path import Path, follow, replay
from planners.simulator.hull import HullSelector, Spread
from planners.simulator.model import DearEnding, SimulatorModel, UntilRest
from planners.simulator.refine import Refined, refine
from planners.tree.bounded import grow
from tsa_gym.arrays import Array

_FINITE_WIDTH, _BOX_WIDTH = 128, 32
_OPENING = 80  # steps of a long plan that are planned first
_OTHER_BASINS = 4
_AT_REST = 0.03  # of the opening's mean cost a step, both counted from the least seen
_NEARLY = 4  # times that cost: near enough to rest for a refinement to get there
_ENDINGS = (10, 100.0), (12, 1.0)  # steps added past an arrival, and the weight of the last
_LONG = 36  # steps of a manoeuvre
_REACHES = (1 / 4, 1 / 16, 1 / 64)  # of the bounds, for trees of finer controls


@dataclass(frozen=True, eq=False)
class Found:
    """A candidate for the plan, and the stage that it came from."""

    refined: Refined
    stage: str

    @property
    def path(self) -> Path:
        """Its states, controls and costs."""
        return self.refined.path


@dataclass(eq=False)
class Search:
    """One search from one row. `visited` holds the rows that the episode has been in."""

    model: SimulatorModel
    space: ControlSpace
    spread: Spread
    visited: Array
    steps: range
    receding: bool  # whether the episode goes on after `steps`
    width: int | None
    deadline: Deadline
    nodes: int = field(default=0, init=False)

    def run(self, previous: Refined | None, explore: bool) -> Found:
        """The best of the previous plan, carried on, and what trees find if asked to `explore`."""
        if previous is None:
            resting = np.tile(self.space.rest, (1, len(self.steps), 1))
            found = Found(Refined(self._replay(resting)[0]), "rest")
        else:
            found = Found(Refined(self._carry_on(previous)), "previous plan")
        if self.space.members is not None:
            branch = self.space.everywhere(2 * self.space.half_range)
            return self._best(found, *self._grow(branch, self.width or _FINITE_WIDTH, self.steps))
        if explore or previous is None or found.path.cost == np.inf:
            return self._explore(found)
        return self._refine(found)

    def _explore(self, start: Found) -> Found:
        """Trees over a box of controls, with their best paths refined."""
        width, hold = self.width or _BOX_WIDTH, _hold(self.steps)
        settled = self._settle(width) if len(self.steps) >= 2 * _OPENING else None
        if settled is not None and settled.path.cost < start.path.cost:
            # Only a reward not seen yet could do better, and a few nodes look for one.
            scouts = self._grow(self._branch(1.0), max(width // 16, 1), self.steps, hold)
            best = self._best(settled, *scouts)
            return best if best is settled else self._refine(best)
        trees = self._grow(self._branch(1.0), width, self.steps, hold, _OTHER_BASINS)
        first = self._best(*trees[:1], start)
        found = self._refine(first)
        rest = [other for other in (start, *trees) if other is not first]
        if found.stage == "refinement" and not found.path.states[-1, -1]:
            # A coarse tree ranks basins poorly, so a few others are descended roughly.
            best = self._best(found, *(self._refine(other, 3e-3) for other in rest))
            found = best if best is found else self._refine(best)
        elif first is start and trees:
            found = self._best(found, self._refine(trees[0]))
        if found.refined.converged and found.stage == "refinement":
            return found
        # Where rewards jump, slopes do little, and trees of finer controls have to do the rest.
        best = found
        for reach in _REACHES:
            if self.deadline.remaining < 0:
                break
            finer = self._grow(self._branch(reach), width, self.steps, _hold(self.steps, 0.5))
            before, best = best, self._best(best, *finer)
            if best is before:
                break
        return best if best is found else self._refine(best)

    def _settle(self, width: int) -> Found | None:
        """Plan the first steps and hold the state that they reach, if that costs next to nothing.

        Many tasks are a manoeuvre and then a long rest, on which a tree would be wasted. A first
        tree shows what rest costs. Its coarse controls cannot hold a balance, which blurs its
        ranking, so a second follows in which a branch ends on coming near rest. A long manoeuvre
        has more ways to go wrong, and gets a wide third tree of extreme controls.
        """
        opening, branch, stay = self.steps[:_OPENING], self._branch(1.0), _OPENING // 8
        trees = self._grow(branch, 3 * width // 4 or 1, opening, _hold(opening))
        if not trees or trees[0].path.states[-1, -1]:
            return None
        scout, least = trees[0].path, self.model.least_costs[0]
        resting = least + _AT_REST * (scout.costs[:-1].mean() - least)
        low, hold = least + _NEARLY * (resting - least), _hold(opening, 0.75)
        if not (scout.costs[:-1] < low).any():
            return None

        def arrival(path: Path) -> int:
            """Where the path's longest stay near rest begins; its end if there is none."""
            near = path.costs[:-1][:_OPENING] < low
            return int(
                np.convolve(near, np.ones(stay), "valid").argmax() if near.any() else len(near)
            )

        def held(path: Path) -> Path:
            return self._held(path.controls[: arrival(path) + stay])

        def rests(path: Path) -> bool:
            return bool(path.costs[_OPENING:-1].mean() < resting)

        until_rest: Any = UntilRest(self.model, least, low)
        second = replace(self, model=until_rest)
        ended = [found.path for found in second._grow(branch, width, opening, hold)]
        self.nodes += second.nodes
        path = _cheapest(
            held(scout), *(self._held(p.controls[p.states[:-1, -1] == 0]) for p in ended)
        )
        if not rests(path) or arrival(path) > _LONG:
            extremes, steps = self._branch(1.0, gentle=False), opening[: 4 * _OPENING // 5]
            third = self._grow(extremes, 4 * width, steps, hold, others=1)
            path = _cheapest(path, *(held(found.path) for found in third))
        return self._refine(Found(Refined(path), "refinement")) if rests(path) else None

    def _held(self, controls: Array) -> Path:
        """The controls, refined to end at rest and then to stay there, and then their feedback."""
        for extra, weight in _ENDINGS:
            controls = np.vstack([controls, np.tile(self.space.rest, (extra, 1))])
            ending: Any = DearEnding(self.model, self.steps.start + len(controls) - 1, weight)
            path = replay(ending, self.visited[-1], self.steps.start, controls[None])[0]
            refined = (
                replace(self, model=ending)._refine(Found(Refined(path), "tree"), 1e-3).refined
            )
            controls = refined.path.controls
        return self._carry_on(refined)

    def _branch(self, reach: float, gentle: bool = True) -> Branching:
        """Controls up to this share of the way from rest to the bounds; `gentle` adds thirds."""
        space = self.space
        if len(space.low) > 1:
            return space.everywhere(reach * (space.high - space.low))
        sides = reach * (np.array([space.low, space.high]) - space.rest)
        return fixed(
            np.unique(space.rest + np.vstack([0 * sides, sides, gentle * sides / 3]), axis=0)
        )

    def _grow(
        self, branch: Branching, width: int, steps: range, hold: int = 1, others: int = 0
    ) -> list[Found]:
        """The paths to the best leaf and to `others` far from it; none if all branches blow up."""
        select = HullSelector(self.model, self.spread, len(steps), hold)
        root, deadline = self.visited[-1], self.deadline.share(0.5)
        tree = grow(
            self.model, self.space, root, steps, branch, select, width, hold=hold, deadline=deadline
        )
        self.nodes += tree.n_nodes
        if not tree.complete:
            return []
        rows, costs = select.latest
        tied = np.flatnonzero(costs == costs[0])
        leaves = [int(tied[np.argmax(self._promise(rows[tied], costs[0]))])]
        points = self.spread.coordinates(rows[: len(rows) // 2 + 1] - root)
        for _ in range(others):
            chosen = self.spread.coordinates(rows[leaves] - root)
            leaves.append(int(cdist(points, chosen).min(axis=1).argmax()))
        sequences = tree.sequences(max(leaves) + 1)[list(dict.fromkeys(leaves))]
        return [Found(Refined(path), "tree") for path in self._replay(sequences)]

    def _best(self, *candidates: Found) -> Found:
        """The cheapest. Of equals, the one that is paid soonest, and then the most promising."""

        def merit(found: Found) -> tuple[float, ...]:
            path = found.path
            paid = float(np.nan_to_num(path.costs.cumsum().sum()))
            promise = self._promise(path.states[-1:], path.cost)[0]
            return float(f"{path.cost:.12g}"), float(f"{paid:.12g}"), -promise

        return min(candidates, key=merit)

    def _promise(self, rows: Array, cost: float) -> Array:
        """What ranks the ends of equally costly plans, when the episode goes on after them.

        A plan that earns nothing does best to get far from where the episode has been, since any
        reward lies elsewhere. One that earns does best to stay near. An ending gives up.
        """
        if not self.receding:
            return np.zeros(len(rows))
        root = self.visited[0]
        ends, visited = (self.spread.coordinates(r - root) for r in (rows, self.visited))
        distances = cdist(ends, visited).min(axis=1)
        return np.where(rows[:, -1] == 1, -np.inf, distances if cost >= 0 else -distances)

    def _carry_on(self, previous: Refined) -> Path:
        """What a plan's feedback does from here. Past its end, it holds one of its last states."""
        path, quadratic = previous.path, previous.quadratic
        last = len(path.controls) - 1
        if quadratic is not None and path.steps.stop < self.steps.stop:
            last -= last // 5  # near its end a plan lets go, since nothing later counts

        def policy(level: int, rows: Array) -> Array:
            level = min(level + self.steps.start - path.start, last)
            if quadratic is None:
                return path.controls[None, level]
            return self.space.nearest(np.nan_to_num(quadratic.steer(level, rows)))

        return follow(self.model, self.visited[-1], self.steps, policy)[0]

    def _refine(self, found: Found, tolerance: float = 1e-5) -> Found:
        if found.path.cost == np.inf:
            return found
        refined = refine(self.model, self.space, found.path, tolerance, self.deadline)
        return Found(refined, found.stage if refined.path is found.path else "refinement")

    def _replay(self, sequences: Array) -> list[Path]:
        return replay(self.model, self.visited[-1], self.steps.start, sequences)


def _cheapest(*paths: Path) -> Path:
    return min(paths, key=lambda path: path.cost)


def _hold(steps: range, share: float = 1.0) -> int:
    """Steps an edge over a box. With one, no branch would get far from its neighbours."""
    return max(round(share * len(steps) ** 0.5 / 2), 1)
