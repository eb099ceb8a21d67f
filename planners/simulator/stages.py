"""The stages of a plan on a simulator: which trees are grown, and which paths are polished."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.distance import cdist

from planners.core.budget import Deadline
from planners.core.controls import Branching, ControlSpace, fixed
from planners.core.path import Path, follow, replay
from planners.polish.descent import Accuracy
from planners.polish.polish import Polished
from planners.polish.quadratic import steering
from planners.simulator.actions import boxed
from planners.simulator.balance import balances, before_its_fall, steadied
from planners.simulator.hull import HullSelector, Spread
from planners.simulator.learned import search_learned
from planners.simulator.local import frame_around, polished
from planners.simulator.model import SimulatorModel, running
from planners.tree.bounded import grow
from tsa_gym.arrays import Array

FINITE_WIDTH, BOX_WIDTH = 128, 32
_OPENING = 64  # steps of a long plan that are planned first; Pendulum's swing takes up to 50
_OTHER_BASINS = 3
_REACHES = (1 / 4, 1 / 16, 1 / 64)  # of the bounds, for trees of finer controls
# A polish that only ranks basins, and the last one. Kinks cost it ten times the steps, and to
# overlook them lost about 0.2% for each unit of roughness, on Reacher and on a linear programme.
# Reacher's polishes take up to 20 Newton steps; among contacts one can crawl on for hundreds.
_ROUGH, _FINE = Accuracy(3e-3, 3e-2, np.inf, 20), Accuracy(1e-5, 3e-4, 0.1, 40)
# On a large state a Newton step takes about seven passes over the path, and the rest of a plan 25.
_INSTALMENT = _FINE._replace(steps=3)


@dataclass(eq=False)
class Stages:
    """One search from one row. `visited` holds the rows that the episode has been in."""

    model: SimulatorModel
    space: ControlSpace
    spread: Spread
    visited: Array
    steps: range
    receding: bool  # whether the episode goes on after `steps`
    width: int
    deadline: Deadline
    insists: bool  # on trees of real steps, however good a learned model is
    lasts: int = 0  # steps, before the episode ends at rest or under the previous plan
    nodes: int = field(default=0, init=False)
    rivals: bool = field(default=False, init=False)  # whether only a fit has chosen among basins
    hurried: bool = field(default=False, init=False)  # whether the deadline has narrowed a tree

    def run(self, previous: Polished | None, explore: bool) -> Polished:
        """The best of the previous plan, carried on, and what trees find if asked to `explore`."""
        if previous is None:
            resting = np.tile(self.space.rest, (1, len(self.steps), 1))
            found = Polished(self._replay(resting)[0], stage="rest")
        else:
            found = Polished(self._carry_on(previous), stage="previous plan")
        self.lasts = int(running(found.path)[:-1].sum())
        if self.space.members is not None:
            return self._best(found, *self._grow(self.space.everywhere(2 * self.space.half_range)))
        explore |= previous is None or found.path.cost == np.inf
        large = self.model.is_large
        if explore and large and self.space.movable.all():
            space, deadline = boxed(self.space), self.deadline.share(0.5)
            learned = search_learned(self.model, space, found.path, self.width, deadline)
            found = self._best(found, Polished(learned.path, stage="learned model"))
            self.nodes += learned.nodes
            explore = self.insists or not learned.borne_out
            self.rivals = learned.rivals and not explore
        if explore:
            found = self._explore(found)
        return self._polish(found, _INSTALMENT if large else _FINE)

    def _explore(self, known: Polished) -> Polished:
        """Trees of real steps over a box of controls, with their best paths polished roughly."""
        opened = self._opened() if len(self.steps) >= 2 * _OPENING else None
        if opened is not None and opened.path.cost < known.path.cost:
            leaves = self._grow(self._branch(1.0), 1.0, _OTHER_BASINS, ceiling=opened.path.cost)
            leaves = [leaf for leaf in leaves if leaf.path.cost < opened.path.cost]
            found = self._best(opened, *self._basins(leaves))
        else:
            leaves = self._grow(self._branch(1.0), 1.0, _OTHER_BASINS)
            found = self._best(*self._basins([*leaves, known]))
        # Where rewards jump, slopes do nothing, and trees of finer controls have to do the rest.
        for reach in _REACHES if found.trouble or found.stage in ("tree", known.stage) else ():
            if self.deadline.remaining < 0:
                break
            before, found = found, self._best(found, *self._grow(self._branch(reach), 0.5))
            if found is before:
                break
        return found

    def _opened(self) -> Polished | None:
        """The best plan for the first steps, and then its feedback.

        Many tasks are a manoeuvre and then a long rest. That cost bounds the whole tree, which
        then wastes little on the rest.
        """
        opening = replace(self, steps=self.steps[:_OPENING])
        found = opening._basins(opening._grow(self._branch(1.0), 1.0, _OTHER_BASINS))
        self.nodes, self.hurried = self.nodes + opening.nodes, self.hurried or opening.hurried
        carried = [Polished(self._carry_on(each), stage="polish") for each in found]
        return self._best(*carried) if carried else None

    def _basins(self, leaves: list[Polished]) -> list[Polished]:
        """A coarse tree ranks basins poorly, so several of its paths are polished."""
        return [self._polish(leaf, _ROUGH) for leaf in leaves]

    def _branch(self, reach: float) -> Branching:
        """Controls up to this share of the way from rest to the bounds."""
        space = boxed(self.space)
        if len(space.low) > 1:
            span = reach * (space.high - space.low)
            return space.everywhere(span, span / len(self.steps))
        sides = reach * (np.array([space.low, space.high]) - space.rest)
        return fixed(np.unique(space.rest + np.vstack([0 * sides, sides, sides / 3]), axis=0))

    def _grow(
        self, branch: Branching, holding: float = 0.0, others: int = 0, ceiling: float = np.inf
    ) -> list[Polished]:
        """The paths to the best leaf and to `others` far from it; none if all branches blow up.

        Over a box, no branch would get far from its neighbours with a new control at each step.
        So an edge is `holding` times half the root of the episode's length.
        """
        model, root, steps, width = self.model, self.visited[-1], self.steps, self.width
        hold = max(round(holding * min(len(steps), self.lasts) ** 0.5 / 2), 1)
        select = HullSelector(model, self.spread, root, len(steps), hold, ceiling)
        deadline = self.deadline.share(0.5)
        tree = grow(
            model, self.space, root, steps, branch, select, width, hold=hold, deadline=deadline
        )
        self.nodes += tree.n_nodes
        self.hurried |= select.narrowest < width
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
        return [Polished(path, stage="tree") for path in self._replay(sequences)]

    def _polish(self, found: Polished, accuracy: Accuracy) -> Polished:
        model, space, path, deadline = self.model, self.space, found.path, self.deadline
        if path.cost == np.inf or deadline.remaining < 0:
            return found
        frame = frame_around(model, space, path)
        if (upright := before_its_fall(model, path)) is not None:
            held = steadied(model, space, frame, upright, deadline, accuracy)
            if held is not None and (saved := self._carry_on(held)).cost < path.cost:
                found, path = Polished(saved), saved
        if balances(model, path):
            better = steadied(model, space, frame, path, deadline, accuracy)
        else:
            better = polished(model, space, frame, path, deadline, accuracy)
            if better is not None and better.path.cost == path.cost:
                better = better._replace(stage=found.stage)
        return found if better is None or better.path.cost > path.cost else better

    def _best(self, *candidates: Polished) -> Polished:
        """The cheapest. Of equals, the one that is paid soonest, and then the most promising."""

        def merit(found: Polished) -> tuple[float, ...]:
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

    def _carry_on(self, previous: Polished) -> Path:
        """What a plan's feedback does from here. Past its end, it holds one of its last states."""
        path, quadratic = previous.path, previous.quadratic
        last, feedback = path.steps[-1], steering(path, quadratic, self.space)
        if quadratic is not None and path.steps.stop < self.steps.stop:
            last -= (last - path.start) // 5  # near its end a plan lets go: nothing later counts
        root = self.visited[-1]
        return follow(self.model, root, self.steps, lambda rows, n: feedback(rows, min(n, last)))[0]

    def _replay(self, sequences: Array) -> list[Path]:
        return replay(self.model, self.visited[-1], self.steps.start, sequences)
