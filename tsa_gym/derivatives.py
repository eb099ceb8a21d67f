"""The derivatives that a problem may offer, and those of a quadratic cost."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tsa_gym import checks
from tsa_gym.arrays import Adjoint, Array, Gradients, Matrix
from tsa_gym.matrices import Product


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


def quadratic_costs(Q: Matrix, R: Matrix, Qf: Matrix, adjoint: Adjoint | None) -> dict[str, Any]:
    """`Problem`'s arguments for L = yᵀQy + uᵀRu and g = yᵀQf y."""
    on_state, on_control, at_end = Product(Q), Product(R), Product(Qf)
    return {
        "running_cost": lambda y, u, t: on_state.form(y) + on_control.form(u),
        "terminal_cost": at_end.form,
        "jacobians": adjoint
        and Jacobians(
            step=adjoint,
            running_cost=lambda y, u, t: (2 * on_state(y), 2 * on_control(u)),
            terminal_cost=lambda y: 2 * at_end(y),
        ),
    }


def with_terminal_cost(
    costs: dict[str, Any], extra: Callable[[Array], Array], gradient: Callable | None
) -> dict[str, Any]:
    """`quadratic_costs`' result with a user's function added to the terminal cost."""
    quadratic, jacobians = costs["terminal_cost"], costs["jacobians"]

    def added(states: Array) -> Array:
        return checks.returned("terminal_cost", extra(states.copy()), states.shape[:1])

    def whole_gradient(states: Array) -> Array:
        if gradient is None:
            return jacobians.terminal_cost(states) + central_gradient(added, states)
        given = checks.borrowed("terminal_gradient", gradient(states.copy()), states.shape)
        return jacobians.terminal_cost(states) + given

    return costs | {
        "terminal_cost": lambda states: quadratic(states) + added(states),
        "jacobians": jacobians and replace(jacobians, terminal_cost=whole_gradient),
    }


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
