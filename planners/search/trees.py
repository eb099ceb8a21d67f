"""Grow bounded trees from one state, and read their best paths."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from planners.core.budget import Deadline
from planners.core.controls import Branching, ControlSpace, fixed
from planners.core.frame import ScaledModel
from planners.core.path import Path, held, replay
from planners.search.beam import grow_beam
from tsa_gym.arrays import Array

_TRAIL_NUMBERS = 1 << 22  # a larger tree does not keep its states, and replays its best paths


class EveryPathFailsError(ValueError):
    """No path that was tried has a finite cost."""


def default_width(space: ControlSpace) -> int:
    """A finite set has no polish to rely on, so its tree is as wide as 2048 children allow."""
    return 48 if space.members is None else min(max(2048 // len(space.members), 64), 512)


@dataclass(eq=False)
class Trees:
    """The trees of one search. `nodes` and `first_infeasible` gather what they met."""

    scaled: ScaledModel
    state: Array
    steps: range
    deadline: Deadline
    width: int | None = None  # the user's
    controls: Array | None = None  # the user's, for exploring trees to branch over
    nodes: int = 0
    first_infeasible: int | None = None

    @property
    def first_width(self) -> int:
        """The width of the first round."""
        return min(default_width(self.scaled.space), self.width or 1 << 62)

    def rounds(self, doubtful: Callable[[], bool]) -> Iterator[int]:
        """The widths to search at: wider while `doubtful()`, and then up to the user's width.

        A larger `width`, or more time, only adds rounds at the end, so it cannot make a plan worse.
        A width below the default is a limit, and gives one round.
        """
        first, done = self.first_width, []
        for width in first, 4 * first, 16 * first:
            done.append(width)
            yield width
            if first < default_width(self.scaled.space) or self.deadline.remaining < 0:
                return
            if not (self.scaled.small and doubtful()):  # in many dimensions it is no denser
                break
        for doublings in range(((self.width or 0) // first).bit_length()):
            if first << doublings not in done and self.deadline.remaining > 0:
                yield first << doublings

    @property
    def still(self) -> Path:
        """The guess that nothing moves."""
        return held(self.scaled.model, self.state, self.steps, self.scaled.space.rest)

    def replay(self, *sequences: Array) -> list[Path]:
        """The paths of (H, m) control sequences, made admissible."""
        admissible = self.scaled.space.nearest(np.stack(sequences))
        return replay(self.scaled.model, self.state, self.steps.start, admissible)

    def explore(self, width: int, hold: int, count: int, ceiling: float = np.inf) -> list[Path]:
        """The best `count` paths of a tree over the whole control space."""
        space = self.scaled.space
        if self.controls is not None:
            return self.grow(fixed(self.controls), width, count, hold=hold, ceiling=ceiling)
        # What moves the state by its size in one step, down to what needs the whole horizon.
        reach = space.half_range / np.maximum(self.scaled.leverage(self.still)[1], 1e-300)
        branch = space.everywhere(2 * reach, reach / len(self.steps))
        return self.grow(branch, width, count, hold=hold, ceiling=ceiling)

    def grow(self, branch: Branching, width: int, count: int = 1, **options: Any) -> list[Path]:
        """The best `count` paths of a tree; `options` are `grow_beam`'s."""
        small = width * len(self.steps) * len(self.state) <= _TRAIL_NUMBERS
        options |= {"keep_trails": small, "deadline": self.deadline.share(0.5)}
        beam = grow_beam(self.scaled, self.state, self.steps, branch, width, **options)
        self.nodes += beam.n_nodes
        if beam.first_infeasible is not None:
            self.first_infeasible = max(self.first_infeasible or 0, beam.first_infeasible)
        return beam.paths(self.scaled.model, self.state, self.steps.start, count)

    def require_finite(self, path: Path | None) -> Path:
        """The path, if it has a finite cost."""
        if path is None or path.cost == np.inf:
            raise EveryPathFailsError(
                f"From this state, at step {self.steps.start}, every path tried ends in NaN or "
                "infinity, in step, running_cost or terminal_cost. Check those functions, that "
                "the observation is in the problem's units, and that dt suits the scheme."
            )
        return path
