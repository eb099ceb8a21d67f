"""A model with its noise, and episodes of the planner's own on it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from planners.core.controls import Branching, ControlSpace
from planners.core.model import Model, advance_finite, nan_as_inf
from planners.core.path import Feedback
from planners.feedback.hazard import depths
from planners.feedback.noise import Noise, mirrored
from planners.tree.felt import Felt, felt_directions
from tsa_gym.arrays import Array

_SAMPLE_PATHS = 24  # of each kind, from which the directions are found


class Mean(NamedTuple):
    """A mean over episodes, and its standard error."""

    mean: float
    error: float

    @classmethod
    def of(cls, values: Array) -> "Mean":
        """Episodes come in pairs whose noise is mirrored."""
        pairs = values.reshape(-1, 2).mean(axis=1)
        return cls(float(pairs.mean()), float(pairs.std() / np.sqrt(max(len(pairs) - 1, 1))))


class Rollouts(NamedTuple):
    """What a batch of episodes did."""

    costs: Array  # (k,): infinite for one that blew up
    breaches: Array  # (k,): how many of its steps broke a constraint
    exposure: float  # `risk` as the steps' hazards put it, which also sees what is rare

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

    def excess(self, other: "Rollouts", price: float) -> Mean:
        """What these cost above the other's, over the episodes that both ran."""
        count = min(len(self.costs), len(other.costs))
        return Mean.of(self.charged(price)[:count] - other.charged(price)[:count])


@dataclass(frozen=True, eq=False)
class World:
    """Episodes start at the `roots`, in turn."""

    model: Model
    space: ControlSpace
    basis: Array | None  # from the problem's states to the model's
    noise: Noise
    roots: Array  # (k, d)
    steps: range

    def starts(self, count: int) -> Array:
        """(count, d), the same for both of a mirrored pair."""
        return self.roots[np.arange(count) // 2 % len(self.roots)]

    def run(
        self,
        feedback: Feedback,
        count: int,
        seed: int,
        loudness: Array | None = None,
        widths: list[Array] | None = None,
    ) -> Rollouts:
        """`count` episodes. Under one seed, episode i meets the same noise whatever the policy.

        With `loudness`, each of the draws is met at each of those sizes instead, size by size.
        `widths` are each step's `limit_widths`, if the exposure is wanted.
        """
        model, noise = self.model, self.noise

        def draws(columns: int, *stream: int) -> Array:
            rng = np.random.default_rng([seed, *stream])
            if loudness is None:
                return mirrored(rng, count, columns)
            return np.kron(
                loudness[:, None], rng.standard_normal((count // len(loudness), columns))
            )

        def true(states: Array, n: int) -> Array:
            errors = noise.unseen(n, states.shape[1])
            return states + draws(len(errors), 3, n) @ errors if len(errors) else states

        states, running = self.starts(count), np.ones(count, bool)
        costs, breaches, exposure = np.zeros(count), np.zeros(count), 0.0
        actual = true(states, self.steps.start)
        for level, n in enumerate(self.steps):
            seen = states
            if loudness is None:
                seen = noise.blurred(states, np.random.default_rng([seed, 1, n]))
            controls = feedback(seen, n)
            after, paid = advance_finite(model, states, controls, n)
            if actual is not states:
                paid += model.step_cost(actual, controls, n) - model.step_cost(states, controls, n)
            if widths is not None and len(widths[level]) and noise:
                chances = ndtr(depths(model, after, n + 1, widths[level]))
                exposure += chances @ (running & (breaches == 0))
            after = after + noise.kicks(states, controls, n, draws(noise.count(n), 2, n))
            actual = true(after, n + 1)
            if model.is_constrained:
                breaches += running & ~(model.step_violations(states, controls, actual, n) <= 0)
            ending = running
            if n + 1 < self.steps.stop:
                ending = running & (model.ending_values(actual, n + 1) <= 0)
            if ending.any():
                paid[ending] += model.step_discount * model.final_cost(actual[ending])
            costs[running] += model.step_discount**level * paid[running]
            states, running = after, running & ~ending
            if not running.any():
                break
        return Rollouts(nan_as_inf(costs), breaches, float(np.nan_to_num(exposure)) / count)

    def felt(self, feedback: Feedback, branch: Branching, one_field: bool) -> Felt:
        """The directions that matter, along paths under the feedback and under random controls."""
        rng, noise, count = np.random.default_rng(0), self.noise, _SAMPLE_PATHS
        states, controls = [noise.blurred(self.starts(4 * count)[::2], rng)], []
        wild = np.tile(self.space.rest, (count, 1))
        for level, n in enumerate(self.steps):
            tried = branch(level, states[-1][count:], wild)
            drawn = tried[np.arange(count), rng.integers(tried.shape[1], size=count)]
            wild = np.where(rng.random((count, 1)) < 0.25 + (level == 0), drawn, wild)
            tame = feedback(states[-1][:count], n)
            controls.append(np.vstack([np.where(rng.random((count, 1)) < 0.1, drawn, tame), wild]))
            after = advance_finite(self.model, states[-1], controls[-1], n)[0]
            draws = rng.standard_normal((2 * count, noise.count(n)))
            kicks = noise.kicks(states[-1], controls[-1], n, draws)
            states.append(noise.blurred(after + np.where(np.abs(kicks) < 1e100, kicks, 0.0), rng))
        paths = np.array(states), np.array(controls)
        return felt_directions(self.model, self.steps.start, *paths, one_field)
