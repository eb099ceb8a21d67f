"""What the tree algorithms need to know of a problem."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from tsa_gym.arrays import Array, Gradients
from tsa_gym.model_base import Matrices


class Model(Protocol):
    """All that a stage may ask of a `Problem`, a reduced form of one, or a simulator.

    `SteppedProblem` describes the methods, and `ModelBase` has the defaults.
    """

    step_discount: float
    autonomous: bool
    dt: float
    n_steps: int  # terminal constraints hold after this many
    jacobians: Any  # None where `pull_back` and `final_gradient` are not offered
    matrices: Matrices | None  # if the step is affine and the costs quadratic
    expansion: Any  # if its steps are so dear that it keeps its own derivatives: site -> those
    grid: Any  # None unless the state's entries are a field's values
    constraint: Any  # like the next two, the user's function or None
    control_constraint: Any
    terminal_constraint: Any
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

    def pair_costs(self, states: Array, controls: Array, n: int) -> Array: ...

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


class Wrapped:
    """A model that changes another's step, and so has none of its derivatives. The rest is its."""

    jacobians = None
    matrices: Matrices | None = None

    def __init__(self, model: Model) -> None:
        self._model = model

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)


def altered(model: Any, **changes: Any) -> Any:
    """A model of the same class, with these attributes in place of its own."""
    twin = object.__new__(type(model))  # `copy` would pickle a problem's functions
    vars(twin).update(vars(model), **changes)
    return twin


def of_coordinates(function: Callable | None, basis: Array) -> Any:
    """A function of the states, and perhaps more, as one of their coordinates. None stays None."""
    return function and (lambda states, *rest: function(states @ basis, *rest))


def advance_finite(model: Model, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
    """A state that blows up stays put, at an infinite cost, so that no function is given NaN."""
    after, costs = model.advance(states, controls, n)
    if not math.isfinite(np.vdot(after, after) + costs.sum()):
        lost = ~np.isfinite(costs + np.einsum("ij,ij->i", after, after))
        after[lost], costs[lost] = states[lost], np.inf
    return after, costs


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
