"""Which policy answers a state, and the policies that are kept so as not to make them again."""

import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from planners.core.budget import NEVER, Deadline
from planners.core.compiled import planning
from planners.feedback.passes import TRIAL_SEED
from planners.feedback.world import World
from planners.horizon.tail import charged_trees
from planners.planning.pipeline import Pipeline
from planners.planning.plan import Plan
from planners.planning.stats import Stats
from planners.policy.expectation import Expectation
from planners.policy.policy import Policy
from planners.policy.progress import watched
from planners.policy.randomness import Randomness
from tsa_gym.arrays import Array

SPARE = 32  # policies kept besides one for each row of a batch
_SEARCH_SHARE = 0.4  # of a `time_budget`, if a tree of expected values may follow
_WORKING_SHARE = 0.85  # of it: the rest is for the step under way, and for checking the plan
_EPISODES = 256  # simulated, to see where a policy leads

Root = tuple[int, bytes]  # a step, and a state in float32; no state for the usual starts
USUAL: Root = 0, b""


@dataclass(eq=False)
class Library:
    """The policies for one size of noise. What it returns never depends on what it has kept.

    The *usual* policy is the one for the problem's own start, or under noise for all the starts
    that the environment draws. An episode that begins elsewhere gets a policy of its own, unless
    it begins late at a state that the usual one answers for, and within `risk`.
    """

    pipeline: Pipeline
    randomness: Randomness
    risk: float
    stats: Stats
    kept: OrderedDict[Root, Policy] = field(default_factory=OrderedDict)
    capacity: int = SPARE
    loaded: Policy | None = None  # a file's usual policy for another noise, whose plan still holds
    _bytes: int = 0  # of the policies that were made here and are kept

    def first(self, state: Array, n: int) -> Policy:
        """The policy of an episode that begins at this state."""
        start, randomness = self.pipeline.problem.initial_state, self.randomness
        if n == 0 and np.array_equal(state.astype(np.float32), start.astype(np.float32)):
            return self._usual()
        spread = randomness.matters and randomness.starts_vary and self._may_need_a_tree
        if spread if n == 0 else n < self.pipeline.first_expiry:
            try:
                usual = self._usual()
                covered = usual.in_tree(state, n) or self.plan_of(usual, state, n)
                if covered and (n == 0 or self._is_safe(usual, state, n)):
                    return usual
            except ValueError:  # no plan from the problem's own start is feasible, or finite
                pass
        return self.rooted(state, n)

    def rooted(self, state: Array, n: int) -> Policy:
        """The policy whose root is this state."""
        return self._remembered((n, state.tobytes()), lambda: self._make(state, n, state[None]))

    def after(self, previous: Policy, state: Array, n: int) -> Policy:
        """The policy of an episode that has left the one before."""
        tree = previous.tree
        if tree is not None and n == previous.expires and previous.plan is not None:
            window = self._next_window(previous)
            if window is not None and window.in_tree(state, n):
                return window
        return self._make(state, n, state[None], previous)

    def plan_of(self, policy: Policy, state: Array, n: int) -> Plan | None:
        """The policy's plan, if it covers the state. Its narrow tree waits until one strays."""
        plan = policy.plan
        if plan is None or n >= policy.expires or plan.distance(state, n) <= 1:
            return plan if n < policy.expires else None
        if not (plan.deferred and plan.path.start < n < plan.expires):
            return None
        if "plan" not in policy.derived:
            with self._spending():
                policy.derived["plan"] = self.pipeline.completed(plan)
        complete = policy.derived["plan"]
        assert isinstance(complete, Plan)
        return complete if complete.distance(state, n) <= 1 else None

    def calm(self, previous: Policy | None, state: Array, n: int) -> Plan:
        """A plan from the state that takes no heed of the noise."""
        plan = previous and self.plan_of(previous, state, n)
        before = Policy(previous.plan if previous else None, treeless=True)
        return plan or self._make(state, n, state[None], before).plan  # type: ignore[return-value]

    @property
    def _may_need_a_tree(self) -> bool:
        pipeline = self.pipeline
        return not (pipeline.convex and pipeline.space.members is None and self.randomness.additive)

    def _usual(self) -> Policy:
        start = self.pipeline.problem.initial_state.astype(np.float32).astype(float)

        def make() -> Policy:
            varies = self.randomness.matters and self.randomness.plant.has_random_starts
            roots, old = self.randomness.starts() if varies else start[None], self.loaded
            if old is None or old.plan is None or not self.randomness.matters:
                return self._make(start, 0, roots)
            with self._spending() as deadline:
                parts = self.pipeline, self.randomness, old.plan, old.report, start, roots
                return replace(Expectation(*parts).policy(self.risk, None, deadline), roots=roots)

        return self._remembered(USUAL, make)

    def _remembered(self, root: Root, make: Callable[[], Policy]) -> Policy:
        """Nothing is kept of a policy that Ctrl-C interrupts."""
        if root not in self.kept:
            self.kept[root] = made = make()
            self._bytes += made.nbytes
            while len(self.kept) > self.capacity or self._bytes > self.pipeline.memory_limit:
                oldest = next((other for other in self.kept if other not in (root, USUAL)), None)
                if oldest is None:
                    break
                self._bytes -= self.kept.pop(oldest).nbytes
        self.kept.move_to_end(root)
        return self.kept[root]

    def forget(self) -> None:
        """Drop all that is kept."""
        self.kept, self.loaded, self._bytes = OrderedDict(), None, 0

    def _next_window(self, policy: Policy) -> Policy | None:
        """Under a `lookahead`, one tree for all the states that this one's episodes come to."""
        if "window" not in policy.derived:
            tree, n = policy.tree, int(policy.expires)
            assert tree is not None and policy.plan is not None
            with self._spending():
                roots = self._reached(policy, n)
            try:
                window = self._make(np.median(roots, axis=0), n, roots, policy)
            except ValueError:  # the middle of those states may be no state to plan from
                window = None
            policy.derived["window"] = window
        found = policy.derived["window"]
        return found if isinstance(found, Policy) else None

    def _is_safe(self, policy: Policy, state: Array, n: int) -> bool:
        """Whether episodes of the policy from this state keep to `risk`, as far as a few tell."""
        tree = policy.tree
        if tree is None or not self.pipeline.problem.is_constrained:
            return True
        with self._spending():
            world = replace(self._world(policy), roots=state[None], steps=range(n, tree.steps.stop))
            risk = world.run(tree.controls, _EPISODES, TRIAL_SEED).risk
        return risk <= self.risk + 2 * np.sqrt(self.risk / _EPISODES)

    def _reached(self, policy: Policy, n: int) -> Array:
        """Where episodes of the policy's tree are at step n."""
        tree, seen = policy.tree, list[Array]()
        assert tree is not None

        def feedback(states: Array, step: int) -> Array:
            seen.append(states)
            return tree.on_full_states(states, step)

        world = replace(self._world(policy), steps=range(tree.start, n + 1))
        world.run(feedback, _EPISODES, TRIAL_SEED)
        return seen[-1]

    def _world(self, policy: Policy) -> World:
        """The full problem with its noise, from the roots of the policy's tree."""
        problem, plan, roots = self.pipeline.problem, policy.plan, policy.roots
        assert plan is not None and roots is not None
        path = plan.carry_out(problem, np.median(roots, axis=0), plan.path.steps)
        return World(problem, plan.space, None, self.randomness.along(path), roots, path.steps)

    def _make(self, state: Array, n: int, roots: Array, previous: Policy | None = None) -> Policy:
        pipeline = self.pipeline
        before, tree = (previous.plan, previous.tree) if previous else (None, None)
        noisy = (
            self.randomness.matters and pipeline.searching and not (previous and previous.treeless)
        )
        # A plan that was enough for the noise is followed by another, up to the end of its window.
        if before and tree is None and n < before.expires:
            noisy = False
        with self._spending() as deadline:
            hurried = deadline.share(_SEARCH_SHARE) if noisy and self._may_need_a_tree else deadline
            plan, report = pipeline.make(state, n, before, hurried, noisy)
            policy = Policy(plan, None, report, treeless=bool(previous and previous.treeless))
            if previous and previous.tree and noisy and _returns(plan, previous):
                policy = replace(policy, tree=tree, roots=previous.roots)
            elif noisy:
                expectation = Expectation(pipeline, self.randomness, plan, report, state, roots)
                self._charge_the_rest(expectation)
                price = tree.price if tree else None
                policy = replace(expectation.policy(self.risk, price, deadline), roots=roots)
        stats, report = self.stats, policy.report
        stats.plans, stats.stage = stats.plans + 1, report.stage
        stats.converged, stats.failure = not report.trouble, report.failure
        return policy

    def _charge_the_rest(self, expectation: Expectation) -> None:
        """Of a window. One of a single step would act by that charge, which no file holds."""
        pipeline, plan, state = self.pipeline, expectation.plan, expectation.state
        steps = plan.path.steps
        windowed = len(steps) > 1 and steps.stop < pipeline.problem.n_steps
        if windowed and not (plan.path.violations.any() or expectation.changes_nothing()):
            world = expectation.world
            trees = pipeline.trees(world.model, world.basis, state, steps, NEVER)
            path = (
                plan.path
                if world.basis is plan.basis
                else plan.carry_out(world.model, state, steps)
            )
            expectation.world = replace(world, model=charged_trees(trees, [path]).scaled.model)

    @contextmanager
    def _spending(self) -> Iterator[Deadline]:
        started, nodes = time.perf_counter(), self.pipeline.nodes
        budget = self.pipeline.time_budget
        with planning(), watched(budget and _WORKING_SHARE * budget) as deadline:
            yield deadline
        self.stats.seconds += time.perf_counter() - started
        self.stats.nodes += self.pipeline.nodes - nodes


def _returns(plan: Plan, policy: Policy) -> bool:
    """Whether the plan soon leads back into the policy's tree, or ends first."""
    path = plan.path
    soon = range(path.start + 1, path.start + max(len(path.steps) // 4, 3) + 1)
    if path.start >= policy.expires:
        return False
    states = plan.lifted(path.states)
    return soon.stop > policy.expires or any(
        policy.in_tree(states[n - path.start], n) for n in soon
    )
