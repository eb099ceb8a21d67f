"""A simulator as a `Model`: cost is minus the reward, and the episode's end is absorbing."""

from typing import Any

import numpy as np

from planners.simulator.actions import as_actions
from planners.simulator.state.twin import Discovery, Twin
from planners.simulator.state.variables import Layout
from tsa_gym.arrays import Array, Gradients
from tsa_gym.model_base import ModelBase

# A part that steps change and then change back shows only if the copy is looked at in between. So
# the first searches, which random runs have told little, are looked at after each such share of
# their steps, until that comes to `_LOOK_EVERY`.
_LOOK_SHARE, _LOOK_EVERY = 1 / 16, 2000


class SimulatorModel(ModelBase):
    """Its states are a layout's rows. `advance` raises `Discovery` if they prove incomplete."""

    step_discount = 1.0
    autonomous = False
    precision = float(np.finfo(float).eps)
    jacobians = None

    def __init__(self, twin: Twin, layout: Layout) -> None:
        self.twin, self.layout = twin, layout
        self.least_costs = np.full(2, np.inf)  # seen of a step that goes on, and of one that ends
        self._between_looks = self._until_look = 0

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
        after, costs = np.zeros(states.shape), np.zeros(len(states))
        after[:, -1] = states[:, -1]
        running = (states[:, -1] == 0).nonzero()[0].tolist()
        actions = as_actions(self.twin.original.env.action_space, controls)
        layout, step, least = self.layout, self.twin.step_from, self.least_costs.tolist()
        for i in running:
            _, reward, ended = step(layout, states[i], actions[i], n, after[i])
            costs[i] = cost = -float(reward)
            if cost < least[ended]:
                least[ended] = self.least_costs[int(ended)] = cost
            self._until_look -= 1
            if self._until_look < 0:
                self.look()
        return after, costs

    def look(self) -> None:
        """Raise `Discovery` if the steps so far have changed anything that rows do not restore."""
        original = self.twin.original
        original.searched += self._between_looks - self._until_look
        self._between_looks = min(int(_LOOK_SHARE * original.searched), _LOOK_EVERY)
        self._until_look = self._between_looks
        if self.twin.note_changes() | self.twin.note_draws():
            raise Discovery

    def next_states(self, states: Array, controls: Array, n: int) -> Array:
        return self.advance(states, controls, n)[0]

    def step_cost(
        self, states: Array, controls: Array, n: int, after: Array | None = None
    ) -> Array:
        return self.advance(states, controls, n)[1]

    def final_cost(self, states: Array) -> Array:
        return np.zeros(len(states))

    def pull_back(self, states: Array, controls: Array, n: int, costates: Array) -> Gradients:
        raise TypeError("A simulator has no Jacobians.")

    def final_gradient(self, states: Array) -> Array:
        return np.zeros_like(states)


class UntilRest:
    """A simulator's model in which a step that costs less than `resting` ends the episode.

    Costs are counted from `least`, so that an ending is worth as much as resting on.
    """

    def __init__(self, model: SimulatorModel, least: float, resting: float) -> None:
        self._model, self._least, self._resting = model, least, resting
        self.least_costs = np.zeros(2)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
        after, costs = self._model.advance(states, controls, n)
        running = states[:, -1] == 0
        after[running & (costs < self._resting)] = np.append(np.zeros(after.shape[1] - 1), 1.0)
        return after, costs - self._least * running


class DearEnding:
    """A simulator's model in which step `last` costs as much as `weight` steps."""

    def __init__(self, model: SimulatorModel, last: int, weight: float) -> None:
        self._model, self._last, self._weight = model, last, weight

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
        after, costs = self._model.advance(states, controls, n)
        return after, costs * (self._weight if n == self._last else 1.0)
