"""Where a tree of values has its nodes: some cover all that can be reached, and most follow."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from planners.core.controls import Branching, repeated
from planners.core.model import Wrapped
from planners.core.path import Feedback
from planners.feedback.patches import directions_for
from planners.feedback.world import World
from planners.tree.bounded import Guide, by_distance, grow
from planners.tree.chart import THIN, Chart, chart_of
from planners.tree.felt import FEW
from planners.tree.spread import spread
from tsa_gym.arrays import Array

_FAITHFUL = 3  # one path in this many follows the policy as an episode would
_JUDGED = 32  # of those, on which the policy's regret is measured
_LEVELS = 30  # of a covering tree, whose edges hold a control for as many steps as that takes
_PULL = 0.8  # the share of its distance from the reference path that a node keeps, each step


class Sites(NamedTuple):
    """One level's nodes."""

    states: Array  # (w, d)
    chart: Chart  # of those that follow the policy
    faithful: Array  # (f, d): where some episodes of that policy were
    taken: Array  # (f, m): the controls that it took there
    running: Array  # (f,): whether those episodes had not yet ended


@dataclass(eq=False)
class Followers:
    """Paths under a feedback. At each step each has a sibling, which tries another control.

    Most of the paths meet louder noise than the true one, and have their controls changed by up to
    `kick`, or switched. That matters most in few directions, where a cliff may lie just beyond the
    episodes. In many, nodes so far out would only spoil the fit. A feedback that may not hold the
    paths together needs a `reference`: a path's states, towards which they are drawn.
    """

    world: World
    feedback: Feedback
    gauge: Array
    kick: Array
    rng: np.random.Generator
    reference: Array | None = None

    def grow(self, width: int) -> list[Sites]:
        """Every level's nodes, about `width` of them."""
        world, rng, count = self.world, self.rng, max(width // 2, 1)
        faithful = max(count // _FAITHFUL, 1) if world.noise else 1
        free, room = np.arange(count) >= faithful, 4 / max(self.gauge.shape[1], 2) ** 2
        self._loudness = np.where(free, max(1 + 4 * room, 2) ** rng.random(count), 1.0)
        self._straying = free * (
            room * rng.random(count) ** 2 if world.noise else rng.random(count)
        )
        self._leaning = np.zeros((count, len(self.kick)))
        self._running, self._levels = np.ones(min(faithful, _JUDGED), bool), list[Sites]()
        roots = world.starts(2 * count)[::2]
        self._seen, self._aims = world.noise.blurred(np.vstack([roots, roots]), rng), roots[:0]
        model: Any = _StepsAlone(world.model)
        options: dict[str, Any] = {"disturb": self._disturb, "width": count}
        grow(model, world.space, roots, world.steps, self._branch, _without_siblings, **options)
        return [*self._levels, self._sites(np.zeros((count, len(self.kick))))]

    def _sites(self, controls: Array) -> Sites:
        """A policy is given the states after the noise, and aims at those before it."""
        seen, judged = self._seen, len(self._running)
        # A few directions are all kept, however wide the random controls made the gauge's cloud.
        thin = 1e-4 if self.world.noise and self.gauge.shape[1] <= FEW else THIN
        chart = chart_of(seen, self.gauge, directions_for(len(seen)), thin=thin)
        states = np.vstack([seen, self._aims[::3]]) if self.world.noise else seen
        return Sites(states, chart, seen[:judged], controls[:judged], self._running)

    def _branch(self, level: int, states: Array, last: Array) -> Array:
        rng, count = self.rng, len(states)
        controls = self.feedback(self._seen[:count], self.world.steps[level])
        self._levels.append(self._sites(controls))
        fresh = rng.random(count) < 0.25 + (level == 0)
        self._leaning[fresh] = rng.uniform(-2, 2, (fresh.sum(), len(self.kick)))
        amounts = 2 * 0.05 ** rng.random(count) if self.world.space.members is None else 1.0
        own = self._changed(controls, self._straying, self._leaning)
        sibling = self._changed(controls, amounts, rng.uniform(-1, 1, controls.shape))
        return np.stack([own, sibling], axis=1)

    def _changed(self, controls: Array, amounts: Array | float, moves: Array) -> Array:
        space, count = self.world.space, len(controls)
        if space.members is None:
            return space.nearest(controls + np.reshape(amounts, (-1, 1)) * self.kick * moves)
        switched = self.rng.random(count) < amounts
        return np.where(switched[:, None], self.rng.choice(space.members, count), controls)

    def _disturb(self, states: Array, controls: Array, after: Array, n: int) -> Array:
        world, rng, noise = self.world, self.rng, self.world.noise
        if (lost := ~(np.einsum("ij,ij->i", after, after) < 1e200)).any():
            after[lost] = states[lost] if lost.all() else rng.choice(after[~lost], lost.sum())
        if self.reference is not None:
            centre = self.reference[n + 1 - world.steps.start]
            after = centre + _PULL * (after - centre)
        draws = self._loudness[:, None] * rng.standard_normal((len(after) // 2, noise.count(n)))
        kicks = noise.kicks(states, controls, n, draws.repeat(2, axis=0))
        moved = after + np.where(np.abs(kicks) < 1e100, kicks, 0.0)
        self._aims, self._seen = after, noise.blurred(np.vstack([moved[::2], moved[1::2]]), rng)
        going = world.model.ending_values(self._seen[: len(self._running)], n + 1) > 0
        self._running = self._running & going
        return moved


def _without_siblings(states: Array, ranks: Array, violated: Array, width: int) -> Array:
    return np.arange(0, len(states), 2)


class _StepsAlone(Wrapped):
    """A path that only places nodes needs no cost, and is never dropped for one."""

    is_constrained = False
    step_discount = 1.0

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
        return self._model.next_states(states, controls, n), np.zeros(len(states))

    def final_cost(self, states: Array) -> Array:
        return np.zeros(len(states))


def cover(
    world: World,
    gauge: Array,
    branch: Branching,
    width: int,
    guide: Guide | None,
    ceiling: float,
    rng: np.random.Generator,
) -> list[Array]:
    """The states after each step, from among all that the controls and the noise can reach."""

    def disturb(states: Array, controls: Array, after: Array, n: int) -> Array:
        draws = rng.standard_normal((len(after), world.noise.count(n)))
        return after + world.noise.kicks(states, controls, n, draws)

    if world.space.members is None:  # while a level is not yet full, its nodes try more controls
        branch = repeated(branch, lambda nodes: width // (2 * nodes))
    return grow(
        world.model, world.space, world.roots[:width], world.steps, branch, by_distance(gauge),
        width, guide=guide, disturb=disturb, ceiling=ceiling,
        hold=len(world.steps) // _LEVELS + 1, keep_trails=True,
    ).states  # fmt: skip


def joined(levels: list[Sites], others: list[list[Array]], width: int) -> list[Sites]:
    """The nodes, with others after each step, all merged by distance to the width.

    Evenly spaced nodes fit far better than random ones, which crowd where the episodes go.
    """
    merged = []
    for level, own in enumerate(levels):
        states = np.vstack(
            [own.states, *(more[level - 1] for more in others if 0 < level <= len(more))]
        )
        merged.append(own._replace(states=states[spread(own.chart.places(states), width)]))
    return merged
