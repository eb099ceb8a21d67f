"""Grow bounded trees from one state, ever wider, and read their best paths."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from planners.core.budget import Deadline
from planners.core.controls import Branching, ControlSpace, fixed, repeated
from planners.core.frame import ScaledModel
from planners.core.model import advance_finite
from planners.core.path import Path, held, replay, replayed
from planners.feedback.noise import Noise
from planners.feedback.world import World
from planners.search.routes import Routes
from planners.tree.bounded import MERGED_DIRECTIONS, BoundedTree, by_distance, grow
from planners.tree.felt import Felt
from tsa_gym.arrays import Array
from tsa_gym.guard import dropped_errors

WORTHWHILE = 2e-3  # of the cost: a round that gains less has changed nothing
_UNSETTLED = 0.02  # of the cost: if the last round gained this much, another might too
_CEILING = 1.3  # times a known path's cost; a tree's own paths are rough, and cost somewhat more
_WIDEST, _REGROWTHS = 3072, 4  # a width, and the most trees of it
_HALVINGS = 30  # of an input's range: bounds may be a billion times too loose
_FIRST_LEVELS, _LEVELS = 13, 40  # of a first quick look, and of a tree whose values are swept
_TRAIL_NUMBERS = 1 << 23  # a larger tree does not keep its states, and replays its best paths


class EveryPathFailsError(ValueError):
    """No path that was tried has a finite cost."""


def default_width(space: ControlSpace) -> int:
    """A finite set has no polish to rely on, so its tree is as wide as 2048 children allow."""
    return 48 if space.members is None else min(max(2048 // len(space.members), 64), 512)


def gains(path: Path, before: Path, share: float = WORTHWHILE) -> bool:
    """Whether the path is better than the one before by enough to try for more."""
    return before.cost == np.inf or path.merit < (
        before.merit[0],
        before.cost - share * before.cost_scale,
    )


@dataclass(eq=False)
class Trees:
    """The trees of one search. `nodes`, `first_infeasible` and `limit` gather what they met."""

    scaled: ScaledModel
    state: Array
    steps: range
    deadline: Deadline
    width: int | None = None  # the user's
    controls: Array | None = None  # the user's, for exploring trees to branch over
    room: int = 1 << 62  # the widest tree that memory allows
    nodes: int = 0
    first_infeasible: int | None = None
    limit: str = ""  # the argument that stopped the widening, if the answer had not settled
    rivals: bool = False  # whether the first round left a doubt
    confirms: bool = True  # whether the latest round found the best path again, as its owner sets
    _felt: Felt | None = None
    _guides: dict[int, Routes] = field(default_factory=dict)  # the latest values, by `hold`

    @property
    def first_width(self) -> int:
        """The width of the first round."""
        return min(default_width(self.scaled.space), self.width or 1 << 62)

    @property
    def first_hold(self) -> int:
        """The steps of each edge in the first round."""
        return max(round(len(self.steps) / _FIRST_LEVELS), 1)

    def rounds(
        self, latest: Callable[[], Path | None], doubtful: Callable[[], bool], wider: bool = True
    ) -> Iterator[int]:
        """The widths to search at, given the best path so far.

        If the first round leaves the answer `doubtful`, rounds of four times the width follow
        until one that values have guided gains nothing. A larger `width`, or more time, only adds
        rounds at the end, so it cannot make a plan worse. A width below the default is a limit.
        Without `wider` none are added, for an owner whose first round already has that width.
        """
        first = width = self.first_width
        done, before, wanted = [first], None, True
        yield first
        if first < default_width(self.scaled.space):
            self.limit = "width" if wider and doubtful() else ""
            return
        self.rivals = doubtful()
        wanted = self.rivals and self._can_cover(latest())
        while wanted:
            path = latest()
            moving = before is None or path is None or gains(path, before, _UNSETTLED)
            # The widest tree is grown again, by its own values, for as long as that gains much.
            # The acrobot of the benchmarks ends 6% higher without that.
            feasible = path is not None and not path.violations.any()
            again = moving and feasible and 0 < done.count(_WIDEST) < _REGROWTHS
            wanted_width = width if again else 4 * width
            if stopped := self._stopped_by(wanted_width):
                self.limit = stopped if moving and (self.width or 0) <= width else ""
                break
            before, width, guided = path, wanted_width, bool(self._guides)
            done.append(width)
            self.deadline.report(f"a tree of width {width:,}")
            yield width
            path = latest()
            wanted = not (guided and self.confirms and before and path) or gains(path, before)
        for doublings in range(((self.width or 0) // first).bit_length() * wider):
            if first << doublings not in done and self.deadline.remaining > 0:
                self.deadline.report(f"a tree of width {first << doublings:,}")
                yield first << doublings

    def _stopped_by(self, width: int) -> str:
        if self.deadline.remaining < 0:
            return "time_budget"
        return "memory_limit" if width > self.room else "width" if width > _WIDEST else ""

    def _can_cover(self, path: Path | None) -> bool:
        """In many directions a wider tree is no denser."""
        if self.deadline.remaining < 0:  # finding the directions takes time
            return True
        return self.scaled.small or self.felt(path).gauge.shape[1] <= MERGED_DIRECTIONS

    @property
    def still(self) -> Path:
        """The guess that nothing moves."""
        return held(self.scaled.model, self.state, self.steps, self.scaled.space.rest)

    @cached_property
    def reach(self) -> Array:
        """For each input, the change that moves the state by its size in one step."""
        leverage = self.scaled.leverage(self.still)[1]
        return self.scaled.space.half_range / np.maximum(leverage, 1e-300)

    def rescale(self, typical: Path) -> None:
        """Lower `reach` to suit states like these, since a start at zero has no size."""
        leverage = self.scaled.leverage(typical)[1]
        self.reach = np.minimum(
            self.reach, self.scaled.space.half_range / np.maximum(leverage, 1e-300)
        )

    def span(self, known: Path | None) -> Array:
        """For each input, a large change: `reach`, or more if a known path uses or can afford more.

        `reach` follows the start's size, which says nothing of how far away the good states are.
        """
        if known is None:
            return self.reach
        used = np.abs(known.controls - self.scaled.space.rest).max(axis=0)
        return np.maximum(np.maximum(self.reach, used), self._affordable(known) / 2)

    def _affordable(self, known: Path) -> Array:
        """The largest move of each input that, with the next step and the terminal cost, changes
        the cost by less than the known path costs in all. Loose bounds allow far larger ones."""
        model, space, n = self.scaled.model, self.scaled.space, self.steps.start
        if not space.relaxable or known.cost == np.inf:
            return np.zeros_like(self.reach)
        sizes = 2 * space.half_range * 0.5 ** np.arange(_HALVINGS)[:, None]
        moves = np.vstack([space.inward(space.rest, size) for size in sizes])
        controls = space.relaxed.nearest(space.rest + np.vstack([moves, 0 * moves[0]]))
        after, costs = advance_finite(model, np.tile(self.state, (len(controls), 1)), controls, n)
        rest = np.tile(space.rest, (len(controls), 1))
        costs = costs + model.final_cost(after)
        if len(self.steps) > 1:
            costs = costs + model.advance(after, rest, n + 1)[1]
        cheap = np.abs(costs[:-1] - costs[-1]).reshape(sizes.shape) < known.cost_scale
        return (sizes * np.logical_and.accumulate(cheap[::-1])[::-1]).max(axis=0)

    def branch(self, known: Path | None = None) -> Branching:
        """Over the whole control space, down to controls that need the whole horizon to tell."""
        if self.controls is not None:
            return fixed(self.controls)
        return self.scaled.space.everywhere(2 * self.span(known), self.reach / len(self.steps))

    def felt(self, path: Path | None) -> Felt:
        """The directions that matter, as first seen around this path."""
        if self._felt is None:
            feedback, one_field = replayed(path or self.still), self.scaled.one_field
            self._felt = self.world(None).felt(feedback, self.branch(path), one_field)
        return self._felt

    def world(self, basis: Array | None) -> World:
        """The model from the state on, with no noise."""
        scaled = self.scaled
        return World(scaled.model, scaled.space, basis, Noise(), self.state[None], self.steps)

    def replay(self, *sequences: Array) -> list[Path]:
        """The paths of (H, m) control sequences, made admissible."""
        admissible = self.scaled.space.nearest(np.stack(sequences))
        return replay(self.scaled.model, self.state, self.steps.start, admissible)

    def explore(self, width: int, hold: int, count: int) -> list[Path]:
        """The best `count` paths of a tree over the whole control space."""
        return self.grow(self.branch(), width, count, hold=hold)

    def cover(
        self, width: int, count: int, known: Path | None, hold: int = 0
    ) -> tuple[list[Path], list[Path]]:
        """`explore`, merged most finely where the last such tree's values say that it matters.

        With the best leaves' paths come those of the good routes. Where costs only add up and no
        constraint forces a rough path wide, a branch that has spent more than `known` is cut. That
        saves two fifths of the nodes of a race to a goal.
        """
        hold, gauge = hold or len(self.steps) // _LEVELS + 1, self.felt(known).gauge
        branch = self.branch(known)
        if gauge.shape[1] == 1 and self.scaled.space.members is None:
            # A line is soon covered, and what is then scarce is controls.
            times = round((width / 2) ** 0.5)
            branch, width = repeated(branch, lambda nodes: times), 2 * width // max(times, 1)
        options: dict[str, Any] = {"hold": hold, "guide": self._guides.get(hold)}
        if known is not None and not self.scaled.model.is_constrained and known.costs.min() >= 0:
            options["ceiling"] = _CEILING * known.cost
        tree = self._grow(branch, width, gauge, keep_edges=gauge, **options)
        model, routes = self.scaled.model, []
        leaves = tree.paths(model, self.state, self.steps.start, count)
        # On a plateau of the cost, values guide nothing, and a wider tree must look further.
        level = tree.complete and known is not None and np.allclose(
            [leaf.cost for leaf in leaves], known.cost, 1e-9, 0.0
        ) and len(leaves) > 1  # fmt: skip
        if tree.complete and not level and self.deadline.remaining > 0:
            self._guides[hold] = Routes.swept(tree, gauge, hold, model.step_discount)
            routes = self._guides[hold].paths(model, self.state, self.steps, branch)
        return leaves, routes

    def grow(self, branch: Branching, width: int, count: int = 1, **options: Any) -> list[Path]:
        """The best `count` paths of a tree; `options` are `grow`'s."""
        gauge = self.scaled.gauge if self._felt is None else self._felt.gauge
        tree = self._grow(branch, width, gauge, **options)
        return tree.paths(self.scaled.model, self.state, self.steps.start, count)

    def _grow(
        self, branch: Branching, width: int, gauge: Array | None, **options: Any
    ) -> BoundedTree:
        model, space = self.scaled.model, self.scaled.space
        options["keep_trails"] = width * len(self.steps) * len(self.state) <= _TRAIL_NUMBERS
        options["deadline"] = self.deadline.share(0.5)
        select = by_distance(gauge, options.pop("focus", 1.0))
        tree = grow(model, space, self.state, self.steps, branch, select, width, **options)
        self.nodes += tree.n_nodes
        if tree.first_infeasible is not None:
            self.first_infeasible = max(self.first_infeasible or 0, tree.first_infeasible)
        return tree

    def require_finite(self, path: Path | None) -> Path:
        """The path, if it has a finite cost."""
        if path is None or path.cost == np.inf:
            raise EveryPathFailsError(
                f"From this state, at step {self.steps.start}, every path tried ends in NaN or "
                "infinity, in step, running_cost or terminal_cost. Check those functions, that "
                "the observation is in the problem's units, and that the scheme is stable at "
                "this dt: if not, raise substeps." + dropped_errors(self.scaled.model)
            )
        return path
