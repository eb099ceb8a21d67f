"""Make a plan on private copies, and accept it only once a fresh copy has borne it out."""

import time
from dataclasses import dataclass, replace

import numpy as np

from planners.core.budget import Deadline
from planners.core.controls import ControlSpace
from planners.core.path import follow
from planners.horizon.endings import expiry
from planners.polish.polish import OUT_OF_TIME, UNFINISHED, Polished
from planners.simulator.actions import as_actions
from planners.simulator.graph import Graph
from planners.simulator.hull import Spread
from planners.simulator.model import ExpectedModel, RandomStepError, SimulatorModel
from planners.simulator.plan import SimulatorPlan
from planners.simulator.reach import with_working_box
from planners.simulator.stages import BOX_WIDTH, FINITE_WIDTH, Stages
from planners.simulator.state.rehearsal import rehearse
from planners.simulator.state.survey import Probe, survey, unrestorable
from planners.simulator.state.twin import Discovery, Original, Still, Twin
from planners.simulator.state.variables import Layout
from tsa_gym.arrays import Array

_MOST_PROBES = 6
_REMEMBERED = 1000  # rows of the episode so far
_PASSES = 50  # over its steps: a plan's survey and checks take about 12, and a thin search the rest
# A random simulator's tree is a quarter as wide, and each step is sampled so often that the tree
# takes about as many steps as a long one with no noise.
_NARROWER, _SAMPLED_NODES, _SAMPLES = 4, 1 << 13, (8, 128)

_HURRIED = (
    "time_budget cut a plan's lookahead, its trees or its polish short, so a much better plan may "
    "exist. Raise time_budget."
)
_RIVALS = (
    "The model that was learned of this environment has several minima, and it knows only the "
    "states that a few runs reached, so a much better plan may exist. Pass width=32 to grow trees "
    "of real steps too, which takes over ten times as many."
)
_LUMPY = (
    "Random steps change whole numbers in this environment's state, and its states are too many to "
    "list. The plan follows the most central outcome of each step, so it may misjudge what the "
    "others cost later. If the actions are whole numbers too, raise width to list more states."
)


@dataclass(eq=False)
class SimulatorPipeline:
    """Holds what all of a planner's plans share."""

    original: Original
    space: ControlSpace
    width: int | None
    nodes: int = 0

    def try_out(self, steps: range) -> None:
        """Raise `ValueError` if the environment's state cannot be found and restored."""
        still = Still(self.original)
        self._survey(with_working_box(self.space, self.original, still, steps), still, steps, [])

    def make(
        self, steps: range, receding: bool, previous: SimulatorPlan | None, deadline: Deadline
    ) -> SimulatorPlan:
        """A plan from the original's present state. `previous` is from the same episode."""
        layout = previous and previous.model.layout
        try:
            if previous is not None and (plan := previous.steered(steps.start)):
                return plan
        except Discovery:
            layout = None
        original, still = self.original, Still(self.original)
        wanted, steps = steps, steps[: self._affordable(still, steps, deadline)]
        receding |= steps != wanted
        failed: list[Probe] = []
        if previous is None:
            original.forget_absent()
            space = with_working_box(self.space, original, still, steps)
        else:
            space = previous.space
        while len(failed) < _MOST_PROBES:
            layout = layout or self._survey(space, still, steps, failed)
            try:
                twin = Twin(original, still, watched=True)
                previous = previous if previous and previous.model.layout is layout else None
                plan = self._attempt(twin, layout, space, steps, receding, previous, deadline)
            except RandomStepError:
                original.random, previous = True, None
                continue
            except Discovery:
                layout = None
                continue
            level = plan.rehearsal.first_failure(twin, layout)
            if level is None:
                still.require_untouched()
                return plan if steps == wanted else _hurried(plan)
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

    def _affordable(self, still: Still, steps: range, deadline: Deadline) -> int:
        """How many steps a plan can cover in time. A slow simulator's cannot cover all."""
        if deadline.remaining == np.inf:
            return len(steps)
        twin, times = Twin(self.original, still), [time.perf_counter()]
        for n in steps[:3]:
            ended = twin.step(as_actions(twin.env.action_space, self.space.rest[None])[0], n).ended
            times.append(time.perf_counter())
            if ended:
                break
        pace = max(np.diff(times).min(), 1e-9)
        return int(np.clip(deadline.remaining / (_PASSES * pace), 1, len(steps)))

    def _attempt(
        self,
        twin: Twin,
        layout: Layout,
        space: ControlSpace,
        steps: range,
        receding: bool,
        previous: SimulatorPlan | None,
        deadline: Deadline,
    ) -> SimulatorPlan:
        root = layout.read(twin.anchors, steps.start, np.zeros(layout.size))
        spread, visited, explore = Spread(layout), root[None], True
        expires = expiry(steps, steps.stop + receding)
        if previous is not None:
            spread, before = previous.spread, previous.found.path
            passed = before.states[1 : steps.start - before.start]
            visited = np.vstack([previous.visited, passed, root])[-_REMEMBERED:]
            explore = not previous.is_near(root, steps.start)
            expires = expires if explore else previous.expires
        doubts: tuple[str, ...] = ()
        model: SimulatorModel = ExpectedModel(twin, layout, 1)
        graph, half = self._graph(model, space, receding, previous), deadline.share(0.5)
        found = self._solved(graph, model, root, steps, receding, half) if graph else None
        hurried = half.remaining < 0
        if found is None:
            graph, (model, width) = None, self._model(twin, layout, space, steps)
            insists = self.width is not None
            stages = Stages(
                model, space, spread, visited, steps, receding, width, deadline, insists
            )
            try:
                found = stages.run(previous.found if previous else None, explore)
            finally:
                self.nodes += stages.nodes
            hurried |= stages.hurried
            doubts = (_LUMPY,) * model.lumpy + (_RIVALS,) * stages.rivals
        hurried |= deadline.remaining < 0
        model.look()
        if found.path.cost == np.inf:
            raise ValueError(
                f"From this state, at step {steps.start}, every path tried in {self.original.name} "
                "ends in NaN or infinity. Check its rewards, or lower lookahead."
            )
        actions = as_actions(self.original.env.action_space, found.path.controls)
        fresh = Twin(self.original, twin.still, watched=True)
        instalment = model.is_large and found.trouble == UNFINISHED
        plan = SimulatorPlan(
            found=found,
            graph=graph,
            path=found.path,
            model=model,
            space=space,
            rehearsal=rehearse(fresh, layout, actions, steps.start, True),
            spread=spread,
            visited=visited,
            expires=expires,
            resumes=2 * steps.start + 1 if instalment else expires,
            doubts=doubts,
        )
        return _hurried(plan) if hurried else plan

    def _graph(
        self,
        model: SimulatorModel,
        space: ControlSpace,
        receding: bool,
        previous: SimulatorPlan | None,
    ) -> Graph | None:
        """The graph to try: the previous plan's for as long as the task is the same."""
        if previous and not (previous.graph and previous.model.twin.still.is_outdated()):
            return previous.graph
        # A graph cannot make for a reward that lies beyond its steps, as a tree does.
        wanted = self.original.random or not receding
        return Graph.over(model, space, self.width or FINITE_WIDTH) if wanted else None

    def _solved(
        self,
        graph: Graph,
        model: SimulatorModel,
        root: Array,
        steps: range,
        receding: bool,
        deadline: Deadline,
    ) -> Polished | None:
        """A path under the graph's policy, unless the graph is too large or proves wrong."""
        before, solved = graph.n_nodes, graph.solve(root, steps, receding, deadline)
        self.nodes += graph.n_nodes - before
        self.original.random |= graph.is_random
        if not solved:
            return None
        (path,) = follow(model, root, steps, lambda rows, n: graph.control(rows[0], n)[None])
        return Polished(path, stage="tree") if graph.foretells(path) else None

    def _model(
        self, twin: Twin, layout: Layout, space: ControlSpace, steps: range
    ) -> tuple[SimulatorModel, int]:
        """The model to grow bounded trees in, and their width."""
        width = BOX_WIDTH if space.members is None else FINITE_WIDTH
        if not self.original.random:
            return SimulatorModel(twin, layout), self.width or width
        width = self.width or width // _NARROWER
        samples = int(np.clip(_SAMPLED_NODES / (width * len(steps)), *_SAMPLES))
        return ExpectedModel(twin, layout, samples), width


def _hurried(plan: SimulatorPlan) -> SimulatorPlan:
    found = plan.found._replace(trouble=OUT_OF_TIME)
    return replace(plan, found=found, doubts=(*plan.doubts, _HURRIED))
