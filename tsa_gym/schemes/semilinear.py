"""Schemes for ẏ = A y + f(y) + B u that take the stiff part A implicitly."""

from collections.abc import Callable

import numpy as np

from tsa_gym import checks
from tsa_gym.arrays import Array, Gradients, Matrix
from tsa_gym.matrices import Inverse, Product, shifted_identity
from tsa_gym.schemes.explicit import EXPLICIT_SCHEMES
from tsa_gym.schemes.stepper import Stepper

SEMILINEAR_SCHEMES = ("semi_implicit", "crank_nicolson", *EXPLICIT_SCHEMES)


def semilinear_stepper(
    scheme: str,
    A: Matrix,
    B: Array,
    f: Callable[[Array], Array],
    f_adjoint: Callable[[Array, Array], Array] | None,
    dt: float,
) -> Stepper:
    """`semi_implicit` is Euler on f; `crank_nicolson` is Heun on f, and of second order."""

    def forcing(states: Array, controls: Array, t: float) -> Array:
        return f(states) + np.dot(controls, B.T)

    def forcing_adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        assert f_adjoint is not None
        return f_adjoint(states, costates), costates @ B

    if checks.choice("scheme", scheme, SEMILINEAR_SCHEMES) == "semi_implicit":
        step, adjoint = _implicit_explicit_euler(A, forcing, forcing_adjoint, dt)
        return Stepper(step, adjoint if f_adjoint else None)
    if scheme == "crank_nicolson":
        step, adjoint = _crank_nicolson_heun(A, forcing, forcing_adjoint, dt)
        return Stepper(step, adjoint if f_adjoint else None, "trapezoid")
    linear = Product(A)

    def slope(states: Array, controls: Array, t: float) -> Array:
        return linear(states) + forcing(states, controls, t)

    def slope_adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        by_state, by_control = forcing_adjoint(states, controls, t, costates)
        return by_state + linear.transposed(costates), by_control

    return EXPLICIT_SCHEMES[scheme](slope, dt, slope_adjoint if f_adjoint else None)


def _implicit_explicit_euler(
    A: Matrix, forcing: Callable, forcing_adjoint: Callable, dt: float
) -> tuple[Callable, Callable]:
    solve = Inverse(shifted_identity(A, -dt))

    def step(states: Array, controls: Array, t: float) -> Array:
        return solve(states + dt * forcing(states, controls, t))

    def adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        solved = solve.transposed(costates)
        by_state, by_control = forcing_adjoint(states, controls, t, dt * solved)
        return solved + by_state, by_control

    return step, adjoint


def _crank_nicolson_heun(
    A: Matrix, forcing: Callable, forcing_adjoint: Callable, dt: float
) -> tuple[Callable, Callable]:
    solve = Inverse(shifted_identity(A, -dt / 2))
    advance = Product(shifted_identity(A, dt / 2))

    def predict(states: Array, controls: Array, t: float) -> tuple[Array, Array]:
        slope = forcing(states, controls, t)
        return solve(advance(states) + dt * slope), slope

    def step(states: Array, controls: Array, t: float) -> Array:
        predicted, slope = predict(states, controls, t)
        return predicted + solve(dt / 2 * (forcing(predicted, controls, t) - slope))

    def adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        correction = dt / 2 * solve.transposed(costates)
        late_y, late_u = forcing_adjoint(predict(states, controls, t)[0], controls, t, correction)
        solved = solve.transposed(costates + late_y)
        early_y, early_u = forcing_adjoint(states, controls, t, dt * solved - correction)
        return advance.transposed(solved) + early_y, early_u + late_u

    return step, adjoint
