"""Where `until` ends a path, and two models with no `until` that stand for one with it."""

from dataclasses import replace
from typing import Any

import numpy as np

from planners.core.model import Model, Wrapped, altered
from planners.core.path import Path
from tsa_gym.arrays import Array


def ending(model: Model, path: Path) -> int:
    """The step at which the path's episode ends, or else the path itself."""
    if model.until is not None:
        for level, n in enumerate(path.steps[1:], 1):
            if model.ending_values(path.states[level][None], n)[0] <= 0:
                return n
    return path.steps.stop


def expiry(steps: range, n_steps: int) -> int:
    """The first step that a plan over these steps no longer answers for.

    A window that ends before the horizon is short-sighted towards its end.
    """
    return steps.stop if steps.stop >= n_steps else steps.start + max(len(steps) // 4, 1)


def cut(model: Model, path: Path) -> Path:
    """The path as far as its episode goes, with the terminal cost charged there."""
    depth = ending(model, path) - path.start
    if depth == len(path.controls):
        return path
    states, controls, broken = path.states[: depth + 1], path.controls[:depth], path.violations
    costs = np.append(path.costs[:depth], model.final_cost(states[-1:]))
    last = model.step_violations(states[-2:-1], controls[-1:], states[-1:], path.start + depth - 1)
    violations = np.append(broken[: depth - 1], last)
    return Path(path.start, states, controls, costs, violations, path.discount)


def as_episode(model: Model, path: Path) -> Path:
    """The path, standing still once its episode has ended."""
    own = cut(model, path)
    return path if own is path else padded(own, path.controls)


def padded(path: Path, controls: Array) -> Path:
    """The path with the later ones of these controls, which move nothing and cost nothing."""
    more = len(controls) - len(path.controls)
    return replace(
        path,
        states=np.pad(path.states, ((0, more), (0, 0)), "edge"),
        controls=np.vstack([path.controls, controls[len(path.controls) :]]),
        costs=np.pad(path.costs, (0, more)),
        violations=np.pad(path.violations, (0, more)),
    )


def ending_at(model: Any, stop: int, arrives: bool, kept_out: bool) -> Model:
    """The model over the steps before `stop`, with `until` restated as constraints.

    If it `arrives`, `stop` is its horizon, and `until` must be at most zero there. If it is
    `kept_out`, `until` must be positive at every earlier state.
    """

    def terminal_constraint(states: Array) -> Array:
        values = model.ending_values(states, stop)
        return np.column_stack([model.terminal_constraint_values(states), values])

    def constraint(states: Array, t: float) -> Array:
        n = round(t / model.dt)
        # At exactly zero the episode ends, so zero must count as broken.
        values = np.finfo(float).tiny - model.ending_values(states, n)
        values = values if n < stop else np.full(len(states), -1.0)
        return np.column_stack([model.constraint_values(states, n), values])

    changes: dict[str, Any] = {"until": None}
    if arrives:
        # A linear model's terminal cost is kept under its own horizon's step.
        changes |= {"final_cost": model.final_cost, "final_gradient": model.final_gradient}
        changes |= {"n_steps": stop, "terminal_constraint": terminal_constraint, "_known": {}}
    return altered(model, **changes, **({"constraint": constraint} if kept_out else {}))


class Absorbing(Wrapped):
    """The model with one more entry, which is positive once the episode has ended.

    A step that ends it is charged the terminal cost, and leads to the one state `over`, which costs
    nothing and is never left. So a level needs only one node for all the paths that have ended.
    """

    until = None

    def __init__(self, model: Model, over: Array) -> None:
        super().__init__(model)
        self._over = over

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
        model, going = self._model, np.flatnonzero(states[:, -1] <= 0)
        after, costs = np.tile(self._over, (len(states), 1)), np.zeros(len(states))
        if going.size:
            moved, paid = model.advance(states[going, :-1], controls[going], n)
            values = model.ending_values(moved, n + 1)
            ends = (values <= 0) & np.isfinite(moved).all(axis=1)
            costs[going] = np.where(np.isnan(values), np.nan, paid)
            if ends.any():
                costs[going[ends]] += model.step_discount * model.final_cost(moved[ends])
            after[going[~ends], :-1], after[going[~ends], -1] = moved[~ends], 0.0
        return after, costs

    def next_states(self, states: Array, controls: Array, n: int) -> Array:
        return self.advance(states, controls, n)[0]

    def final_cost(self, states: Array) -> Array:
        return np.where(states[:, -1] > 0, 0.0, self._model.final_cost(states[:, :-1]))

    def step_residuals(self, states: Array, controls: Array, after: Array, n: int) -> Array:
        going, before, after = states[:, -1] <= 0, states[:, :-1], after.copy()
        if (ends := going & (after[:, -1] > 0)).any():  # `over` does not say where
            after[ends, :-1] = self._model.next_states(before[ends], controls[ends], n)
        residuals = self._model.step_residuals(before, controls, after[:, :-1], n)
        return np.where(going[:, None], residuals, 0.0)

    def step_violations(self, states: Array, controls: Array, after: Array, n: int) -> Array:
        return self.step_residuals(states, controls, after, n).max(axis=1, initial=0.0)
