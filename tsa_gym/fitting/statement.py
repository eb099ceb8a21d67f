"""State a fitted model as a problem's functions, with a charge for leaving the data."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tsa_gym.arrays import Array, Gradients
from tsa_gym.derivatives import Jacobians
from tsa_gym.fitting.basis import Basis
from tsa_gym.fitting.model import Model
from tsa_gym.fitting.surface import Surface


@dataclass(frozen=True, eq=False)
class Statement:
    """The model on the states of `basis`, with any costs that it has learned.

    A step that is one radius beyond the data is charged `price` more.
    """

    model: Model
    basis: Basis
    dt: float
    price: float

    def functions(self) -> dict[str, Any]:
        """As `Problem`'s keywords."""
        found: dict[str, Any] = {
            "step": self.step,
            "running_cost": self.running_cost,
            "terminal_cost": self.terminal_cost,
        }
        if self.model.ending is not None:
            found["until"] = self.until
        if not isinstance(self.model.change, Surface):
            found["step"] = partial(self.step)  # so that it is guarded, as a user's function is
        else:
            found["jacobians"] = Jacobians(
                step=self._pull_back,
                running_cost=self._running_gradients,
                terminal_cost=self._terminal_gradient,
            )
        return found

    def step(self, states: Array, controls: Array, t: float) -> Array:
        """The next states, which lie in the basis."""
        z = self.basis.encoded(states)
        return self.basis.decoded(self.model.step(z, controls, t / self.dt))

    def running_cost(self, states: Array, controls: Array, t: float) -> Array:
        """L."""
        z, costs, support = self.basis.encoded(states), self.model.costs, self.model.support
        charge = np.zeros(len(z)) if costs is None else costs.running(z, controls, t / self.dt)
        if self.price:
            excess = np.column_stack([support.state_excess(z)[0], support.control_excess(controls)])
            charge += self.price * np.einsum("ij,ij->i", excess, excess)
        return charge / self.dt

    def terminal_cost(self, states: Array) -> Array:
        """g."""
        z, costs = self.basis.encoded(states), self.model.costs
        charge = self.price * self.model.support.state_excess(z)[0] ** 2
        return charge if costs is None else charge + costs.terminal(z, self.model.ended(z))

    def until(self, states: Array, t: float) -> Array:
        """At most zero where episodes end."""
        assert self.model.ending is not None
        return self.model.ending(self.basis.encoded(states))[:, 0]

    def _pull_back(self, states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        z, pulled = self.basis.encoded(states), costates @ self.basis.decoder.T
        by_z, by_control = self.model.pull_back(z, controls, t / self.dt, pulled)
        return by_z @ self.basis.encoder.T, by_control

    def _running_gradients(self, states: Array, controls: Array, t: float) -> Gradients:
        # The polish asks at each point many times over, once for each of the step's outputs.
        rows, copies = _distinct(np.ascontiguousarray(np.hstack([states, controls])))
        z, controls = self.basis.encoded(states[rows]), controls[rows]
        costs, support = self.model.costs, self.model.support
        by_z = self._charge_gradient(z)
        by_control = 2 * self.price * support.control_excess(controls) / support.control_radius
        if costs is not None:
            learned = costs.running_gradients(z, controls, t / self.dt)
            by_z, by_control = by_z + learned[0], by_control + learned[1]
        return (by_z @ self.basis.encoder.T)[copies] / self.dt, by_control[copies] / self.dt

    def _terminal_gradient(self, states: Array) -> Array:
        z, costs = self.basis.encoded(states), self.model.costs
        by_z = self._charge_gradient(z)
        if costs is not None:
            by_z = by_z + costs.terminal_gradient(z, self.model.ended(z))
        return by_z @ self.basis.encoder.T

    def _charge_gradient(self, z: Array) -> Array:
        excess, slopes = self.model.support.state_excess(z)
        return 2 * self.price * excess[:, None] * slopes


def _distinct(points: Array) -> tuple[Array, Array]:
    """One index of each different row, and each row's place among those."""
    keys = points.view(np.dtype((np.void, points[0].nbytes)))[:, 0]
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
