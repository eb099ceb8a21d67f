"""The four kinds of constraint, where an episode ends, and the calls that evaluate them."""

from collections.abc import Callable

import numpy as np

from tsa_gym import checks
from tsa_gym.arrays import Array, Batched

KINDS = ("constraint", "control_constraint", "terminal_constraint", "terminal_equality")


class Constraints:
    """The constraints of a problem. Each method gives (k, c), with no columns if there is none."""

    dt: float
    n_steps: int
    constraint: Callable[[Array, float], Array] | None = None
    control_constraint: Batched | None = None
    terminal_constraint: Callable[[Array], Array] | None = None
    terminal_equality: Callable[[Array], Array] | None = None
    until: Callable[[Array, float], Array] | None = None

    @property
    def is_constrained(self) -> bool:
        """Whether there is a constraint of any kind, bounds on the controls apart."""
        return any(getattr(self, kind) is not None for kind in KINDS)

    def ending_values(self, states: Array, n: int) -> Array:
        """`until` at step n, (k,): an episode ends where it is at most zero. +∞ without one."""
        if self.until is None:
            return np.full(len(states), np.inf)
        return checks.returned("until", self.until(states.copy(), n * self.dt), states.shape[:1])

    def ends(self, states: Array, n: int) -> Array:
        """Whether an episode ends on arriving at each state at step n, by `until` or the clock."""
        if n == self.n_steps:
            return np.ones(len(states), dtype=bool)
        return self.ending_values(states, n) <= 0

    def constraint_values(self, states: Array, n: int) -> Array:
        """The state constraints at step n; feasible where all are at most zero."""
        if self.constraint is None:
            return np.zeros((len(states), 0))
        return _columns("constraint", self.constraint(states.copy(), n * self.dt), len(states))

    def control_constraint_values(self, states: Array, controls: Array, n: int) -> Array:
        """The constraints on step n's starting state and control; feasible at most zero."""
        if self.control_constraint is None:
            return np.zeros((len(states), 0))
        values = self.control_constraint(states.copy(), controls.copy(), n * self.dt)
        return _columns("control_constraint", values, len(states))

    def terminal_constraint_values(self, states: Array) -> Array:
        """The inequalities on the last state; feasible where all are at most zero."""
        if self.terminal_constraint is None:
            return np.zeros((len(states), 0))
        return _columns("terminal_constraint", self.terminal_constraint(states.copy()), len(states))

    def terminal_equality_values(self, states: Array) -> Array:
        """The equalities on the last state; feasible where all are zero."""
        if self.terminal_equality is None:
            return np.zeros((len(states), 0))
        return _columns("terminal_equality", self.terminal_equality(states.copy()), len(states))

    def step_residuals(self, states: Array, controls: Array, after: Array, n: int) -> Array:
        """All that step n must keep at or below zero, (k, c). An equality gives two columns.

        With `until` the terminal columns are there at every step, and zero in the rows that go on.
        """
        parts = [
            self.control_constraint_values(states, controls, n),
            self.constraint_values(after, n + 1),
        ]
        if n + 1 == self.n_steps or self.until is not None:
            misses = self.terminal_equality_values(after)
            last = np.hstack([self.terminal_constraint_values(after), misses, -misses])
            if last.size:
                parts.append(np.where(self.ends(after, n + 1)[:, None], last, 0.0))
        return np.concatenate(parts, axis=1)

    def step_violations(self, states: Array, controls: Array, after: Array, n: int) -> Array:
        """The largest violation that step n commits, (k,): 0 if feasible, NaN if undefined."""
        return self.step_residuals(states, controls, after, n).max(axis=1, initial=0.0)


def _columns(name: str, values: Array, rows: int) -> Array:
    if type(values) is not np.ndarray:
        values = checks.real_array(name, values, (rows,))
    values = checks.returned(name, values, (rows, *values.shape[1:2]))
    return values[:, None] if values.ndim == 1 else values
