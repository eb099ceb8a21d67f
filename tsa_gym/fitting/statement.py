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
            for excess in (support.state_excess(z), support.control_excess(controls)):
                charge += self.price * np.einsum("ij,ij->i", excess, excess)
        return charge / self.dt

    def terminal_cost(self, states: Array) -> Array:
        """g."""
        z, costs = self.basis.encoded(states), self.model.costs
        excess = self.model.support.state_excess(z)
        charge = self.price * np.einsum("ij,ij->i", excess, excess)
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
        z, costs, support = self.basis.encoded(states), self.model.costs, self.model.support
        by_z = 2 * self.price * support.state_excess(z) / support.radius
        by_control = 2 * self.price * support.control_excess(controls) / support.control_radius
        if costs is not None:
            learned = costs.running_gradients(z, controls, t / self.dt)
            by_z, by_control = by_z + learned[0], by_control + learned[1]
        return by_z @ self.basis.encoder.T / self.dt, by_control / self.dt

    def _terminal_gradient(self, states: Array) -> Array:
        z, costs, support = self.basis.encoded(states), self.model.costs, self.model.support
        by_z = 2 * self.price * support.state_excess(z) / support.radius
        if costs is not None:
            by_z = by_z + costs.terminal_gradient(z, self.model.ended(z))
        return by_z @ self.basis.encoder.T
