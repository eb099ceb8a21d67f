"""The quadratic cost of a problem that is given by matrices."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from tsa_gym import checks, matrices
from tsa_gym.arrays import Array, Gradients, Matrix
from tsa_gym.derivatives import central_gradient
from tsa_gym.matrices import Product


class QuadraticCost:
    """L = eᵀQe + uᵀRu + 2yᵀNu and g = eᵀQf e + any added cost, where e = Cy − reference(t).

    C is applied and never multiplied out, since CᵀQC may be dense where C is a few rows.
    """

    added: Callable[[Array], Array] | None = None
    added_gradient: Callable[[Array], Array] | None = None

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
        self.reference = _read_reference(reference, self._outputs, *times)
        self._horizon = times[0] * times[1]
        self._output = None if self.C is None else Product(self.C)
        self._on_error, self._on_control = Product(self.Q), Product(self.R)
        self._at_end = Product(self.Qf)

    def running(self, states: Array, controls: Array, t: float) -> Array:
        """L."""
        rate = self._on_error.form(self._errors(states, t)) + self._on_control.form(controls)
        if self.N is not None:
            rate += 2 * np.einsum("ij,ij->i", states @ self.N, controls)
        return rate

    def running_gradients(self, states: Array, controls: Array, t: float) -> Gradients:
        """∂L/∂y and ∂L/∂u."""
        by_state = self._error_gradient(self._on_error, states, t)
        by_control = 2 * self._on_control(controls)
        if self.N is None:
            return by_state, by_control
        return by_state + 2 * controls @ self.N.T, by_control + 2 * states @ self.N

    def final(self, states: Array) -> Array:
        """g."""
        costs = self._at_end.form(self._errors(states, self._horizon))
        return costs if self.added is None else costs + self._added(states)

    def final_gradient(self, states: Array) -> Array:
        """∂g/∂y."""
        gradient = self._error_gradient(self._at_end, states, self._horizon)
        if self.added_gradient is not None:
            given = self.added_gradient(states.copy())
            return gradient + checks.borrowed("terminal_gradient", given, states.shape)
        return gradient if self.added is None else gradient + central_gradient(self._added, states)

    def reference_at(self, t: float) -> Array:
        """What the outputs should be at time t, (p,)."""
        if callable(self.reference):
            return _per_output("What reference returned", self.reference(t), self._outputs)
        return np.zeros(self._outputs) if self.reference is None else self.reference

    def without_reference(self) -> Self:
        """The same weights with a reference of zero."""
        twin = copy.copy(self)
        twin.reference = None
        return twin

    def _errors(self, states: Array, t: float) -> Array:
        outputs = states if self._output is None else self._output(states)
        return outputs if self.reference is None else outputs - self.reference_at(t)

    def _error_gradient(self, weight: Product, states: Array, t: float) -> Array:
        gradient = 2 * weight(self._errors(states, t))
        return gradient if self._output is None else self._output.transposed(gradient)

    def _added(self, states: Array) -> Array:
        assert self.added is not None
        return checks.returned("terminal_cost", self.added(states.copy()), states.shape[:1])


def _per_output(name: str, value: Any, outputs: int) -> Array:
    vector = checks.vector(name, value)
    return np.full(outputs, vector[0]) if vector.size == 1 else checks.vector(name, value, outputs)


def _read_reference(value: Any, outputs: int, dt: float, steps: int) -> Any:
    """None, a (p,) array, or a function of t; a table with a row for each time becomes one."""
    if value is None or callable(value):
        return value
    table = checks.finite_array("reference", matrices.dense(value))
    if table.size in (1, outputs):
        return _per_output("reference", table, outputs)
    shape = (steps + 1, outputs)
    if table.squeeze().shape != np.broadcast_to(0, shape).squeeze().shape:
        raise ValueError(
            f"reference has shape {table.shape}; it must be a number, ({outputs},), a function of "
            f"t, or {shape} with a row for each time from 0 to the horizon."
        )
    rows = table.reshape(shape)

    def reference(t: float) -> Array:
        n = min(int(t / dt), steps - 1)
        return rows[n] + (t / dt - n) * (rows[n + 1] - rows[n])

    return reference
