"""What a scheme yields."""

from dataclasses import dataclass
from typing import Literal

from tsa_gym.arrays import Adjoint, Array, Batched


@dataclass(frozen=True, eq=False)
class Stepper:
    """A one-step map and the cost rule that goes with it.

    `quadrature` is a rule for the running cost, or the matrix W of an exact step cost (y,u)ᵀW(y,u).
    """

    step: Batched
    adjoint: Adjoint | None = None
    quadrature: Literal["left", "trapezoid"] | Array = "left"

    @property
    def order(self) -> int:
        """The value's order in dt: one under the left-end rule, two with controls held constant."""
        return 1 if isinstance(self.quadrature, str) and self.quadrature == "left" else 2
