"""Turn relaxed controls into members of a finite set."""

import numpy as np
from scipy.spatial import KDTree

from tsa_gym import checks
from tsa_gym.arrays import Array

ROUNDINGS = ("nearest", "sum_up")


class Rounding:
    """`nearest` rounds each control alone. `sum_up` carries each error into the next step."""

    def __init__(self, control_set: Array, method: str = "nearest") -> None:
        self.control_set = control_set
        self._carries = checks.choice("rounding", method, ROUNDINGS) == "sum_up"
        self._range = np.ptp(control_set, axis=0)
        self._unit = np.where(self._range > 0, self._range, 1.0)
        self._members = KDTree(control_set / self._unit)

    def nearest(self, controls: Array) -> Array:
        """The nearest member to each control, in an array of any shape (…, m)."""
        return self.control_set[self._members.query(controls / self._unit)[1]]

    def step(self, relaxed: Array, carry: Array | float) -> tuple[Array, Array]:
        """The control to apply, and the next step's carry."""
        control = self.nearest(relaxed + carry)
        # Bounded, because a set that does not fill its box could never pay the error back.
        error = np.clip(relaxed + carry - control, -self._range, self._range)
        return control, error * self._carries

    def sequence(self, relaxed: Array) -> Array:
        """A whole plan, (steps, m)."""
        rounded, carry = np.empty_like(relaxed), np.zeros(relaxed.shape[1])
        for n, control in enumerate(relaxed):
            rounded[n], carry = self.step(control, carry)
        return rounded
