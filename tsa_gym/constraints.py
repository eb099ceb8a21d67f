"""The four kinds of constraint, and the guarded calls that evaluate them."""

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

    @property
    def is_constrained(self) -> bool:
        """Whether there is a constraint of any kind, bounds on the controls apart."""
        return any(getattr(self, kind) is not None for kind in KINDS)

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
        """The inequalities at the horizon; feasible where all are at most zero."""
        if self.terminal_constraint is None:
            return np.zeros((len(states), 0))
        return _columns("terminal_constraint", self.terminal_constraint(states.copy()), len(states))

    def terminal_equality_values(self, states: Array) -> Array:
        """The equalities at the horizon; feasible where all are zero."""
        if self.terminal_equality is None:
            return np.zeros((len(states), 0))
        return _columns("terminal_equality", self.terminal_equality(states.copy()), len(states))

    def step_residuals(self, states: Array, controls: Array, after: Array, n: int) -> Array:
        """All that step n must keep at or below zero, (k, c). An equality gives two columns."""
        parts = [
            self.control_constraint_values(states, controls, n),
            self.constraint_values(after, n + 1),
        ]
        if n + 1 == self.n_steps:
            misses = self.terminal_equality_values(after)
            parts += [self.terminal_constraint_values(after), misses, -misses]
        return np.concatenate(parts, axis=1)

    def step_violations(self, states: Array, controls: Array, after: Array, n: int) -> Array:
        """The largest violation that step n commits, (k,): 0 if feasible, NaN if undefined."""
        return self.step_residuals(states, controls, after, n).max(axis=1, initial=0.0)


def _columns(name: str, values: Array, rows: int) -> Array:
    if type(values) is not np.ndarray:
        values = checks.real_array(name, values, (rows,))
    values = checks.returned(name, values, (rows, *values.shape[1:2]))
    return values[:, None] if values.ndim == 1 else values
