"""What every model offers its planners, unless it has a quicker way and overrides it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tsa_gym.arrays import Array
from tsa_gym.constraints import Constraints

_BLOCK = 1 << 16  # entries of states held at once, so that they stay in the cache


class Matrices(NamedTuple):
    """A step's Jacobian and its costs' weights, where those are the same at every state."""

    flow: Array  # (d, d + m): by the state, and then by the control
    weights: Array  # (d + m, d + m): half the Hessian of a step's cost
    final_weights: Array  # (d, d): half that of the terminal cost
    mixed_units: bool  # whether the state's entries may be different kinds of quantity


class ModelBase(Constraints):
    """The defaults of a problem, of its reduced forms and of a simulator."""

    jacobians: Any = None
    grid: Any = None
    expansion: Any = None
    # A `Problem` has none even if it is linear, since its own may be sparse and large.
    matrices: Matrices | None = None

    def step_cost(
        self, states: Array, controls: Array, n: int, after: Array | None = None
    ) -> Array:
        """What step n costs, discounted to its own start. `after` saves stepping again."""
        raise NotImplementedError

    def pair_costs(self, states: Array, controls: Array, n: int) -> Array:
        """Step n's cost of every state with every control, (k, M); infinite where undefined."""
        costs = np.concatenate(
            [self.step_cost(y, u, n) for _, y, u in pair_blocks(states, controls)]
        )
        return np.where(np.isfinite(costs), costs, np.inf).reshape(len(states), len(controls))


def pair_blocks(states: Array, controls: Array) -> Iterator[tuple[slice, Array, Array]]:
    """Every state with every control, a block at a time, with each block's place in the whole."""
    total, rows = len(states) * len(controls), max(16, _BLOCK // states.shape[1])
    for first in range(0, total, rows):
        parent, control = np.divmod(np.arange(first, min(first + rows, total)), len(controls))
        yield slice(first, first + rows), states[parent], controls[control]
