"""The derivatives that a problem may offer, and differences for a gradient that it does not."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tsa_gym.arrays import Adjoint, Array, Gradients


@dataclass(frozen=True, kw_only=True)
class Jacobians:
    """First derivatives, batched like the functions they belong to.

    The step's Jacobians come as products with costates, as reverse-mode autodiff gives them, so
    that their cost stays linear in the grid size.

    - `step(states, controls, t, costates)` → (costates·∂step/∂y, costates·∂step/∂u)
    - `running_cost(states, controls, t)` → (∂L/∂y, ∂L/∂u)
    - `terminal_cost(states)` → ∂g/∂y; omit it where there is no terminal cost
    """

    step: Adjoint
    running_cost: Callable[[Array, Array, float], Gradients]
    terminal_cost: Callable[[Array], Array] | None = None


def central_gradient(function: Callable[..., Array], points: Array, *held: Array) -> Array:
    """The gradient of a batched scalar function by its first argument, by central differences.

    `held` are its other arguments, with a row for each of the points.
    """
    count, size = points.shape
    largest = np.abs(points).max(axis=1, initial=0.0)
    nudges = 1e-5 * np.where(largest > 0, largest, 1.0)
    gradients = np.empty(points.size)
    width = size + sum(each.shape[1] for each in held)
    for part in np.array_split(np.arange(points.size), 1 + points.size * width // 2_000_000):
        rows, entries = np.divmod(part, size)
        moves = np.zeros((len(part), size))
        moves[np.arange(len(part)), entries] = nudges[rows]
        ahead, behind = (
            function(points[rows] + move, *(each[rows] for each in held))
            for move in (moves, -moves)
        )
        gradients[part] = (ahead - behind) / (2 * nudges[rows])
    return gradients.reshape(count, size)
