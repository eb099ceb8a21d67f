"""Each half of the planner alone: trees with no polish, and the polish with no tree search."""

from dataclasses import dataclass

import numpy as np

from planners.core.path import Path, best
from planners.feedback.episodes import World
from planners.feedback.noise import Noise
from planners.feedback.refine import refine
from planners.planning.assemble import assemble
from planners.planning.check import Report
from planners.planning.pipeline import Pipeline
from planners.planning.plan import Plan, TreePlan
from planners.polish.polish import Polished, polish
from planners.search.search import regrow
from planners.search.trees import Trees
from tsa_gym.arrays import Array

_LEVELS = 25  # of an exploring tree, whose edges hold a control over as many steps as that takes
_WIDER = 4  # than the usual exploring tree, since no polish makes up for a poor path


@dataclass(eq=False)
class TreeOnly(Pipeline):
    """A bounded tree finds a path, and trees of interpolated values around it improve on that."""

    def _solve(self, trees: Trees, basis: Array | None, starts: list[Path], explore: bool) -> Plan:
        scaled, space = trees.scaled, self.space
        path = best(*trees.replay(*(guess.controls for guess in [*starts, trees.still])))
        if explore or not starts or path.merit[0] > 0 or space.members is not None:
            width = self.width or _WIDER * trees.first_width
            for hold in sorted({1, max(len(trees.steps) // _LEVELS, 1)}):
                path = best(path, *trees.explore(width, hold, 1))
        path, calm = trees.require_finite(path), Noise(None, len(trees.state))
        units = scaled.relative_units(path)
        world = World(
            scaled.model, space, basis, calm, trees.state, trees.steps, scaled.mixed_units, units
        )
        span = scaled.scales(path, units)[1]
        path, values, nodes = refine(world, path, span, self.feedback, self.width, trees.deadline)
        trees.nodes += nodes
        if values is None and space.members is None:
            # Interpolation can fail on an unstable system. Trees of true paths need none.
            path = regrow(trees, path)
        self.report = Report("tree" if values is None else "interpolated values")
        last = self.problem.n_steps
        plan = assemble(scaled, basis, Polished(path), last, None, trees.deadline, None)
        return plan if values is None else TreePlan.around(plan, values)


@dataclass(eq=False)
class PolishOnly(Pipeline):
    """The polish descends from rest, or from the plan before."""

    def _solve(self, trees: Trees, basis: Array | None, starts: list[Path], explore: bool) -> Plan:
        resting = trees.replay(trees.still.controls)[0]
        guess = starts[0] if starts and trees.steps.start else resting
        found = polish(
            trees.scaled, [guess if guess.cost < np.inf else trees.still], trees.deadline
        )
        return self._assemble(trees, basis, found or Polished(trees.require_finite(guess)))
