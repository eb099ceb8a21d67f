"""The quadratic cost of a problem that is given by matrices."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from tsa_gym import checks, matrices
from tsa_gym.arrays import Array, Batched, Gradients, Matrix
from tsa_gym.differences import UNBOUNDED, lengthening, partials
from tsa_gym.matrices import Product
from tsa_gym.schedule import read_schedule, value_at


class QuadraticCost:
    """L = eᵀQe + uᵀRu + 2yᵀNu and g = eᵀQf e, where e = Cy − reference(t), plus any added costs.

    C is applied and never multiplied out, since CᵀQC may be dense where C is a few rows.
    """

    running_cost: Batched | None = None
    running_gradient: Callable[[Array, Array, float], Gradients] | None = None
    terminal_cost: Callable[[Array], Array] | None = None
    terminal_gradient: Callable[[Array], Array] | None = None
    problem: Any = None  # once it is made; its scales size the differences of the added costs

    def __init__(
        self,
        shape: tuple[int, int],
        times: tuple[float, int],
        *,
        Q: Matrix,
        R: Matrix,
        Qf: Matrix,
        C: Matrix,
        N: Matrix,
        reference: Any,
    ) -> None:
        """`shape` is B's, and `times` is dt and the number of steps."""
        size, inputs = shape
        self.C = None if C is None else matrices.output_matrix(C, size)
        self.N = None if N is None else matrices.input_matrix(N, size, "N", inputs)
        self._outputs = size if self.C is None else self.C.shape[0]
        try:
            self.Q = matrices.weight_matrix("Q", Q, self._outputs)
            self.Qf = matrices.weight_matrix("Qf", 0.0 if Qf is None else Qf, self._outputs)
        except ValueError as error:
            hint = "" if C is None else " Given C, Q and Qf weigh the outputs Cy."
            raise ValueError(f"{error}{hint}") from None
        self.R = matrices.dense(matrices.weight_matrix("R", R, inputs))
        self.reference = read_schedule("reference", reference, self._outputs, *times)
        self._horizon = times[0] * times[1]
        self._output = None if self.C is None else Product(self.C)
        self._on_error, self._on_control = Product(self.Q), Product(self.R)
        self._at_end = Product(self.Qf)

    def running(self, states: Array, controls: Array, t: float) -> Array:
        """L."""
        rate = self._on_error.form(self._errors(states, t)) + self._on_control.form(controls)
        if self.N is not None:
            rate += 2 * np.einsum("ij,ij->i", states @ self.N, controls)
        return rate if self.running_cost is None else rate + self._added_rate(states, controls, t)

    def running_gradients(self, states: Array, controls: Array, t: float) -> Gradients:
        """∂L/∂y and ∂L/∂u."""
        by_state = self._error_gradient(self._on_error, states, t)
        by_control = 2 * self._on_control(controls)
        if self.running_cost is not None:
            added = self._added_rate_gradients(states, controls, t)
            by_state, by_control = by_state + added[0], by_control + added[1]
        if self.N is None:
            return by_state, by_control
        return by_state + 2 * controls @ self.N.T, by_control + 2 * states @ self.N

    def final(self, states: Array) -> Array:
        """g."""
        costs = self._at_end.form(self._errors(states, self._horizon))
        return costs if self.terminal_cost is None else costs + self._added(states)

    def final_gradient(self, states: Array) -> Array:
        """∂g/∂y."""
        gradient = self._error_gradient(self._at_end, states, self._horizon)
        if self.terminal_gradient is not None:
            given = self.terminal_gradient(states.copy())
            return gradient + checks.borrowed("terminal_gradient", given, states.shape)
        if self.terminal_cost is None:
            return gradient
        return gradient + partials(self._added, states, self._nudges(states)[0])

    def reference_at(self, t: float) -> Array:
        """What the outputs should be at time t, (p,)."""
        return value_at("reference", self.reference, self._outputs, t)

    def but(self, **changes: Any) -> Self:
        """The same weights with another reference, or other added costs."""
        twin = copy.copy(self)
        vars(twin).update(changes)
        return twin

    def _errors(self, states: Array, t: float) -> Array:
        outputs = states if self._output is None else self._output(states)
        return outputs if self.reference is None else outputs - self.reference_at(t)

    def _error_gradient(self, weight: Product, states: Array, t: float) -> Array:
        gradient = 2 * weight(self._errors(states, t))
        return gradient if self._output is None else self._output.transposed(gradient)

    def _added(self, states: Array) -> Array:
        assert self.terminal_cost is not None
        return checks.returned("terminal_cost", self.terminal_cost(states.copy()), states.shape[:1])

    def _added_rate(self, states: Array, controls: Array, t: float) -> Array:
        assert self.running_cost is not None
        rate = self.running_cost(states.copy(), controls.copy(), t)
        return checks.returned("running_cost", rate, states.shape[:1])

    def _added_rate_gradients(self, states: Array, controls: Array, t: float) -> Gradients:
        if self.running_gradient is not None:
            pair = self.running_gradient(states.copy(), controls.copy(), t)
            return checks.returned_pair("running_gradient", pair, states, controls)
        nudges = self._nudges(states)
        bounds = UNBOUNDED if self.problem is None else self.problem.control_bounds
        rate = partial(self._added_rate, t=t)
        by_state = partials(rate, states, nudges[0], UNBOUNDED, controls)
        return by_state, partials(lambda u, y: rate(y, u), controls, nudges[1], bounds, states)

    def _nudges(self, states: Array) -> tuple[Any, Any]:
        """For the states and the controls. Near zero their own sizes would be lost in rounding."""
        if (problem := self.problem) is None:
            return 1e-5, 1e-5
        share = 1e-5 * lengthening(problem.precision, 3)
        sizes = np.abs(states).max(axis=1, keepdims=True, initial=problem.state_scale / 100)
        return share * sizes, share * np.ptp(problem.working_bounds, axis=0)
