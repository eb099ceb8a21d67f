"""Explicit Runge–Kutta schemes for ẏ = f(y, u, t)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tsa_gym.arrays import Adjoint, Array, Batched, Gradients
from tsa_gym.schemes.stepper import Stepper


@dataclass(frozen=True)
class RungeKutta:
    """A scheme whose stage i starts from y + offsets[i]·dt·(the slope of stage i − 1)."""

    offsets: tuple[float, ...]
    weights: tuple[float, ...]
    quadrature: Literal["left", "trapezoid"] = "left"

    def __call__(self, f: Batched, dt: float, f_adjoint: Adjoint | None = None) -> Stepper:
        def stages(states: Array, controls: Array, t: float) -> tuple[list[Array], list[Array]]:
            points: list[Array] = []
            slopes: list[Array] = []
            for offset in self.offsets:
                points.append(states + offset * dt * slopes[-1] if slopes else states)
                slopes.append(f(points[-1], controls, t + offset * dt))
            return points, slopes

        def step(states: Array, controls: Array, t: float) -> Array:
            slopes = stages(states, controls, t)[1]
            return states + sum(dt * w * k for w, k in zip(self.weights, slopes, strict=True))

        def adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
            assert f_adjoint is not None
            points = stages(states, controls, t)[0]
            by_state, by_control = costates.copy(), np.zeros_like(controls)
            from_next_stage = np.zeros_like(costates)
            for i in reversed(range(len(points))):
                slope_costates = dt * self.weights[i] * costates + from_next_stage
                dy, du = f_adjoint(points[i], controls, t + self.offsets[i] * dt, slope_costates)
                by_state += dy
                by_control += du
                from_next_stage = self.offsets[i] * dt * dy
            return by_state, by_control

        return Stepper(step, adjoint if f_adjoint else None, self.quadrature)


EXPLICIT_SCHEMES = {
    "euler": RungeKutta((0.0,), (1.0,)),
    "heun": RungeKutta((0.0, 1.0), (0.5, 0.5), "trapezoid"),
    "rk4": RungeKutta((0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}
