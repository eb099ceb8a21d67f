"""Decide what answers under noise: a tree of expected values, or plans that ignore the noise."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from planners.core.budget import Deadline
from planners.core.frame import SMALL_STATE
from planners.core.linear import LinearModel
from planners.core.path import Path
from planners.feedback import judge
from planners.feedback.episodes import Feedback, World
from planners.feedback.noise import Noise
from planners.feedback.passes import TRIAL_SEED, WIDTHS, Candidate, Passes
from planners.feedback.refine import replayed
from planners.planning.ablations import TreeOnly
from planners.planning.cache import PlanCache
from planners.planning.pipeline import Pipeline
from planners.planning.plan import Plan
from tsa_gym.arrays import Array

_STRAIGHT = 0.01  # of the cost: the `bend` below which allowing for the noise would gain nothing
_CLOSE = 0.01  # of the cost: a tree that comes this near to plans and to its own values is sound
_TIE, _CLEAR = 0.003, 0.03  # of the cost, between a tree and planning again
_HOPELESS = 0.4  # of the cost: a tree that would still overrun its values so much is given up
_PAIRS = 3  # of episodes that plan again, at most
_WORK, _MOST_WORK = 3e8, 3e9  # for a tree that is sound already, and for any tree


class Replanning:
    """The feedback of a planner that has no tree for the noise. It keeps plans of its own."""

    def __init__(self, pipeline: Pipeline, first: Plan, basis: Array | None) -> None:
        self._pipeline, self._basis = copy.copy(pipeline), basis
        self._cache = PlanCache(pipeline.memory_limit)
        self._cache.use(first, -1)

    def __call__(self, states: Array, n: int) -> Array:
        states = states if self._basis is None else states @ self._basis
        feedback = self._pipeline.feedback
        return np.array(
            [self.plan(y, n, row).control(y, n, feedback) for row, y in enumerate(states)]
        )

    def plan(self, state: Array, n: int, row: int) -> Plan:
        """A plan that covers the problem's state."""
        plan = self._cache.covering(state, n, row)
        if plan is None:
            plan = self._pipeline.make(state, n, self._cache.warm_start(n, row))
            self._cache.use(plan, row)
        return plan


def gains(plan: Plan, basis: Array | None) -> Feedback:
    """The plan's own feedback, however far the states are; they are in `basis`'s coordinates."""
    if (quadratic := plan.quadratic) is None:
        return replayed(plan.path)

    def feedback(states: Array, n: int) -> Array:
        reduced = plan.reduced(states) if basis is None else states
        return plan.space.nearest(np.nan_to_num(quadratic.steer(n - plan.path.start, reduced)))

    return feedback


@dataclass(eq=False)
class Contest:
    """One decision, from a state at step n that `plan` covers."""

    pipeline: Pipeline
    noise: Noise
    plan: Plan
    state: Array
    n: int
    gained: bool = False  # whether the tree has proved clearly cheaper than planning again

    @cached_property
    def world(self) -> World:
        """A linear model with no constraint holds all that matters of any state. Others do not."""
        problem, plan, root = self.pipeline.problem, self.plan, self.state
        exact = isinstance(plan.model, LinearModel) and not problem.is_constrained
        model, basis = (plan.model, plan.basis) if exact else (problem, None)
        noise = self.noise
        if self.n == 0 and noise.start and noise.explains(root - problem.initial_state):
            root = problem.initial_state
        else:
            noise = replace(noise, start=0.0)
        root = root if basis is None else basis @ root
        steps, mixed_units = range(self.n, plan.path.steps.stop), problem.state_dim <= SMALL_STATE
        return World(model, plan.space, basis, noise.projected(basis), root, steps, mixed_units)

    @cached_property
    def passes(self) -> Passes:
        """The growth of the tree."""
        pipeline, world, width = self.pipeline, self.world, self.pipeline.width
        room = int(pipeline.memory_limit / (32 * len(world.state) * (len(world.steps) + 1)))
        if room < (width or max(WIDTHS)):
            width = max(room, 1)
        deadline = Deadline.after(pipeline.time_budget)
        return Passes(
            world, self._path, self._gains, self.plan.frame.span, pipeline.feedback, width, deadline
        )

    def plan_suffices(self) -> bool:
        """Whether the plan's quadratic feedback is as good as exact under this noise."""
        if self.plan.tree is None:
            return False
        if isinstance(self.plan.model, LinearModel):
            return True
        world = self.world.at(self._path.states[0], self.n)
        return judge.bend(world, self._gains) < _STRAIGHT * self._path.cost_scale

    def binds(self, risk: float) -> bool:
        """Whether keeping to the plan would break a constraint more often than this."""
        return self.world.model.is_constrained and judge.exposure(self.world, self._path) > risk

    def safest(self, risk: float) -> Candidate | None:
        """A tree for a constraint that binds. Plans cannot meet the risk, so they are no rival."""
        found = self.passes.within(risk)
        return found if found and (found.trial.risk <= risk or self._beats_gains(found)) else None

    def cheapest(self, price: float, proven: bool) -> Candidate | None:
        """A tree that is no worse than planning again. `proven` if an earlier one was shown so."""
        passes, best, sound, costs = self.passes, None, False, [np.inf]
        # The nearest node's value is too coarse to beat plans, in more than a few dimensions.
        coarse = self.pipeline.feedback == "nearest" and not self.world.mixed_units
        # A plan with smooth feedback of its own is too good a fallback to wait minutes for a tree.
        affordable = _MOST_WORK if self.plan.tree is None else _WORK
        if coarse or passes.work(sum(WIDTHS[:2])) > affordable:
            return None
        for done, (best, settled) in enumerate(passes.improving(price), 1):
            ahead = passes.work(sum(WIDTHS[: done + 1]))
            costs.append(best.cost.mean)
            if done > 1 and (settled or ahead > _WORK):
                progress = costs[-2] - costs[-1]
                if best.overrun - 4 * progress > _HOPELESS * self._scale(best):
                    return None
                sound = self._is_sound(best)
                if settled or sound or ahead > _MOST_WORK or (proven and done > 2):
                    break
        if best is None or not self._beats_gains(best):
            return None
        # Without the polish a plan takes seconds, so episodes that plan again take minutes.
        trusted = isinstance(self.pipeline, TreeOnly) and self._costs_as_expected(best)
        return best if proven or sound or trusted or self._beats_replanning(best) else None

    @cached_property
    def _path(self) -> Path:
        path = self.plan.carry_out(self.pipeline.problem, self.state, self.world.steps)
        basis = self.world.basis
        return path if basis is None else replace(path, states=path.states @ basis.T)

    @cached_property
    def _gains(self) -> Feedback:
        return gains(self.plan, self.world.basis)

    @cached_property
    def _replanning(self) -> Replanning:
        return Replanning(self.pipeline, self.plan, self.world.basis)

    def _scale(self, candidate: Candidate) -> float:
        return max(self._path.cost_scale, abs(candidate.cost.mean))

    def _beats_gains(self, candidate: Candidate) -> bool:
        theirs = self.world.run(self._gains, len(candidate.trial.costs), TRIAL_SEED)
        excess = candidate.trial.excess(theirs, candidate.tree.price)
        return excess.mean <= excess.error + _TIE * self._scale(candidate)

    def _allowed(self, candidate: Candidate) -> float:
        return _CLOSE * (self._scale(candidate) + abs(candidate.cost.mean - self._path.cost))

    def _costs_as_expected(self, candidate: Candidate) -> bool:
        # If starts are spread, the root's nodes are spread somewhat more, which raises their mean.
        chance = 3 * candidate.cost.error + candidate.tree.levels[0].values.std() / 2
        return bool(abs(candidate.overrun) <= self._allowed(candidate) + chance)

    def _is_sound(self, candidate: Candidate) -> bool:
        """Whether the tree costs what it expects to, and with no noise what plans cost.

        Plans are made from the root, from other starts, and from a state that noise has led to.
        """
        (tree, trial), world, allowed = candidate, self.world, self._allowed(candidate)
        if not self._costs_as_expected(candidate):
            return False
        later = len(world.steps) // 3
        spots = [(self._path.states[0], 0), (trial.states[later, 0], later)]
        spots += [(state, 0) for state in trial.states[0, 1:]] if world.noise.start else []
        for state, level in spots:
            there, n = world.at(state, self.n + level), self.n + level
            try:
                plan = self._replanning.plan(
                    state if world.basis is None else state @ world.basis, n, 0
                )
            except ValueError:  # no plan from there is feasible, or finite
                continue
            if (
                not there.calm_cost(tree.controls)
                <= there.calm_cost(gains(plan, world.basis)) + allowed
            ):
                return False
        return True

    def _beats_replanning(self, candidate: Candidate) -> bool:
        """By episodes that really plan again, which are slow, so only as many as it takes."""
        shares: list[float] = []
        while len(shares) < _PAIRS and self.passes.deadline.remaining > 0:
            try:
                excess = judge.excess_over(
                    self.world, candidate.tree, self._replanning, len(shares)
                )
            except ValueError:  # planning again has come to a state with no finite plan
                return True
            shares.append(excess / self._scale(candidate))
            if not abs(np.mean(shares)) < _CLEAR:
                break
        self.gained = bool(shares and np.mean(shares) < -_CLOSE)
        return bool(shares) and not np.mean(shares) > _TIE
