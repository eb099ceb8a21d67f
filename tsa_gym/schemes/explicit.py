"""Explicit Runge–Kutta schemes for ẏ = f(y, u, t)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tsa_gym.arrays import Adjoint, Array, Batched, Gradients, Matrix
from tsa_gym.schemes.mass import mass_inverse
from tsa_gym.schemes.stepper import Scheme, Stepper


@dataclass(frozen=True)
class RungeKutta:
    """A scheme whose stage i starts from y + offsets[i]·dt·(the slope of stage i − 1)."""

    offsets: tuple[float, ...]
    weights: tuple[float, ...]
    quadrature: Literal["left", "trapezoid"] = "left"

    def __call__(self, f: Batched, dt: float, f_adjoint: Adjoint | None = None) -> Stepper:
        """`f` may change its arguments and reuse its result: it is given nothing that is kept."""
        # A planner steps a few rows thousands of times, and NumPy multiplies by an array of no
        # dimensions sooner than by a float.
        first = np.array(dt * self.weights[0])
        later = [
            (offset * dt, np.array(offset * dt), np.array(dt * weight))
            for offset, weight in zip(self.offsets[1:], self.weights[1:], strict=True)
        ]

        def step(states: Array, controls: Array, t: float) -> Array:
            slope = f(states.copy(), controls.copy(), t)
            change = first * slope
            for delay, lead, weight in later:
                slope = f(states + lead * slope, controls.copy(), t + delay)
                change += weight * slope
            change += states
            return change

        def adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
            assert f_adjoint is not None
            points = [states]
            for offset, (_, lead, _) in zip(self.offsets, later, strict=False):
                slope = f(points[-1].copy(), controls.copy(), t + offset * dt)
                points.append(states + lead * slope)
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


def explicit_scheme(scheme: str, E: Matrix, dt: float) -> Scheme:
    """The named scheme for E·ẏ = f(y, u, t)."""
    solve = None if E is None else mass_inverse(E, scheme, "implicit_euler")

    def bound(f: Batched, f_adjoint: Adjoint | None, forcing: None) -> Stepper:
        slope = f if solve is None else lambda states, controls, t: solve(f(states, controls, t))
        return EXPLICIT_SCHEMES[scheme](slope, dt)

    return bound
