"""The trees that a planner answers from under process noise, and when it grows one."""

from dataclasses import dataclass, field, replace

import numpy as np

from planners.core.frame import SMALL_STATE
from planners.feedback.choose import evaluations
from planners.feedback.episodes import World
from planners.feedback.noise import Noise
from planners.feedback.passes import TRIAL_SEED, Candidate
from planners.feedback.value_tree import ValueTree
from planners.planning.contest import Contest, Replanning, gains
from planners.planning.pipeline import Pipeline
from planners.planning.plan import Plan
from tsa_gym.arrays import Array

_KEPT = 32  # trees
_VALUE_WORK = 1e8  # spent on an expected value
_REPLANNED = 16  # episodes behind an expected value, if they must plan again as they go


@dataclass
class Verdicts:
    """What earlier contests have shown, so that none is held again in vain."""

    declined_from: int  # no tree was worth having from this step on, unless a constraint binds
    unsafe: bool = False  # no tree was of use even where one did
    price: float | None = None  # of a breach, in the latest tree that was kept
    gained: bool = False  # a tree was safer or cheaper than plans, and not only quicker
    regrown: int = -1  # the step at which this episode last grew a tree
    dormant: bool = False  # the plans were made by a release that had no such trees


@dataclass(eq=False)
class Policies:
    """The trees, from the oldest to the newest."""

    pipeline: Pipeline
    noise: Noise
    risk: float
    filtered: bool = False  # whether states are a filter's estimates
    trees: list[ValueTree] = field(default_factory=list)
    verdicts: Verdicts = field(init=False)

    def __post_init__(self) -> None:
        self.verdicts = Verdicts(self.pipeline.problem.n_steps)

    def control(self, state: Array, n: int) -> Array | None:
        """The control of the first tree that covers the state, if one does and finds any."""
        if n == 0:
            self.verdicts.regrown = -1
        for tree in self.trees:
            if tree.covers(reduced := tree.reduced(state), n):
                controls, values = tree.best(reduced[None], n)
                if values[0] < np.inf:
                    return controls[0]
        return None

    def wants(self, n: int) -> bool:
        """Whether a state at step n that no tree covers may be worth one."""
        verdicts = self.verdicts
        if not self.noise.step or verdicts.dormant:
            return False
        latest = self.trees[-1].steps if self.trees else range(0)
        if 0 < verdicts.regrown <= n < verdicts.regrown + len(latest) // 2:
            return False  # it left that tree at once, so the noise is not what trees are grown for
        if n and self.trees and not verdicts.gained and any(n in tree.steps for tree in self.trees):
            return False  # a plan is as good and far sooner made, until the state is back in a tree
        constrained = self.pipeline.problem.is_constrained
        return not verdicts.unsafe and (n < verdicts.declined_from or constrained)

    def consider(self, plan: Plan, state: Array, n: int) -> str | None:
        """Grow a tree from the state if it is worth having. Returns a warning, if one is due."""
        problem, verdicts = self.pipeline.problem, self.verdicts
        if problem.terminal_equality is not None:
            verdicts.unsafe = True
            return self._unmet("Under process noise no policy can meet a terminal_equality")
        if plan.path.violations.any() or self._covering(state, n):
            return None
        contest = Contest(self.pipeline, self.noise, plan, state, n)
        risk = self.risk * len(contest.world.steps) / (problem.n_steps - n)  # a lookahead's share
        binds, found = contest.binds(risk), None
        # In mid-episode the price stays: it is what holds whole episodes to the risk.
        proven = n > 0 and verdicts.price is not None
        if not binds and (n >= verdicts.declined_from or contest.plan_suffices()):
            verdicts.declined_from = min(verdicts.declined_from, n)
            return None
        if proven or not binds:
            found = contest.cheapest(verdicts.price or plan.path.cost_scale, proven)
        if not proven and (binds or (found is not None and found.trial.risk > risk)):
            binds, found = True, contest.safest(risk)
        self.pipeline.nodes += contest.passes.nodes
        verdicts.regrown = n
        if found is not None:
            self._keep(found, plan.expires)
            verdicts.gained |= binds or contest.gained
        elif binds and not proven:
            verdicts.unsafe = True
            return self._unmet(
                "No policy was found that is safer than the plan, in the time allowed"
            )
        elif not proven:
            verdicts.declined_from = n
        if found is not None and not proven and found.trial.risk > max(risk, 1e-6):
            share = min(found.trial.risk, 1.0)
            return self._unmet(
                f"The safest policy found breaks a constraint in {share:.1%} of episodes"
            )
        if binds and self.filtered and not proven:
            return (
                f"risk={self.risk:g} is met by the filter's estimate, and the true state may break "
                "a constraint more often. Tighten the constraint by the estimate's spread."
            )
        return None

    def expected_cost(self, plan: Plan | None, noise: Noise, state: Array, n: int) -> float:
        """The mean cost of simulated episodes. `plan` is needed unless a tree `reaches_the_end`."""
        pipeline, problem, tree = self.pipeline, self.pipeline.problem, self._covering(state, n)
        steps, noise = range(n, problem.n_steps), replace(noise, start=0.0)
        world = World(problem, pipeline.space, None, noise, state, steps, len(state) <= SMALL_STATE)
        work = len(steps) * evaluations(pipeline.space) * (len(state) + 40)
        count = 2 * int(np.clip(_VALUE_WORK / work / 2, 64, 4096))
        if plan is None or self.reaches_the_end(state, n):
            assert tree is not None
            run = world.run(lambda y, n: tree.controls(tree.reduced(y), n), count, TRIAL_SEED + 1)
        elif (
            plan.expires == steps.stop and Contest(pipeline, noise, plan, state, n).plan_suffices()
        ):
            run = world.run(gains(plan, None), count, TRIAL_SEED + 1)
        else:
            run = world.run(Replanning(pipeline, plan, None), _REPLANNED, TRIAL_SEED + 1)
        return float(run.costs.mean())

    def reaches_the_end(self, state: Array, n: int) -> bool:
        """Whether a tree covers the state, and has a policy up to the horizon."""
        tree = self._covering(state, n)
        return tree is not None and tree.steps.stop == self.pipeline.problem.n_steps

    def _covering(self, state: Array, n: int) -> ValueTree | None:
        return next((tree for tree in self.trees if tree.covers(tree.reduced(state), n)), None)

    def _keep(self, found: Candidate, expires: int) -> None:
        """The first tree stays, since most episodes start in it."""
        tree, depth = found.tree, expires - found.tree.start
        trees = [
            *self.trees,
            replace(tree, levels=tree.levels[: depth + 1], centres=tree.centres[:depth]),
        ]
        while len(trees) > 2 and (
            len(trees) > _KEPT or sum(t.nbytes for t in trees) > self.pipeline.memory_limit
        ):
            del trees[1]
        self.trees, self.verdicts.price = trees, tree.price

    def _unmet(self, why: str) -> str:
        return (
            f"{why}, so risk={self.risk:g} is not met. Relax the constraint, widen the control "
            "bounds, or raise risk."
        )
