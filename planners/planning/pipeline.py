"""Make a `Plan` for a `Problem`: choose the model to plan in, search it, and add the feedback."""

from dataclasses import dataclass, field, replace

import numpy as np

from planners.core.budget import NEVER, Deadline
from planners.core.controls import ControlSpace
from planners.core.errors import InfeasibleError
from planners.core.frame import SMALL_STATE, ScaledModel
from planners.core.linear import LinearModel
from planners.core.model import Model
from planners.core.path import Path, replay
from planners.core.subspace import control_model, reachable_model
from planners.feedback.value_tree import ValueTree
from planners.horizon.endings import as_episode, expiry
from planners.horizon.free_time import search_free_time
from planners.horizon.tail import charged_trees, uncharged
from planners.planning import reduce
from planners.planning.assemble import assemble
from planners.planning.check import Report, failure, infeasibility_advice, short_sighted
from planners.planning.plan import Plan, TreePlan
from planners.planning.sizes import PlanSize
from planners.polish.constraints import MARGIN
from planners.polish.polish import Polished
from planners.search.finite import search_finite
from planners.search.search import FAR, descend, search
from planners.search.trees import Trees, default_width
from planners.search.unpolished import improved, search_unpolished
from planners.tree.solve import TreeSettings
from tsa_gym.arrays import Array
from tsa_gym.guard import dropped_errors
from tsa_gym.problem import Problem

_MIXED_STATE = 64  # unknowns up to which a linear model on no grid keeps each in its own units
_SUBSPACE_ACCURACY = 1e-6
_MODEL_ERROR = 2e-3  # of the cost, above which a POD basis is improved
_BASES = 3
_UNHURRIED = 0.2  # of the time: the least share that a tree narrows itself to fit


@dataclass(eq=False)
class _Job:
    """One plan in the making."""

    state: Array
    steps: range
    deadline: Deadline
    noisy: bool
    explore: bool
    starts: list[Path] = field(default_factory=list)
    carried: Path | None = None  # what the plan before does from this state
    irreducible: bool = False


def _unsettled(limit: str) -> str:
    return (
        f"The search had not settled when it reached its {limit}, so a much better plan may exist. "
        f"Raise {limit}."
    )


@dataclass(eq=False)
class Pipeline:
    """Holds what all of a planner's plans share. No plan depends on any but its `previous`."""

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
    polishing: bool = True
    searching: bool = True  # False descends from rest, or from the plan before
    nodes: int = field(init=False, default=0)  # in all the trees grown
    _report: Report = field(init=False, default=Report())  # on the plan being made
    _first_infeasible: int | None = field(init=False, default=None)  # in the latest search

    def __post_init__(self) -> None:
        # A reduced model's rank is not known yet, so it is checked again when it is.
        reduced = self.problem.is_linear_quadratic or self.reduce
        rank = min(self.problem.state_dim, 8) if reduced else None
        self._size(rank).require_within(self.memory_limit)
        self.forget()

    def forget(self) -> None:
        """Drop what was worked out from the problem, which may have changed."""
        self._linear: list[LinearModel | None] = []

    def make(
        self, state: Array, n: int, previous: Plan | None, deadline: Deadline, noisy: bool
    ) -> tuple[Plan, Report]:
        """A plan from `state` at step n, starting from `previous` where that reaches so far.

        If it is `noisy`, a tree of expected values may follow, and needs only a rough path.
        """
        problem, steps = self.problem, range(n, min(n + self._depth, self.problem.n_steps))
        job = _Job(state, steps, deadline, noisy, explore=not self.convex)
        ample = deadline.share(_UNHURRIED)
        if previous is not None and previous.path.start <= n <= previous.path.steps.stop:
            job.carried = previous.carry_out(problem, state, steps)
            job.starts.append(job.carried)
            job.irreducible, far = previous.irreducible, previous.miss(state, n) > FAR
            job.explore &= n == 0 or far or steps.stop > previous.path.steps.stop
        fresh = job.explore or job.carried is None
        if fresh and self.published is not None:
            job.starts += self._published_start(self.published, state, steps)
        plan = self._plan_in_best_model(job)
        plan = replace(plan, irreducible=job.irreducible)
        if not plan.path.violations.any():
            why = short_sighted(problem, plan, state) or (
                failure(problem, plan, state) if fresh else None
            )
            return plan, self._report._replace(failure=why)
        if ample.remaining < 0:
            return plan, self._report._replace(unsettled=_unsettled("time_budget"))
        if n == 0:
            first = 1 + int(np.argmax(plan.path.violations > 0))
            advice = infeasibility_advice(problem, plan, state)
            raise InfeasibleError(
                max(first, self._first_infeasible or 0), advice + dropped_errors(problem)
            )
        return plan, self._report._replace(unsettled=None)

    def _plan_in_best_model(self, job: _Job) -> Plan:
        problem, state, steps, deadline = self.problem, job.state, job.steps, job.deadline
        linear = self._linear_model(state, steps) if problem.is_linear_quadratic else None
        if linear is not None:
            plan = self._plan(linear, linear.basis, job)
            violated = plan.path.violations.sum()
            # The model's error makes states that lie exactly on the boundary seem to cross it.
            if not violated or self._true_path(plan, job).violations.sum() > violated / 2:
                return plan
        if self.reduce and not job.irreducible:
            plan, error = self._plan_reduced(job)
            if error < _MODEL_ERROR or deadline.remaining < 0:
                return plan
            if self._size(None).bytes > self.memory_limit:
                why = f"its POD model errs by {error:.1%}, and the full one passes memory_limit"
                self._report = self._report._replace(trouble=why)
                return plan
            job.irreducible = True
        return self._plan(problem, None, job)

    def _plan_reduced(self, job: _Job) -> tuple[Plan, float]:
        """A plan on a POD basis, and the share by which its true cost differs."""
        problem, stage = self.problem, ""
        state, steps, carried, deadline = job.state, job.steps, job.carried, job.deadline
        if job.explore or carried is None:
            snapshots = reduce.coarse_snapshots(problem, self.space, state, steps)
        else:
            snapshots = reduce.path_snapshots(problem, self.space, carried)
        for _ in range(_BASES):
            basis = reduce.pod_basis(state, snapshots)
            model = reduce.galerkin(problem, basis)
            plan = self._plan(model, basis, job)
            stage, true = stage or self._report.stage, self._true_path(plan, job)
            error = abs(true.cost - plan.path.cost) / true.cost_scale
            if error < _MODEL_ERROR or deadline.remaining < 0:
                break
            snapshots = reduce.path_snapshots(problem, self.space, true)
            job = replace(job, starts=[true], explore=False)
        self._report = self._report._replace(stage=stage)  # later passes stay in the first's basin
        return plan, error

    def _true_path(self, plan: Plan, job: _Job) -> Path:
        return as_episode(self.problem, plan.carry_out(self.problem, job.state, job.steps))

    def completed(self, plan: Plan) -> Plan:
        """A deferred plan with its narrow tree."""
        problem, found = self.problem, Polished(plan.path, plan.quadratic, smooth=True)
        scaled = ScaledModel(problem, self.space, problem.initial_state)
        whole = assemble(scaled, None, found, self.width, NEVER, self.feedback)
        self.nodes += 0 if whole.tree is None else whole.tree.n_nodes
        return replace(whole, irreducible=plan.irreducible)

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
        most = SMALL_STATE if problem.grid is not None else _MIXED_STATE
        return problem.is_linear_quadratic and problem.state_dim <= most

    @property
    def reduces_exactly(self) -> bool:
        """Whether a linear model holds all that matters of any state."""
        problem = self.problem
        return problem.is_linear_quadratic and not problem.is_constrained and problem.until is None

    @property
    def convex(self) -> bool:
        """Whether the problem has one minimum, so that no tree is needed to find it."""
        return self.reduces_exactly and self.polishing

    @property
    def first_expiry(self) -> int:
        """The first step that a plan from step 0 no longer answers for."""
        return expiry(range(self._depth), self.problem.n_steps)

    def trees(
        self, model: Model, basis: Array | None, state: Array, steps: range, deadline: Deadline
    ) -> Trees:
        """The trees from the problem's `state`, in a model with this basis."""
        typical = self.problem.initial_state
        if basis is None:
            scaled = ScaledModel(model, self.space, typical)
        else:
            scaled = ScaledModel(model, self.space, basis @ typical, not self._keeps_entries)
            state = basis @ state
        size = self._size(None if basis is None else len(basis))
        room = int(size.width * self.memory_limit / size.bytes)
        return Trees(scaled, state, steps, deadline, self.width, self.controls, room)

    def _plan(self, model: Model, basis: Array | None, job: _Job) -> Plan:
        self._size(None if basis is None else len(basis)).require_within(self.memory_limit)
        trees = self.trees(model, basis, job.state, job.steps, job.deadline)
        starts = job.starts
        if basis is not None:
            starts = [replace(path, states=path.states @ basis.T) for path in starts]
        trees = charged_trees(trees, starts)
        found, values = self._search(trees, basis, starts, job)
        # The least violation has a warning of its own.
        trouble = "" if found.path.violations.any() else found.trouble
        # Only a converged polish can vouch for a search that time cut short in its first round.
        cut_short = job.deadline.remaining < 0 and found.quadratic is None and not trees.rivals
        limit = "time_budget" if cut_short else trees.limit
        unsettled = _unsettled(limit) if limit else None
        self._report = Report(found.stage, trouble, None, unsettled, trees.rivals)
        # Without noise a state seldom strays, so a nonlinear plan's narrow tree is left until then.
        calm = not job.noisy and job.carried is None and basis is None
        deferred = (
            calm
            and trees.scaled.model is model
            and found.smooth
            and not self.problem.is_constrained
        )
        feedback = None if deferred or not self.polishing else self.feedback
        plan = assemble(trees.scaled, basis, found, self.width, trees.deadline, feedback)
        plan = replace(plan, model=model, path=uncharged(model, plan.path, trees))
        self.nodes += trees.nodes + (0 if plan.tree is None else plan.tree.n_nodes)
        self._first_infeasible = trees.first_infeasible
        return replace(plan, deferred=deferred) if values is None else TreePlan.around(plan, values)

    def _search(
        self, trees: Trees, basis: Array | None, starts: list[Path], job: _Job
    ) -> tuple[Polished, ValueTree | None]:
        """The best path, and with no polish the tree of values that takes it."""
        if self.problem.until is not None:
            return search_free_time(
                trees, starts, job.explore and self.searching, self.polishing
            ), None
        if not self.searching:
            return descend(trees, starts), None
        if self.polishing:
            finite = self.space.members is not None
            return (search_finite if finite else search)(trees, starts, job.explore), None
        path, values = search_unpolished(trees, starts, job.explore), None
        if not job.noisy:
            path, values = improved(trees, basis, path, self.feedback)
        return Polished(path, stage="tree" if values is None else "interpolated values"), values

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
        if not self.reduces_exactly:  # a constraint or an ending may see any part of the state
            size = max(np.linalg.norm(state), np.linalg.norm(problem.initial_state))
            return reachable_model(problem, state, len(steps), MARGIN / 10 * float(size))
        if not self._linear:
            self._linear.append(control_model(problem, self._depth, _SUBSPACE_ACCURACY))
        return self._linear[0]

    def _published_start(self, settings: TreeSettings, state: Array, steps: range) -> list[Path]:
        try:
            tree = settings.solve(state, steps)
        except InfeasibleError:
            return []  # the search may yet find a feasible plan, or the least violating one
        self.nodes += tree.n_nodes
        return replay(self.problem, state, steps.start, tree.optimal_controls[None])
