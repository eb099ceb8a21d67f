"""The derivatives that a problem may offer, and those of a quadratic cost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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
