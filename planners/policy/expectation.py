"""Give a plan a tree of expected values, unless the noise changes nothing."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from planners.core.budget import NEVER, Deadline
from planners.core.path import Feedback, Path
from planners.feedback.passes import DOUBTFUL, TRIAL_SEED, WORTHLESS, Candidate, Passes
from planners.feedback.pricing import Pricing
from planners.feedback.value_tree import ValueTree
from planners.feedback.world import World
from planners.horizon.endings import as_episode
from planners.planning.check import Report
from planners.planning.pipeline import Pipeline
from planners.planning.plan import Plan
from planners.policy.policy import Policy
from planners.policy.randomness import Randomness
from planners.polish.quadratic import steering
from tsa_gym.arrays import Array

_STRAIGHT = 0.01  # of the cost: the `bend` below which allowing for the noise would gain nothing
_MOST_DIRECTIONS = 12  # the first pass has too few nodes to fit a quadratic in more
_DRAWS = 8  # of the noise, each met at five sizes
_SKETCHED = (128, 256)
_NODE_BYTES = 1200  # beside its states: a node's patches, in the two trees that a pass holds


@dataclass(eq=False)
class Expectation:
    """The noise's part in one policy. The plan starts at `state`, and episodes at the `roots`."""

    pipeline: Pipeline
    randomness: Randomness
    plan: Plan
    report: Report
    state: Array
    roots: Array

    def policy(self, risk: float, price: float | None, deadline: Deadline) -> Policy:
        """A `price` is from the episode's earlier tree, and holds the whole episode to `risk`."""
        plan, report, problem = self.plan, self.report, self.pipeline.problem
        if problem.terminal_equality is not None:
            why = "Under process noise no policy can meet a terminal_equality"
            return Policy(plan, None, report, _unmet(why, risk), treeless=True)
        if plan.path.violations.any() or self.changes_nothing():
            return Policy(plan, None, report)
        steps, scale = plan.path.steps, plan.path.cost_scale
        share = risk * len(steps) / (problem.n_steps - steps.start)  # a lookahead's
        sought = price is None and problem.is_constrained
        pricing = Pricing(price or scale / 2, scale, share if sought else None)
        passes = self._passes(deadline)
        if passes.felt.gauge.shape[1] > _MOST_DIRECTIONS and not (sought and self._breaks(share)):
            matters = self._bend[0] > DOUBTFUL * scale
            warning = _too_many_directions(passes) if matters else report.unsettled
            return Policy(plan, None, report._replace(unsettled=warning), treeless=True)
        entries = len(self.world.steps) * (32 * len(self.world.roots[0]) + _NODE_BYTES)
        found = passes.best(
            pricing, self.pipeline.width, int(self.pipeline.memory_limit / entries) + 1
        )
        self.pipeline.nodes += passes.nodes
        unsettled = found is None or (found.regret > DOUBTFUL and bool(passes.limit))
        worthless = found is None or (unsettled and found.regret > WORTHLESS and not sought)
        worthless = worthless or (found is not None and self._plan_is_better(found, share))
        warning = _unsettled(passes, worthless) if unsettled else None
        if found is None or worthless:
            unmet = sought and self._breaks(share)
            why = "No policy was found that is safer than the plan, in the time allowed"
            report = report._replace(unsettled=warning or report.unsettled)
            return Policy(plan, None, report, _unmet(why, risk) if unmet else None, treeless=True)
        broken = min(found.trial.risk, 1.0)
        why = f"The safest policy found breaks a constraint in {broken:.1%} of episodes"
        report = Report("expected values", "", report.failure, warning, report.rivals)
        unmet = sought and broken > max(share, 1e-6)
        return Policy(plan, found.tree, report, _unmet(why, risk) if unmet else None)

    def sketch(self) -> ValueTree:
        """A tree of two passes, to draw where none was needed to act."""
        passes, found = self._passes(NEVER), None
        for width in _SKETCHED:
            found = passes.run(found, width, self._path.cost_scale, 2)
        assert found is not None
        return found.tree

    def changes_nothing(self) -> bool:
        """Whether the plan's quadratic feedback is as good as exact under this noise.

        That is so if an episode's cost is a parabola in the size of its noise: the noise then adds
        a cost that no nearby policy can lessen. Where the search met other minima, that cost must
        also be too small to put one of those ahead.
        """
        if self.plan.tree is None or not self.randomness.additive:
            return False
        if self.plan.model.matrices is not None:
            return True
        bend, effect = self._bend
        return bend + self.report.rivals * effect / 4 < _STRAIGHT * self._path.cost_scale

    @cached_property
    def _bend(self) -> tuple[float, float]:
        """How far an episode's cost is from a parabola in the size of its noise, and how far the
        noise moves that cost. Both are means, under the plan's own feedback."""
        world, sizes = replace(self.world, roots=self._path.states[:1]), [0, 1, -1, 0.5, -0.5]
        costs = world.run(self._gains, len(sizes) * _DRAWS, TRIAL_SEED, np.array(sizes)).costs
        calm, up, down, half_up, half_down = costs.reshape(len(sizes), _DRAWS)
        even = (up + down - 2 * calm) - 4 * (half_up + half_down - 2 * calm)
        odd = (up - down) - 2 * (half_up - half_down)
        bend, effect = np.mean(np.abs(even) + np.abs(odd)) / 2, np.mean(np.abs([up, down] - calm))
        return float(np.nan_to_num(bend, nan=np.inf)), float(np.nan_to_num(effect, nan=np.inf))

    @cached_property
    def world(self) -> World:
        """A linear model holds all that matters of any state, unless a constraint may see more."""
        problem, plan = self.pipeline.problem, self.plan
        exact = plan.model.matrices is not None and self.pipeline.reduces_exactly
        exact = exact and self.randomness.additive
        model, basis = (plan.model, plan.basis) if exact else (problem, None)
        noise = self.randomness.along(self._true_path).projected(basis)
        roots = self.roots if basis is None else self.roots @ basis.T
        return World(model, plan.space, basis, noise, roots, plan.path.steps)

    @cached_property
    def _true_path(self) -> Path:
        problem = self.pipeline.problem
        return as_episode(problem, self.plan.carry_out(problem, self.state, self.plan.path.steps))

    @cached_property
    def _path(self) -> Path:
        path, basis = self._true_path, self.world.basis
        return path if basis is None else replace(path, states=path.states @ basis.T)

    @cached_property
    def _gains(self) -> Feedback:
        plan, reduced = self.plan, self.world.basis is not None
        return steering(plan.path, plan.quadratic, plan.space) if reduced else plan.gains

    def _passes(self, deadline: Deadline) -> Passes:
        world, path = self.world, self._path
        trees = self.pipeline.trees(world.model, world.basis, self.state, world.steps, deadline)
        shapes = world.noise.shapes(path.states[0], path.controls[0], path.start)
        drift = np.sqrt(np.nan_to_num(shapes**2).sum(axis=0) * np.arange(len(path.states))[:, None])
        trees.rescale(replace(path, states=path.states + 2 * drift))
        span = np.minimum(trees.span(path), world.space.half_range)
        return Passes(
            world, path, self._gains, span, trees.branch(path), trees.scaled.one_field,
            self.pipeline.feedback, deadline,
        )  # fmt: skip

    def _breaks(self, risk: float) -> bool:
        """Whether keeping to the plan breaks a constraint more often than this."""
        return self.world.run(self._gains, 256, TRIAL_SEED).risk > risk

    def _plan_is_better(self, found: Candidate, risk: float) -> bool:
        """The plan's own feedback is the policy that the passes set out to improve."""
        theirs = self.world.run(self._gains, len(found.trial.costs), TRIAL_SEED)
        excess = found.trial.excess(theirs, found.tree.price)
        return theirs.risk <= risk and excess.mean > 2 * excess.error + 1e-3 * self._path.cost_scale


def _unsettled(passes: Passes, worthless: bool) -> str:
    result = "the planner ignores the noise" if worthless else "its policy may be far from the best"
    return (
        f"The tree of expected values had not settled when it reached its {passes.limit}, so "
        f"{result}. Raise {passes.limit}. The directions of the state that matter number "
        f"{passes.felt.gauge.shape[1]}, and beyond about four no width may be enough."
    )


def _too_many_directions(passes: Passes) -> str:
    return (
        f"The noise changes what is best, but its cost depends on {passes.felt.gauge.shape[1]} "
        f"directions of the state, and a tree can cover {_MOST_DIRECTIONS}. So the planner ignores "
        "the noise and plans again when it must, as MPC does. No width will mend that."
    )


def _unmet(why: str, risk: float) -> str:
    return (
        f"{why}, so risk={risk:g} is not met. Relax the constraint, widen the control bounds, or "
        "raise risk."
    )
