"""True trajectories of a model, and their costs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planners.core.model import Model, advance_finite, nan_as_inf, violations
from tsa_gym.arrays import Array

Feedback = Callable[[Array, int], Array]  # ((k, d) states, step n) -> (k, m) controls


@dataclass(frozen=True, eq=False)
class Path:
    """H steps from step `start`. Level i of a path, or of a tree, is step start + i.

    Only a guess, which the polish starts from and works on, may have states that do not follow
    from one another.
    """

    start: int
    states: Array  # (H + 1, d)
    controls: Array  # (H, m)
    costs: Array  # (H + 1,): each step's, then the terminal cost, undiscounted
    violations: Array  # (H,): the most by which each step breaks a constraint
    discount: float  # per step

    @property
    def steps(self) -> range:
        """The step indices that the controls belong to."""
        return range(self.start, self.start + len(self.controls))

    @cached_property
    def discounts(self) -> Array:
        """Each level's discount factor."""
        return self.discount ** np.arange(len(self.costs))

    @cached_property
    def cost(self) -> float:
        """The discounted total; infinite if the path blows up."""
        finite = np.isfinite(self.states[-1]).all()
        return float(nan_as_inf(self.discounts @ self.costs)) if finite else np.inf

    @property
    def cost_scale(self) -> float:
        """A size to measure changes in the cost against."""
        return float(self.discounts @ np.abs(self.costs)) or 1.0

    @property
    def merit(self) -> tuple[float, float]:
        """Lower is better: feasibility first, then cost."""
        return (float(self.violations.sum()) if self.cost < np.inf else np.inf), self.cost

    def costs_to_go(self) -> Array:
        """At each level, the cost of the rest of the path, discounted to that level."""
        values = self.costs.copy()
        for level in reversed(range(len(self.controls))):
            values[level] += self.discount * values[level + 1]
        return values


def best(*paths: Path) -> Path:
    """The path of lowest merit; the first of equals."""
    return min(paths, key=lambda path: path.merit)


def replayed(path: Path) -> Feedback:
    """The path's controls, whatever the state. Past its end, the last one is held."""
    last = len(path.controls) - 1
    return lambda states, n: np.tile(path.controls[min(n - path.start, last)], (len(states), 1))


def follow(
    model: Model, state: Array, steps: range, feedback: Feedback, count: int = 1
) -> list[Path]:
    """`count` paths from one state, stepped together."""
    states, controls, costs, failures = [np.tile(state, (count, 1))], [], [], []
    for n in steps:
        controls.append(feedback(states[-1], n))
        after, cost = advance_finite(model, states[-1], controls[-1], n)
        failures.append(violations(model, states[-1], controls[-1], after, n))
        states.append(after)
        costs.append(cost)
    costs.append(model.final_cost(states[-1]))
    y, u, c, v = (np.stack(column, axis=1) for column in (states, controls, costs, failures))
    return [
        Path(steps.start, y[i].copy(), u[i].copy(), c[i], v[i], model.step_discount)
        for i in range(count)
    ]


def held(model: Model, state: Array, steps: range, control: Array) -> Path:
    """The guess that the state stays where it is. It is bounded however unstable the model is."""
    states, controls = np.tile(state, (len(steps) + 1, 1)), np.tile(control, (len(steps), 1))
    return _guess(steps.start, states, controls, model.step_discount)


def retimed(path: Path, places: Array) -> Path:
    """The guess that takes the same route, and is at these fractional levels of it."""
    last = len(path.controls) - 1
    places = np.clip(places, 0, last + 1)
    low = np.minimum(places.astype(int), last)
    states = path.states[low] + (places - low)[:, None] * (path.states[low + 1] - path.states[low])
    controls = path.controls[np.minimum((places[1:] + places[:-1]) // 2, last).astype(int)]
    return _guess(path.start, states, controls, path.discount)


def _guess(start: int, states: Array, controls: Array, discount: float) -> Path:
    unknown = np.full(len(states), np.inf)
    return Path(start, states, controls, unknown, unknown[1:], discount)


def replay(model: Model, state: Array, start: int, sequences: Array) -> list[Path]:
    """The paths of (k, H, m) control sequences."""
    steps = range(start, start + sequences.shape[1])
    return follow(model, state, steps, lambda _, n: sequences[:, n - start], len(sequences))
