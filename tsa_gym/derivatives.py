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


def central_gradient(function: Callable[[Array], Array], states: Array) -> Array:
    """The gradient of a batched scalar function at each state, by central differences."""
    size = states.shape[1]
    gradients = np.empty(states.shape)
    for state, gradient in zip(states, gradients, strict=True):
        nudge = 1e-5 * (np.abs(state).max() or 1.0)
        for entries in np.array_split(np.arange(size), 1 + size**2 // 2_000_000):
            moves = nudge * np.eye(len(entries), size, entries[0])
            gradient[entries] = (function(state + moves) - function(state - moves)) / (2 * nudge)
    return gradients
