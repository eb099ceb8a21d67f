"""Make a `Plan` for a `Problem`: choose the model to plan in, search it, and add the feedback."""

from dataclasses import dataclass, field, replace

import numpy as np

from planners.core.budget import NEVER, Deadline
from planners.core.controls import ControlSpace
from planners.core.errors import InfeasibleError
from planners.core.frame import MIXED_STATE, SMALL_STATE, ScaledModel
from planners.core.linear import LinearModel
from planners.core.model import Model
from planners.core.path import Path, replay
from planners.core.pod import quick_pod, unit_rows
from planners.core.subspace import control_model, reachable_model
from planners.planning import reduce
from planners.planning.assemble import assemble
from planners.planning.check import Report, failure
from planners.planning.plan import Plan
from planners.planning.sizes import PlanSize
from planners.polish.constraints import MARGIN
from planners.polish.polish import Polished
from planners.search.finite import search_finite
from planners.search.search import FAR, search
from planners.search.trees import Trees, default_width
from planners.tree.solve import TreeSettings
from tsa_gym.arrays import Array
from tsa_gym.problem import Problem

_SUBSPACE_ACCURACY = 1e-6
_REMEMBERED = 8  # directions of past disturbances
_MODEL_ERROR = 2e-3  # of the cost, above which a POD basis is improved
_BASES = 3


@dataclass(eq=False)
class Pipeline:
    """Holds what all of a planner's plans share."""

    problem: Problem
    space: ControlSpace
    feedback: str
    width: int | None
    time_budget: float | None
    lookahead: int | None
    reduce: bool
    controls: Array | None
    published: TreeSettings | None  # the first tree is `solve`'s, if this is given
    memory_limit: float
    disturbances: Array = field(init=False)
    nodes: int = field(init=False)
    calm: bool = field(init=False, default=False)  # whether no noise is expected
    report: Report = field(init=False, default=Report())  # on the latest plan
    _first_infeasible: int | None = field(init=False, default=None)  # in the latest search

    def __post_init__(self) -> None:
        # A reduced model's rank is not known yet, so it is checked again when it is.
        reduced = self.problem.is_linear_quadratic or self.reduce
        rank = min(self.problem.state_dim, 8) if reduced else None
        self._size(rank).require_within(self.memory_limit)
        self.forget()

    def forget(self) -> None:
        """Drop what earlier plans have taught."""
        self.disturbances = np.zeros((0, self.problem.state_dim))
        self.nodes = 0
        self._irreducible = False  # whether no POD basis has proved accurate
        self._linear: list[LinearModel | None] = []

    def make(self, state: Array, n: int, previous: Plan | None) -> Plan:
        """A plan from `state` at step n, starting from `previous` where that reaches so far."""
        problem, deadline = self.problem, Deadline.after(self.time_budget)
        steps = range(n, min(n + self._depth, problem.n_steps))
        starts, explore, carried = [], not self._convex, None
        if previous is not None:
            carried = previous.carry_out(problem, state, steps)
            starts.append(carried)
            far = self._learn(previous, state, n) > FAR
            explore = not self._convex and (n == 0 or far or steps.stop > previous.path.steps.stop)
        if (explore or previous is None) and self.published is not None:
            starts += self._published_start(self.published, state, steps)
        plan = self._plan_in_best_model(state, steps, starts, explore, carried, deadline)
        if n == 0 and plan.path.violations.any():
            first = 1 + int(np.argmax(plan.path.violations > 0))
            advice = "Relax the constraint, widen the control bounds, or raise width."
            raise InfeasibleError(max(first, self._first_infeasible or 0), advice)
        if (previous is None or explore or n == 0) and not plan.path.violations.any():
            self.report = self.report._replace(failure=failure(problem, plan, state))
        return plan

    def _plan_in_best_model(
        self,
        state: Array,
        steps: range,
        starts: list[Path],
        explore: bool,
        carried: Path | None,
        deadline: Deadline,
    ) -> Plan:
        problem = self.problem
        linear = self._linear_model(state, steps) if problem.is_linear_quadratic else None
        if linear is not None:
            plan = self._plan(linear, linear.basis, state, steps, starts, explore, deadline)
            violated = plan.path.violations.sum()
            # The model's error makes states that lie exactly on the boundary seem to cross it.
            if (
                not violated
                or plan.carry_out(problem, state, steps).violations.sum() > violated / 2
            ):
                return plan
        if self.reduce and not self._irreducible:
            plan, error = self._plan_reduced(state, steps, starts, explore, carried, deadline)
            if error < _MODEL_ERROR or deadline.remaining < 0:
                return plan
            if self._size(None).bytes > self.memory_limit:
                why = f"its POD model errs by {error:.1%}, and the full one passes memory_limit"
                self.report = self.report._replace(trouble=why)
                return plan
            self._irreducible = True
        return self._plan(problem, None, state, steps, starts, explore, deadline)

    def _plan_reduced(
        self,
        state: Array,
        steps: range,
        starts: list[Path],
        explore: bool,
        carried: Path | None,
        deadline: Deadline,
    ) -> tuple[Plan, float]:
        """A plan on a POD basis, and the share by which its true cost differs."""
        problem, stage = self.problem, ""
        if explore or carried is None:
            snapshots = reduce.coarse_snapshots(problem, self.space, state, steps)
        else:
            snapshots = reduce.path_snapshots(problem, self.space, carried)
        for _ in range(_BASES):
            basis = reduce.pod_basis(state, np.vstack([snapshots, self._known_disturbances()]))
            model = reduce.galerkin(problem, basis)
            plan = self._plan(model, basis, state, steps, starts, explore, deadline)
            stage, true = stage or self.report.stage, plan.carry_out(problem, state, steps)
            error = abs(true.cost - plan.path.cost) / true.cost_scale
            if error < _MODEL_ERROR or deadline.remaining < 0:
                break
            snapshots = reduce.path_snapshots(problem, self.space, true)
            starts, explore = [true], False
        self.report = self.report._replace(stage=stage)  # later passes stay in the first's basin
        return plan, error

    def completed(self, plan: Plan) -> Plan:
        """A deferred plan with its narrow tree."""
        problem, found = self.problem, Polished(plan.path, plan.quadratic, smooth=True)
        scaled = ScaledModel(problem, self.space, problem.initial_state)
        plan = assemble(scaled, None, found, problem.n_steps, self.width, NEVER, self.feedback)
        self.nodes += 0 if plan.tree is None else plan.tree.n_nodes
        return plan

    def model_for(self, basis: Array | None) -> Model:
        """The model that a plan with this basis was made in."""
        if basis is None:
            return self.problem
        if self.problem.is_linear_quadratic:
            return LinearModel(self.problem, basis)
        return reduce.galerkin(self.problem, basis)

    @property
    def _depth(self) -> int:
        return min(self.lookahead or self.problem.n_steps, self.problem.n_steps)

    @property
    def _keeps_entries(self) -> bool:
        """Whether a linear model's entries may differ in units, so that none can be dropped."""
        problem = self.problem
        most = SMALL_STATE if problem.grid is not None else MIXED_STATE
        return problem.is_linear_quadratic and problem.state_dim <= most

    @property
    def _convex(self) -> bool:
        return self.problem.is_linear_quadratic and not self.problem.is_constrained

    def _plan(
        self,
        model: Model,
        basis: Array | None,
        state: Array,
        steps: range,
        starts: list[Path],
        explore: bool,
        deadline: Deadline,
    ) -> Plan:
        self._size(None if basis is None else len(basis)).require_within(self.memory_limit)
        typical = self.problem.initial_state
        if basis is None:
            scaled = ScaledModel(
                model, self.space, typical, False, list(self._known_disturbances())
            )
        else:
            scaled = ScaledModel(model, self.space, basis @ typical, not self._keeps_entries)
            state, starts = basis @ state, [replace(p, states=p.states @ basis.T) for p in starts]
        trees = Trees(scaled, state, steps, deadline, self.width, self.controls)
        plan = self._solve(trees, basis, starts, explore)
        self.nodes, self._first_infeasible = self.nodes + trees.nodes, trees.first_infeasible
        return plan

    def _solve(self, trees: Trees, basis: Array | None, starts: list[Path], explore: bool) -> Plan:
        found = (search if self.space.members is None else search_finite)(trees, starts, explore)
        return self._assemble(trees, basis, found)

    def _assemble(self, trees: Trees, basis: Array | None, found: Polished) -> Plan:
        # The least violation has a warning of its own.
        self.report = Report(found.stage, "" if found.path.violations.any() else found.trouble)
        last, width = self.problem.n_steps, self.width
        if self.calm and basis is None and found.smooth and not self.problem.is_constrained:
            plan = assemble(trees.scaled, basis, found, last, width, trees.deadline, None)
            return replace(plan, deferred=True)
        plan = assemble(trees.scaled, basis, found, last, width, trees.deadline, self.feedback)
        trees.nodes += 0 if plan.tree is None else plan.tree.n_nodes
        return plan

    def _size(self, reduced_rank: int | None) -> PlanSize:
        problem, width = self.problem, self.width or default_width(self.space)
        children = self.space.most_children if self.controls is None else len(self.controls)
        unknowns, stepped = problem.state_dim, reduced_rank or problem.state_dim
        rank = reduced_rank or min(unknowns, 32)
        return PlanSize(self._depth, width, children, unknowns, stepped, rank, problem.control_dim)

    def _linear_model(self, state: Array, steps: range) -> LinearModel | None:
        problem = self.problem
        if self._keeps_entries:
            return LinearModel(problem, np.eye(problem.state_dim))
        if problem.is_constrained:  # it may see any part of the state
            size = max(np.linalg.norm(state), np.linalg.norm(problem.initial_state))
            return reachable_model(problem, state, len(steps), MARGIN / 10 * float(size))
        if not self._linear:
            self._linear.append(control_model(problem, self._depth, _SUBSPACE_ACCURACY))
        return self._linear[0]

    def _learn(self, previous: Plan, state: Array, n: int) -> float:
        """How far the state is from the plan. A direction that its frame lacked is remembered."""
        deviation, rest = previous.locate(state, n)
        unexplained = np.linalg.norm(rest) / previous.frame.size if previous.slack < np.inf else 0.0
        if previous.slack < unexplained < np.inf and not self.problem.is_linear_quadratic:
            self.disturbances = np.vstack([self.disturbances, unit_rows(rest)])[-_REMEMBERED:]
        return float(np.hypot(np.linalg.norm(deviation), unexplained))

    def _known_disturbances(self) -> Array:
        """Once there has been a disturbance, the grid's smooth modes are likely ones too."""
        grid = self.problem.grid
        if grid is None or not len(self.disturbances):
            return self.disturbances
        return np.vstack([quick_pod(grid.modes, 1e-3, _REMEMBERED), self.disturbances])

    def _published_start(self, settings: TreeSettings, state: Array, steps: range) -> list[Path]:
        try:
            tree = settings.solve(state, steps)
        except InfeasibleError:
            return []  # the search may yet find a feasible plan, or the least violating one
        self.nodes += tree.n_nodes
        return replay(self.problem, state, steps.start, tree.optimal_controls[None])
