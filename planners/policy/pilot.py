"""Answer a batch of states, each from the policy of its own episode."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from planners.core.errors import ConstraintWarning, PlanWarning
from planners.core.fingerprint import Snapshot
from planners.feedback.value_tree import ValueTree
from planners.planning.check import Report
from planners.planning.pipeline import Pipeline
from planners.planning.plan import Plan, TreePlan
from planners.policy.episodes import Episode, Episodes
from planners.policy.expectation import Expectation
from planners.policy.inherited import Inherited
from planners.policy.library import SPARE, Library
from planners.policy.policy import Policy
from tsa_gym.arrays import Array

_CALLER = 5  # frames from a warning here to the user's call of `act`


@dataclass(eq=False)
class Pilot:
    """All that a planner remembers. There is a library for each row, or one for them all."""

    pipeline: Pipeline
    libraries: list[Library]
    episodes: Episodes = field(default_factory=Episodes)
    inherited: Inherited | None = None
    snapshot: Snapshot | None = None  # of the user's functions, when the policies were made

    def library(self, row: int, size: int) -> Library:
        """A batch that is not the vector environment's own is planned for its loudest copy."""
        if size == len(self.libraries):
            return self.libraries[row]
        return max(self.libraries, key=lambda each: each.randomness.plant.noise.typical_size)

    def controls(self, states: Array, steps: list[int]) -> Array:
        """The (k, m) controls. A final state, which vector loops pass too, gets zeros."""
        problem, states = self.pipeline.problem, states.copy()  # a caller may reuse its array
        controls = np.zeros((len(states), problem.control_dim))
        before = self.find(states, steps)
        after: list[Episode | None] = [None] * len(states)
        by_tree: dict[tuple[Policy, int], list[int]] = {}
        for row, (state, n) in enumerate(zip(states, steps, strict=True)):
            if n < problem.n_steps:
                library, episode = self.library(row, len(states)), before[row]
                library.capacity = max(library.capacity, SPARE + len(states))
                policy, plan = self.answering(library, episode, state, n, row)
                after[row] = Episode(policy, n, state, controls[row])
                _warn_of(policy, plan, n, taken_up=not episode or policy is not episode.policy)
                if plan is None:
                    by_tree.setdefault((policy, n), []).append(row)
                else:
                    controls[row] = plan.control(state, n, self.pipeline.feedback)
        for (policy, n), rows in by_tree.items():
            assert policy.tree is not None
            controls[rows], values = policy.tree.answer(policy.tree.reduced(states[rows]), n)
            for row in np.array(rows)[~(values < np.inf)].tolist():  # it allows none that it tried
                plan = self.library(row, len(states)).calm(policy, states[row], n)
                controls[row] = plan.control(states[row], n, self.pipeline.feedback)
        self.episodes.note(before, after)
        return controls

    def find(self, states: Array, steps: list[int]) -> list[Episode | None]:
        """Each state's episode. If the user's functions have changed, no policy is left."""
        if self.snapshot is not None and self.snapshot.changed(min(steps, default=0)):
            self.forget()
        return self.episodes.find(self.pipeline.problem, states, steps)

    def forget(self) -> None:
        """Drop every policy, since the model is another now."""
        self.pipeline.forget()
        self.episodes.forget_policies()
        self.inherited = self.snapshot = None
        for library in self.libraries:
            library.forget()

    def answering(
        self, library: Library, episode: Episode | None, state: Array, n: int, row: int
    ) -> tuple[Policy, Plan | None]:
        """The policy for this state of the episode, and its plan unless its tree answers."""
        previous = episode.policy if episode else None
        known = self.inherited.around(previous, state, n, row) if self.inherited else [previous]
        for policy in filter(None, known):
            if policy.in_tree(state, n):
                return policy, None
            if plan := library.plan_of(policy, state, n):
                return policy, plan
        if previous and previous.plan:
            policy = library.after(previous, state, n)
        else:
            policy = library.rooted(state, n) if episode else library.first(state, n)
        if self.snapshot is None and policy.plan is not None:
            path = policy.plan.path
            states = policy.plan.lifted(path.states)
            early = path.start == 0 and path.steps.stop == self.pipeline.problem.n_steps
            along = (states, path.controls) if early and not self.pipeline.problem.fixed else ()
            self.snapshot = Snapshot(self.pipeline.problem, *along)
        if policy.in_tree(state, n):
            return policy, None
        return policy, library.plan_of(policy, state, n) or policy.plan

    def tree_at(self, n: int) -> ValueTree:
        """A tree of values with a level for step n. If only a plan answers there, it is grown."""
        policies = [each.policy for row in self.episodes.rows.values() for each in row]
        policies += [policy for library in self.libraries for policy in library.kept.values()]
        plans = [policy.plan for policy in policies if policy and policy.plan]
        trees = [policy.tree for policy in policies if policy]
        trees += [plan.values for plan in plans if isinstance(plan, TreePlan)]
        for tree in trees:
            if type(tree) is ValueTree and n in tree.steps:
                return tree
        plans += [each.plan for each in self.inherited.plans if each.plan] if self.inherited else []
        for plan in plans:
            if n in plan.path.steps:
                state = plan.lifted(plan.path.states[0])
                randomness = self.library(0, 1).randomness
                return Expectation(
                    self.pipeline, randomness, plan, Report(), state, state[None]
                ).sketch()
        raise ValueError(
            f"This planner has no tree of values for step {n}, and no plan to grow one around. "
            "Call `act` first, at that step or an earlier one."
        )


def _warn_of(policy: Policy, plan: Plan | None, n: int, taken_up: bool) -> None:
    """Every episode that takes a policy up is told, whether or not it was made for that one."""
    if taken_up and policy.report.warning:
        warnings.warn(policy.report.warning, PlanWarning, stacklevel=_CALLER)
    if taken_up and policy.risk_warning:
        warnings.warn(policy.risk_warning, ConstraintWarning, stacklevel=_CALLER)
    if plan is not None and plan.path.violations[n - plan.path.start :].any():
        warnings.warn(
            "No plan from this state meets the constraint; taking the least-violating action.",
            ConstraintWarning,
            stacklevel=_CALLER,
        )
