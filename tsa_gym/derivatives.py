"""The derivatives that a problem may offer, and differences for a gradient that it does not."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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


def central_gradient(
    function: Callable[..., Array], points: Array, nudges: Array, bounds: Any, *held: Array
) -> Array:
    """The gradient of a batched scalar function by its first argument, by central differences.

    Each entry moves by its nudge, but not out through `bounds`, past which the function may be
    undefined. `held` are its other arguments, with a row for each of the points.
    """
    size = points.shape[1]
    low = np.where(points < bounds[0], -np.inf, bounds[0])
    high = np.where(points > bounds[1], np.inf, bounds[1])
    ends = np.minimum(points + nudges, high).ravel(), np.maximum(points - nudges, low).ravel()
    changes, width = np.zeros(points.size), size + sum(each.shape[1] for each in held)
    for part in np.array_split(np.arange(points.size), 1 + points.size * width // 2_000_000):
        rows, entries = np.divmod(part, size)
        for sign, end in zip((1, -1), ends, strict=True):
            moved = points[rows]
            moved[np.arange(len(part)), entries] = end[part]
            changes[part] += sign * function(moved, *(each[rows] for each in held))
    widths = ends[0] - ends[1]
    return (changes / np.where(widths > 0, widths, 1.0)).reshape(points.shape)
