"""Schemes for E·ẏ = A y + f(y) + B u that take the stiff part A implicitly."""

from collections.abc import Callable

import numpy as np

from tsa_gym import checks
from tsa_gym.arrays import Array, Gradients, Matrix
from tsa_gym.matrices import Product
from tsa_gym.schemes.explicit import EXPLICIT_SCHEMES
from tsa_gym.schemes.mass import backward, forward, mass_inverse, warn_of_ringing
from tsa_gym.schemes.stepper import Stepper

SEMILINEAR_SCHEMES = ("semi_implicit", "crank_nicolson", *EXPLICIT_SCHEMES)


def semilinear_stepper(
    scheme: str,
    A: Matrix,
    B: Array,
    f: Callable[[Array], Array],
    f_adjoint: Callable[[Array, Array], Array] | None,
    dt: float,
    E: Matrix = None,
) -> Stepper:
    """`semi_implicit` is Euler on f; `crank_nicolson` is Heun on f, and of second order."""

    def forcing(states: Array, controls: Array, t: float) -> Array:
        return f(states) + np.dot(controls, B.T)

    def forcing_adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        assert f_adjoint is not None
        return f_adjoint(states, costates), costates @ B

    if checks.choice("scheme", scheme, SEMILINEAR_SCHEMES) == "semi_implicit":
        step, adjoint = _implicit_explicit_euler(E, A, forcing, forcing_adjoint, dt)
        return Stepper(step, adjoint if f_adjoint else None)
    if scheme == "crank_nicolson":
        step, adjoint = _crank_nicolson_heun(E, A, forcing, forcing_adjoint, dt)
        return Stepper(step, adjoint if f_adjoint else None, "trapezoid")
    linear = Product(A)
    solve = None if E is None else mass_inverse(E, scheme, "semi_implicit")

    def slope(states: Array, controls: Array, t: float) -> Array:
        load = linear(states) + forcing(states, controls, t)
        return load if solve is None else solve(load)

    def slope_adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        costates = costates if solve is None else solve.transposed(costates)
        by_state, by_control = forcing_adjoint(states, controls, t, costates)
        return by_state + linear.transposed(costates), by_control

    return EXPLICIT_SCHEMES[scheme](slope, dt, slope_adjoint if f_adjoint else None)


def _implicit_explicit_euler(
    E: Matrix, A: Matrix, forcing: Callable, forcing_adjoint: Callable, dt: float
) -> tuple[Callable, Callable]:
    solve, mass = backward(E, A, dt), None if E is None else Product(E)

    def step(states: Array, controls: Array, t: float) -> Array:
        return solve((mass(states) if mass else states) + dt * forcing(states, controls, t))

    def adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        solved = solve.transposed(costates)
        by_state, by_control = forcing_adjoint(states, controls, t, dt * solved)
        return (mass.transposed(solved) if mass else solved) + by_state, by_control

    return step, adjoint


def _crank_nicolson_heun(
    E: Matrix, A: Matrix, forcing: Callable, forcing_adjoint: Callable, dt: float
) -> tuple[Callable, Callable]:
    solve, advance = backward(E, A, dt / 2), forward(E, A, dt / 2)
    warn_of_ringing(E, "semi_implicit")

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
