"""What the tree algorithms need to know of a problem."""

from typing import Any, Protocol

import numpy as np

from tsa_gym.arrays import Array, Gradients


class Model(Protocol):
    """A `Problem`, a reduced form of one, or a simulator. See `SteppedProblem` for the methods."""

    step_discount: float
    autonomous: bool
    n_steps: int  # terminal constraints hold after this many
    jacobians: Any  # None where `pull_back` and `final_gradient` are not offered
    until: Any  # None where only the clock ends an episode

    @property
    def precision(self) -> float:
        """The relative rounding of its functions."""

    @property
    def is_constrained(self) -> bool: ...

    def next_states(self, states: Array, controls: Array, n: int) -> Array: ...

    def step_cost(
        self, states: Array, controls: Array, n: int, after: Array | None = None
    ) -> Array: ...

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]: ...

    def final_cost(self, states: Array) -> Array: ...

    def ending_values(self, states: Array, n: int) -> Array: ...

    def constraint_values(self, states: Array, n: int) -> Array: ...

    def control_constraint_values(self, states: Array, controls: Array, n: int) -> Array: ...

    def terminal_constraint_values(self, states: Array) -> Array: ...

    def terminal_equality_values(self, states: Array) -> Array: ...

    def step_residuals(self, states: Array, controls: Array, after: Array, n: int) -> Array: ...

    def step_violations(self, states: Array, controls: Array, after: Array, n: int) -> Array: ...

    def pull_back(self, states: Array, controls: Array, n: int, costates: Array) -> Gradients: ...

    def final_gradient(self, states: Array) -> Array: ...


def all_pairs(states: Array, controls: Array) -> tuple[Array, Array]:
    """Every state with every control: states in order, controls in order within a state."""
    return np.repeat(states, len(controls), axis=0), np.tile(controls, (len(states), 1))


def violations(model: Model, states: Array, controls: Array, after: Array, n: int) -> Array:
    """The most by which each step n breaks a constraint: 0 if by none, infinite if undefined."""
    if not model.is_constrained:
        return np.zeros(len(states))
    return nan_as_inf(model.step_violations(states, controls, after, n))


def nan_as_inf(values: Array) -> Array:
    """`values` with every undefined or unbounded entry made the worst possible."""
    return np.where(np.isfinite(values), values, np.inf)
