"""Relax a finite set of controls without evaluating the model between its members.

The relaxed cost is the bound that tells a search that it has settled. Without it the plans cost
about the same, but the search warns of good ones, as on a twin of `fuller`.
"""

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.model import Model, Wrapped, all_pairs
from tsa_gym.arrays import Array
from tsa_gym.constraints import Constraints

MOST_MEMBERS = 8  # each adds an input to the blend


class Blend(Wrapped):
    """A model whose step, cost and control constraint are weighted means of the members' own.

    Input k, in [0, 1], is the share of the remaining weight that member k takes. The last member
    has what is left.
    """

    def __init__(self, model: Model, members: Array) -> None:
        super().__init__(model)
        self._members = members
        self.space = ControlSpace(np.zeros(len(members) - 1), np.ones(len(members) - 1))

    def inputs(self, controls: Array) -> Array:
        """The inputs that stand for these (k, m) members."""
        return (controls[:, None] == self._members[:-1]).all(axis=2).astype(float)

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
        after, costs = self._model.advance(*all_pairs(states, self._members), n)
        return _mean(after, controls), _mean(costs[:, None], controls)[:, 0]

    def next_states(self, states: Array, controls: Array, n: int) -> Array:
        return _mean(self._model.next_states(*all_pairs(states, self._members), n), controls)

    def step_cost(
        self, states: Array, controls: Array, n: int, after: Array | None = None
    ) -> Array:
        costs = self._model.step_cost(*all_pairs(states, self._members), n)
        return _mean(costs[:, None], controls)[:, 0]

    def control_constraint_values(self, states: Array, controls: Array, n: int) -> Array:
        values = self._model.control_constraint_values(*all_pairs(states, self._members), n)
        return _mean(values, controls)

    step_residuals = Constraints.step_residuals
    step_violations = Constraints.step_violations


def _mean(values: Array, inputs: Array) -> Array:
    """Of rows in the order of `all_pairs`."""
    values = values.reshape(len(inputs), inputs.shape[1] + 1, values.shape[1])
    mean = values[:, -1]
    for k in reversed(range(inputs.shape[1])):
        mean = mean + inputs[:, k, None] * (values[:, k] - mean)
    return mean
