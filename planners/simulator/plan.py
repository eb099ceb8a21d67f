"""Make a plan on private copies, and accept it only once a fresh copy has borne it out."""

from dataclasses import dataclass

import numpy as np

from planners.core.budget import Deadline
from planners.core.controls import ControlSpace
from planners.simulator.actions import as_actions, boxed
from planners.simulator.hull import Spread
from planners.simulator.model import SimulatorModel
from planners.simulator.reach import with_working_box
from planners.simulator.refine import Refined
from planners.simulator.search import Found, Search
from planners.simulator.state.rehearsal import Rehearsal, rehearse
from planners.simulator.state.survey import Probe, survey, unrestorable
from planners.simulator.state.twin import Discovery, Original, Still, Twin
from planners.simulator.state.variables import Layout
from tsa_gym.arrays import Array

_FAR = 0.3  # of the state's size: a state this far from a path may lie in another basin
_MOST_PROBES = 6
_REMEMBERED = 1000  # rows of the episode so far


@dataclass(frozen=True, eq=False)
class Plan:
    """A path, the copy that it was found on, and what later plans of its episode build on."""

    found: Found
    model: SimulatorModel
    space: ControlSpace  # with the working box of its episode
    rehearsal: Rehearsal
    spread: Spread
    visited: Array  # the episode's rows, up to the path's first
    expires: int  # the first step that it no longer answers for

    def reaches(self, n: int) -> bool:
        """Whether its path gets to step n with the episode still going on."""
        path = self.found.path
        return path.start <= n <= path.steps.stop and not path.states[n - path.start, -1]

    def covers(self, n: int) -> bool:
        """Whether it has an action for step n."""
        return n < self.expires and self.reaches(n)


@dataclass(eq=False)
class Pipeline:
    """Holds what all of a planner's plans share."""

    original: Original
    space: ControlSpace
    width: int | None
    nodes: int = 0

    def try_out(self, steps: range) -> None:
        """Raise `ValueError` if the environment's state cannot be found and restored."""
        still = Still(self.original)
        self._survey(with_working_box(self.space, self.original, still, steps), still, steps, [])

    def make(self, steps: range, receding: bool, previous: Plan | None, deadline: Deadline) -> Plan:
        """A plan from the original's present state. `previous` is from the same episode."""
        original, still = self.original, Still(self.original)
        failed: list[Probe] = []
        if previous is None:
            original.forget_absent()
            layout, space = None, with_working_box(self.space, original, still, steps)
        else:
            layout, space = previous.model.layout, previous.space
        while len(failed) < _MOST_PROBES:
            layout = layout or self._survey(space, still, steps, failed)
            try:
                model = SimulatorModel(Twin(original, still, watched=True), layout)
                plan = self._attempt(model, space, steps, receding, previous, deadline)
            except Discovery:
                layout = None
                continue
            level = plan.rehearsal.first_failure(model.twin, layout)
            if level is None:
                still.require_untouched()
                return plan
            layout = None
            failed.append(Probe(plan.rehearsal.actions, level))
        raise unrestorable(original)

    def _survey(
        self, space: ControlSpace, still: Still, steps: range, failed: list[Probe]
    ) -> Layout:
        """A layout from two runs of random actions, and from the plans that showed up others."""
        rng, (low, high) = np.random.default_rng(0), space.box
        runs = space.nearest(rng.uniform(low, high, (2, len(steps), len(low))))
        probes = [Probe(as_actions(self.original.env.action_space, run)) for run in runs]
        return survey(self.original, still, probes + failed, steps.start)

    def _attempt(
        self,
        model: SimulatorModel,
        space: ControlSpace,
        steps: range,
        receding: bool,
        previous: Plan | None,
        deadline: Deadline,
    ) -> Plan:
        layout, twin = model.layout, model.twin
        root = layout.read(twin.anchors, steps.start, np.zeros(layout.size))
        spread, visited, carried = Spread(layout), root[None], None
        # A window that ends before the episode does is short-sighted towards its end.
        expires = steps.start + max(len(steps) // 4, 1) if receding else steps.stop
        explore = True
        if previous is not None and previous.model.layout is layout:
            carried, spread = previous.found.refined, previous.spread
            passed = carried.path.states[1 : steps.start - carried.path.start]
            visited = np.vstack([previous.visited, passed, root])[-_REMEMBERED:]
            explore = not _is_near(previous, root, steps.start)
            expires = expires if explore else previous.expires
        tried = boxed(space) if explore else space
        search = Search(model, tried, spread, visited, steps, receding, self.width, deadline)
        try:
            found = search.run(carried, explore)
            if explore and space.working and space.members is None and found.path.cost < np.inf:
                search.space = space  # trees stay inside the working box, but a refinement need not
                found = search.run(Refined(found.path), False)
        finally:
            self.nodes += search.nodes
        model.look()
        if found.path.cost == np.inf:
            raise ValueError(
                f"From this state, at step {steps.start}, every path tried in {self.original.name} "
                "ends in NaN or infinity. Check its rewards, or lower lookahead."
            )
        actions = as_actions(self.original.env.action_space, found.path.controls)
        fresh = Twin(self.original, twin.still, watched=True)
        rehearsal = rehearse(fresh, layout, actions, steps.start, True)
        return Plan(found, model, space, rehearsal, spread, visited, expires)


def _is_near(previous: Plan, row: Array, n: int) -> bool:
    """Whether refining the previous plan will do: the task is the same, and the state close."""
    quadratic, twin = previous.found.refined.quadratic, previous.model.twin
    if quadratic is None or not previous.covers(n) or twin.still.is_outdated():
        return False
    return bool(np.linalg.norm(quadratic.deviations(n - quadratic.path.start, row[None])) <= _FAR)
