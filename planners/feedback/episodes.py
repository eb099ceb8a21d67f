"""Episodes of the planner's own: to grow a tree's nodes, and to judge a policy."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from planners.core.controls import ControlSpace
from planners.core.model import Model, nan_as_inf
from planners.feedback.hazard import depths
from planners.feedback.noise import Noise
from tsa_gym.arrays import Array

Feedback = Callable[[Array, int], Array]  # ((k, d) states, step n) -> (k, m) controls

_LOUDEST = 2.0  # times the true noise: nodes must lie beyond where episodes go
_RECORDED = 4  # episodes whose states are kept


class Estimate(NamedTuple):
    """A mean over episodes, and its standard error."""

    mean: float
    error: float

    @classmethod
    def of(cls, values: Array) -> "Estimate":
        """Episodes come in pairs whose noise is mirrored."""
        pairs = values.reshape(-1, 2).mean(axis=1)
        return cls(float(pairs.mean()), float(pairs.std() / np.sqrt(max(len(pairs) - 1, 1))))


class Episodes(NamedTuple):
    """What a batch of episodes did."""

    costs: Array  # (k,): infinite for one that blew up
    breaches: Array  # (k,): how many of its steps broke a constraint
    exposure: float  # `risk` as the steps' hazards put it, which also sees what is rare
    states: Array  # (H + 1, few, d): of the first few
    controls: Array  # (H, few, m)

    @property
    def risk(self) -> float:
        """The share of episodes that break a constraint."""
        return max(float((self.breaches > 0).mean()), self.exposure)

    def charged(self, price: float) -> Array:
        """The costs with the price of their breaches. Blowing up costs far more than the rest."""
        finite = np.abs(self.costs[self.costs < np.inf])
        return (
            np.minimum(self.costs, 100 * finite.max() if finite.size else 1e100)
            + price * self.breaches
        )

    def excess(self, other: "Episodes", price: float) -> Estimate:
        """What these cost above the other's, over the episodes that both ran."""
        count = min(len(self.costs), len(other.costs))
        return Estimate.of(self.charged(price)[:count] - other.charged(price)[:count])


@dataclass(frozen=True, eq=False)
class World:
    """A model with its noise, from a state on. `noise.start` spreads the starts around it."""

    model: Model
    space: ControlSpace
    basis: Array | None  # from the problem's states to the model's
    noise: Noise
    state: Array
    steps: range
    mixed_units: bool
    relative_units: Array | float = 1.0  # what entries are divided by before they are compared

    def run(
        self,
        feedback: Feedback,
        count: int,
        seed: int,
        loudness: Array | float = 1.0,
        widths: list[Array] | None = None,
    ) -> Episodes:
        """`count` episodes. Under one seed, episode i meets the same noise whatever the policy.

        `widths` are each step's `limit_widths`, if the exposure is wanted.
        """
        model, noise = self.model, self.noise

        def disturbed(states: Array, size: float, *stream: int) -> Array:
            if not size:
                return states
            rng = np.random.default_rng([seed, *stream])
            return states + size * loudness * noise.draw(rng, count)

        states = disturbed(np.tile(self.state, (count, 1)), noise.start, 0)
        costs, breaches, exposure, kept = np.zeros(count), np.zeros(count), 0.0, []
        for level, n in enumerate(self.steps):
            controls = feedback(disturbed(states, noise.sensor, 1, n), n)
            kept.append((states[:_RECORDED].copy(), controls[:_RECORDED].copy()))
            after, paid = self.advance(states, controls, n)
            if widths is not None and len(widths[level]) and noise.step:
                exposure += ndtr(depths(model, after, n + 1, widths[level])) @ (breaches == 0)
            after = disturbed(after, noise.step, 2, n)
            if model.is_constrained:
                breaches += ~(model.step_violations(states, controls, after, n) <= 0)
            costs, states = costs + model.step_discount**level * paid, after
        costs += model.step_discount ** len(self.steps) * model.final_cost(states)
        visited, taken = zip(*kept, strict=True)
        record = np.array([*visited, states[:_RECORDED]]), np.array(taken)
        return Episodes(
            nan_as_inf(costs), breaches, float(np.nan_to_num(exposure)) / count, *record
        )

    def calm_cost(self, feedback: Feedback) -> float:
        """The cost of an episode that meets no noise."""
        return float(replace(self, noise=Noise(None, len(self.state))).run(feedback, 1, 0).costs[0])

    def at(self, state: Array, n: int) -> "World":
        """The rest of the world's steps, from exactly this state."""
        noise = replace(self.noise, start=0.0)
        return replace(self, noise=noise, state=state, steps=range(n, self.steps.stop))

    def grow(
        self, feedback: Feedback, width: int, kick: Array, seed: int, leash: Array | None = None
    ) -> tuple[list[Array], Array]:
        """Each level's nodes, and the mean control that the feedback takes on its trunk.

        The trunk follows the feedback, under noise from the true size up to twice that. It is half
        of the nodes, or one without noise. Each of the others branches off a twin on the trunk,
        meets the same noise, and for some steps tries any member of a finite set, or changes of up
        to `kick`. A feedback that may not hold the nodes
        together needs a `leash`: the states of a path, near which they are kept, at first within
        twice a step's spread. Without noise it lengthens faster, as the path is there to be moved.
        """
        rng, noise = np.random.default_rng(seed), self.noise
        width = max(width // 2 * 2, 2)
        trunk = width // 2 if noise.step else 1
        parents = np.arange(width) % trunk
        loudness = 1 + (_LOUDEST - 1) * rng.random((trunk, 1)) ** 2
        daring = np.append(np.zeros(trunk), rng.uniform(0 if noise.step else 0.5, 1, width - trunk))
        longest = 6 if noise.step else max(len(self.steps) / 2, 2)
        lives = 2 * (longest / 2) ** rng.uniform(0, 1, width)
        leaning = np.zeros((width, len(kick)))

        def disturbed(states: Array, size: float) -> Array:
            if not size:
                return states
            return states + (size * loudness * noise.draw(rng, 2 * trunk)[::2])[parents]

        states = disturbed(np.tile(self.state, (width, 1)), noise.start)
        levels, centres, stride = [disturbed(states, noise.sensor)], [], 0.0
        for level, n in enumerate(self.steps):
            controls = feedback(levels[-1], n)
            centres.append(controls[:trunk].mean(axis=0))
            fresh = trunk + np.flatnonzero((rng.random(width) * lives < 1)[trunk:] | (level == 0))
            states = states.copy()
            states[fresh], controls[fresh] = states[parents[fresh]], controls[parents[fresh]]
            if self.space.members is None:
                leaning[fresh] = rng.uniform(-1, 1, (len(fresh), len(kick)))
                controls += daring[:, None] * kick * (leaning + rng.uniform(-1, 1, leaning.shape))
                controls = self.space.nearest(controls)
            else:
                rows = np.union1d(fresh, np.flatnonzero(rng.random(width) < daring / 2))
                controls[rows] = rng.choice(self.space.members, len(rows))
            states, costs = self.advance(states, controls, n)
            if 0 < (lost := np.isinf(costs)).sum() < width:
                states[lost] = rng.choice(states[~lost], lost.sum())
            states = disturbed(states, noise.step)
            if leash is not None:
                strayed = (states - leash[level + 1]) / self.relative_units
                apart = np.linalg.norm(strayed, axis=1, keepdims=True)
                stride = stride or float(np.median(apart[-(width + 1) // 2 :]))
                growth = 2 * (level + 1) ** (0.25 if noise.step else 0.75)
                slack = stride * growth / np.maximum(apart, 1e-300)
                states = leash[level + 1] + np.where(
                    slack < 1, slack * rng.random((trunk, 1))[parents], 1
                ) * (states - leash[level + 1])
            levels.append(disturbed(states, noise.sensor))
        return levels, np.array(centres)

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
        """A step with no noise. A state that blows up stays where it was, at an infinite cost."""
        after, costs = self.model.advance(states, controls, n)
        lost = ~np.isfinite(costs + np.einsum("ij,ij->i", after, after))
        if lost.any():
            after[lost], costs[lost] = states[lost], np.inf
        return after, costs
