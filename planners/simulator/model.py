"""A simulator as a `Model`: cost is minus the reward, and termination is an absorbing state."""

from typing import Any

import numpy as np
from gymnasium import spaces

from planners.core.controls import ControlSpace
from planners.simulator.private_copy import PrivateCopy
from tsa_gym.arrays import Array, Gradients
from tsa_gym.constraints import Constraints


def control_space(space: spaces.Space) -> ControlSpace:
    """The controls of a bounded Box, or of a Discrete space."""
    if isinstance(space, spaces.Discrete):
        members = float(space.start) + np.arange(int(space.n), dtype=float)[:, None]
        return ControlSpace(members[0], members[-1], members, relaxable=False)
    if isinstance(space, spaces.Box) and space.is_bounded() and space.dtype.kind == "f":  # type: ignore[union-attr]
        return ControlSpace(space.low.ravel().astype(float), space.high.ravel().astype(float))
    raise ValueError(
        f"for_simulator needs a Discrete or a bounded real Box action space, got {space}. "
        "Give the environment finite action bounds."
    )


def as_actions(space: Any, controls: Array) -> Array:
    """(k, m) controls as k of the space's actions."""
    return controls.astype(space.dtype).reshape(-1, *space.shape)


class SimulatorModel(Constraints):
    """Its state is the simulator's, flat, followed by 1 if the episode has terminated, else 0."""

    step_discount = 1.0
    autonomous = False
    n_steps = 0  # it has no terminal constraints to place
    jacobians = None

    def __init__(self, simulator: PrivateCopy) -> None:
        self._simulator = simulator
        self.whole_numbers = simulator.whole_numbers

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
        after, costs = states.copy(), np.zeros(len(states))
        actions, step = as_actions(self._simulator.env.action_space, controls), self._simulator.step
        after[:, -1] = states[:, -1] > 0.5
        for i in np.flatnonzero(after[:, -1] == 0):
            after[i, :-1], reward, after[i, -1] = step(states[i, :-1], actions[i], n)
            costs[i] = -reward
        # All that have terminated are one node, so that they do not crowd a level.
        after[after[:, -1] == 1, :-1] = self._simulator.state.ravel()
        return after, costs

    def next_states(self, states: Array, controls: Array, n: int) -> Array:
        return self.advance(states, controls, n)[0]

    def step_cost(
        self, states: Array, controls: Array, n: int, after: Array | None = None
    ) -> Array:
        return self.advance(states, controls, n)[1]

    def final_cost(self, states: Array) -> Array:
        return np.zeros(len(states))

    def constraint_values(self, states: Array, n: int) -> Array:
        return np.zeros((len(states), 0))

    def pull_back(self, states: Array, controls: Array, n: int, costates: Array) -> Gradients:
        raise TypeError("A simulator has no Jacobians.")

    def final_gradient(self, states: Array) -> Array:
        return np.zeros_like(states)
