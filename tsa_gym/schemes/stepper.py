"""What a scheme yields."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from tsa_gym.arrays import Adjoint, Array, Batched, Gradients


@dataclass(frozen=True, eq=False)
class Stepper:
    """A one-step map and the cost rule that goes with it.

    `quadrature` is a rule for the running cost, or an `ExactCost`.
    `step` is called unguarded, so it must leave its arguments alone and return a new array.
    """

    step: Batched
    adjoint: Adjoint | None = None
    quadrature: Literal["left", "trapezoid"] | Any = "left"
    forcing_times: tuple[float, ...] = ()  # into a step, or its first substep
    unforced: "Stepper | None" = None  # a forced linear scheme, without its forcing

    @property
    def order(self) -> int:
        """The value's order in dt: one under the left-end rule, two with controls held constant."""
        return 1 if self.quadrature == "left" else 2

    def repeated(self, times: int, dt: float) -> "Stepper":
        """`times` steps of length `dt` as one, with the control held and the same cost rule."""
        if times == 1:
            return self

        def step(states: Array, controls: Array, t: float) -> Array:
            for i in range(times):
                states = self.step(states, controls, t + i * dt)
            return states

        def adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
            assert self.adjoint is not None
            points = [states]
            for i in range(times - 1):
                points.append(self.step(points[-1], controls, t + i * dt))
            by_control = np.zeros(controls.shape)
            for i in reversed(range(times)):
                costates, part = self.adjoint(points[i], controls, t + i * dt, costates)
                by_control += part
            return costates, by_control

        return replace(self, step=step, adjoint=adjoint if self.adjoint else None)


# A scheme whose matrices are factorised: it takes f, any adjoint of f, and any forcing.
Scheme = Callable[[Batched, Adjoint | None, Any], Stepper]
