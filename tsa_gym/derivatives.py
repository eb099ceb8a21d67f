"""The derivatives that a problem may offer."""

from collections.abc import Callable
from dataclasses import dataclass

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
