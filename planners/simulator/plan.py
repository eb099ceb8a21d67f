"""A plan on a simulator, and what it says of the states that the real episode meets."""

from dataclasses import dataclass, replace

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.path import Path
from planners.polish.polish import Polished
from planners.polish.quadratic import steering
from planners.search.search import FAR
from planners.simulator.actions import as_actions
from planners.simulator.graph import Graph
from planners.simulator.hull import Spread
from planners.simulator.model import SimulatorModel
from planners.simulator.state.rehearsal import Rehearsal, kept
from tsa_gym.arrays import Array


@dataclass(frozen=True, eq=False)
class SimulatorPlan:
    """What was found, the copy that it was found on, and what later plans build on."""

    found: Polished
    graph: Graph | None
    path: Path  # the found one, or one step of the feedback from where chance has led
    model: SimulatorModel
    space: ControlSpace  # with the working box of its episode
    rehearsal: Rehearsal
    spread: Spread
    visited: Array  # the episode's rows, up to the found path's first
    expires: int  # the first step that it no longer answers for
    resumes: int  # and the first at which an unfinished polish goes on; the intervals double
    doubts: tuple[str, ...]

    def reaches(self, n: int) -> bool:
        """Whether its path gets to step n with the episode still going on, or chance may."""
        path = self.path
        return path.start <= n <= path.steps.stop and (
            self.model.twin.original.random or not path.states[n - path.start, -1]
        )

    def covers(self, n: int) -> bool:
        """Whether it has an action for step n."""
        return n < min(self.expires, self.resumes, self.path.steps.stop) and self.reaches(n)

    def value(self, n: int) -> float:
        """The expected cost from its path's state at step n."""
        row, found = self.path.states[n - self.path.start], self.found
        if self.graph is not None:
            return self.graph.value(row, n)
        level = n - found.path.start
        excess = 0.0 if found.quadratic is None else found.quadratic.excess(level, row[None])[0]
        return float(found.path.costs[level:].sum() + excess)

    def is_near(self, row: Array, n: int) -> bool:
        """Whether its feedback is good for the row: the task is the same, and the state close."""
        path, quadratic = self.found.path, self.found.quadratic
        if not path.start <= n < self.expires or self.model.twin.still.is_outdated():
            return False
        if self.graph is not None:
            return self.graph.knows(row, n)
        if quadratic is None or path.states[n - path.start, -1] == 1:
            return False
        return bool(np.linalg.norm(quadratic.deviations(n - path.start, row[None])) <= FAR)

    def steered(self, n: int) -> "SimulatorPlan | None":
        """With its feedback's step from the real state, if that takes the place of a new plan."""
        layout, twin, found = self.model.layout, self.model.twin, self.found
        row = layout.read(twin.still.real, n, np.zeros(layout.size))
        trusted = self.graph is not None or twin.original.random
        if not (trusted and n < self.resumes and self.is_near(row, n)):
            return None
        if self.graph is not None:
            control = self.graph.control(row, n)
        else:
            control = steering(found.path, found.quadratic, self.space)(row[None], n)[0]
        rows, actions = np.stack([row, 0 * row]), as_actions(twin.env.action_space, control[None])
        outcome = kept(twin.step_from(layout, row, actions[0], n, rows[1]))
        path = Path(n, rows, control[None], np.array([-outcome.reward, 0]), np.zeros(1), 1.0)
        if self.graph is not None and not self.graph.foretells(path):
            return None
        return replace(self, path=path, rehearsal=Rehearsal(n, actions, rows, [outcome]))
