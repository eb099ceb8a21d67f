"""Find a policy under noise: grow nodes, sweep back, try the result, and widen until it settles."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from planners.core.budget import Deadline
from planners.core.controls import Branching
from planners.core.model import advance_finite
from planners.core.path import Feedback, Path
from planners.feedback.choose import evaluations, tries
from planners.feedback.nodes import Followers, Sites, cover, joined
from planners.feedback.pricing import Pricing
from planners.feedback.sweep import sweep
from planners.feedback.value_tree import Steering, ValueTree
from planners.feedback.world import Rollouts, World
from planners.tree.felt import Felt
from tsa_gym.arrays import Array

TRIAL_SEED = 1000  # apart from those that nodes are grown with
# Shares of the cost, for the regret of the policy before the latest. On random problems the latest
# one's true regret is about a quarter of that.
_SETTLED, DOUBTFUL, WORTHLESS = 0.0125, 0.08, 0.3
_FIRST_WIDTHS = (96, 256)  # in one direction, and in more
_WIDEST = 4096
_MOST_WORK = 2e9  # of a pass, unless `width` asks for more; about ten seconds
_MOST_PASSES = 14


class Candidate(NamedTuple):
    """A tree, and how its policy did on episodes that it was not grown from."""

    tree: ValueTree
    trial: Rollouts
    regret: float  # of the policy before it, as a share of `scale`
    scale: float  # of an episode's cost

    @property
    def cost(self) -> float:
        """The mean cost with the price of breaches, which is what the tree's values estimate."""
        return float(self.trial.charged(self.tree.price).mean())


@dataclass(eq=False)
class Passes:
    """The passes for one world. They start from a `feedback` that keeps near `path`."""

    world: World
    path: Path
    feedback: Feedback
    span: Array  # (m,): a large change in each input
    branch: Branching  # over all the controls
    one_field: bool
    interpolation: str
    deadline: Deadline
    nodes: int = 0
    limit: str = ""  # the argument that stopped the widening, if one did
    _rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    _earlier: list[Array] = field(default_factory=list)  # some of the last pass's nodes

    @cached_property
    def felt(self) -> Felt:
        """The directions that matter."""
        return self.world.felt(self.feedback, self.branch, self.one_field)

    def best(self, pricing: Pricing, width: int | None, room: int) -> Candidate | None:
        """Passes of doubling width, until one finds little to better and the price is right.

        The user's `width` is both the most and the least that the last pass has. `room` is the most
        that memory allows.
        """
        first, widest = _FIRST_WIDTHS[self.felt.gauge.shape[1] > 1], min(width or _WIDEST, room)
        nodes, best, tried, stalls = min(first, widest), None, list[Candidate](), 0
        settled = False
        while len(tried) < _MOST_PASSES:
            self.deadline.report(f"expected values, at width {nodes:,}")
            latest = self.run(best, nodes, pricing.price, pricing.episodes(len(tried)))
            if latest is None:
                self.limit = "time_budget"
                break
            tried.append(latest)
            if best is None or not _clearly_worse(latest, best):
                best = latest
                pricing.learn(latest.trial.risk, len(tried))
            # The first tree was grown around a plan, so it always gets a second.
            # Each pass takes as long as all before it, so a wide one is asked to gain more.
            enough = min(_SETTLED * max(nodes / 512, 1), DOUBTFUL / 2)
            settled |= len(tried) > 1 and best is latest and _agree(tried[-2], latest, enough)
            self.limit = ""
            if not settled or nodes < min(width or 0, room):
                gaining = len(tried) < 4 or latest.regret < 0.7 * tried[-3].regret
                if nodes < widest and (width or (gaining and self._work(2 * nodes) < _MOST_WORK)):
                    nodes = min(2 * nodes, widest)
                    continue
                # At its widest, a tree still gains from being grown under a better policy.
                self.limit, stalls = "memory_limit" if nodes == room else "width", stalls + 1
                if gaining and (stalls < 2 or (len(tried) < 4 and latest.regret < WORTHLESS)):
                    continue
            if pricing.found:
                break
        dearest = max((each.tree.price for each in tried), default=0.0)
        chosen = pricing.cheapest([each.trial for each in tried], dearest)
        return best if chosen is None else tried[chosen]

    def run(
        self, before: Candidate | None, width: int, price: float, episodes: int
    ) -> Candidate | None:
        """One pass. The first covers more, and its followers are drawn towards the path."""
        world, gauge, path = self.world, self.felt.gauge, self.path
        followers = Followers(world, self.feedback, gauge, self.span, self._rng, path.states)
        guide, covering, ceiling = None, width // 2, path.cost + path.cost_scale
        if before is not None:
            ceiling = before.cost + path.cost_scale / 2
            levels, covering = before.tree.levels, width // 3
            followers.feedback, followers.reference = before.tree.controls, None

            def guide(level: int, states: Array) -> Array:
                return levels[level].surface(levels[level].chart(states))

        ceiling = ceiling if path.costs.min() >= 0 else np.inf  # else a branch may earn it back
        nodes = followers.grow(width * 4 // 5)
        covered = cover(world, gauge, self.branch, max(covering, 1), guide, ceiling, self._rng)
        nodes = joined(nodes, [covered, self._earlier], width)
        self._earlier = [self._rng.permutation(sites.states)[::2] for sites in nodes[1:]]
        centres = np.array([np.median(sites.taken, axis=0) for sites in nodes[:-1]])
        steering = Steering(world.space.nearest(centres), self.span, self._finest(nodes))
        swept = sweep(world, self.felt, nodes, steering, price, self.interpolation, self.deadline)
        if swept is None:
            return None
        tree, regret = swept
        self.nodes += tree.n_nodes
        widths = [level.widths for level in tree.levels[1:]]
        trial = world.run(tree.controls, episodes, TRIAL_SEED, widths=widths)
        scale = max(path.cost_scale, abs(float(np.median(trial.charged(price)))))
        return Candidate(tree, trial, regret / scale, scale)

    def _work(self, width: int) -> float:
        """Roughly the arithmetic of a pass."""
        world, span = self.world, self.span
        controls = evaluations(tries(world.space, world.space.rest, span, span / 8, False))
        each = world.roots.shape[1] + 40 + min(self.felt.gauge.shape[1], 14) ** 2
        return 1.5 * width * len(world.steps) * (controls + 32) * each

    def _finest(self, nodes: list[Sites]) -> Array:
        """For each input, the change that moves a state by a quarter of the episodes' spread."""
        world, gauge, level = self.world, self.felt.gauge, len(nodes) // 2
        if world.space.members is not None:
            return self.span
        sites, n = nodes[level], world.steps[level - 1]
        centre, spread = (
            nodes[level - 1].taken[0],
            np.linalg.norm((sites.faithful @ gauge).std(axis=0)),
        )
        moves = world.space.inward(centre, 0.1 * self.span)
        controls = world.space.nearest(np.vstack([centre + moves, centre]))
        after = advance_finite(
            world.model, np.tile(nodes[level - 1].faithful[0], (len(controls), 1)), controls, n
        )[0]
        effects = 10 * np.linalg.norm((after[:-1] - after[-1]) @ gauge, axis=1)
        return self.span * np.clip(spread / 4 / np.maximum(effects, 1e-300), 1e-4, 1.0)


def _agree(before: Candidate, latest: Candidate, enough: float) -> bool:
    """Two coarse trees can share a bias, and so a policy. Their values then still differ."""
    old, new = (float(each.tree.levels[0].values.mean()) for each in (before, latest))
    change = latest.trial.excess(before.trial, latest.tree.price)
    if -change.mean > max(_SETTLED * latest.scale, change.error):  # its episodes are still gaining
        return False
    return latest.regret < enough and abs(new - old) < 2 * enough * latest.scale


def _clearly_worse(latest: Candidate, best: Candidate) -> bool:
    """A later tree is the wider, and was grown in a better place, so it wins a close race."""
    change = latest.trial.excess(best.trial, latest.tree.price)
    return change.mean > 2 * change.error + 0.01 * abs(best.cost)
