"""Schemes for E·ẏ = Ay + f + Bu + forcing that take the stiff part A implicitly."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tsa_gym import checks
from tsa_gym.arrays import Adjoint, Array, Batched, Gradients, Matrix
from tsa_gym.matrices import Product
from tsa_gym.schedule import value_at
from tsa_gym.schemes.explicit import EXPLICIT_SCHEMES
from tsa_gym.schemes.inverse import Inverse
from tsa_gym.schemes.mass import backward, forward, mass_inverse, warn_of_ringing
from tsa_gym.schemes.stepper import Scheme, Stepper

SEMILINEAR_SCHEMES = ("semi_implicit", "crank_nicolson", *EXPLICIT_SCHEMES)


def semilinear_scheme(scheme: str, A: Matrix, B: Array, E: Matrix, dt: float) -> Scheme:
    """`semi_implicit` is Euler on f; `crank_nicolson` is Heun on f, and of second order.

    `semi_implicit` takes the forcing with A, at the step's end, as implicit Euler does.
    """
    times: tuple[float, ...]
    delay, times = 0.0, (0.0, dt)
    if checks.choice("scheme", scheme, SEMILINEAR_SCHEMES) == "semi_implicit":
        mass = None if E is None else Product(E)
        method, delay, times = (
            partial(_implicit_explicit_euler, mass, backward(E, A, dt)),
            dt,
            (dt,),
        )
    elif scheme == "crank_nicolson":
        method = partial(_crank_nicolson_heun, forward(E, A, dt / 2), backward(E, A, dt / 2))
        warn_of_ringing(E, "semi_implicit")
    else:
        solve = None if E is None else mass_inverse(E, scheme, "semi_implicit")
        method = partial(_explicit, scheme, Product(A), solve)
        times = tuple(sorted({dt * offset for offset in EXPLICIT_SCHEMES[scheme].offsets}))

    def bound(f: Batched, f_adjoint: Adjoint | None, forcing: Any) -> Stepper:
        def load(states: Array, controls: Array, t: float) -> Array:
            total = f(states, controls, t) + np.dot(controls, B.T)
            if forcing is not None:
                total += value_at("forcing", forcing, len(B), t + delay)
            return total

        def load_adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
            assert f_adjoint is not None
            by_state, by_control = f_adjoint(states, controls, t, costates)
            return by_state, costates @ B + by_control

        stepper = method(load, load_adjoint, dt)
        return replace(stepper, adjoint=stepper.adjoint if f_adjoint else None, forcing_times=times)

    return bound


def _explicit(
    scheme: str,
    linear: Product,
    solve: Inverse | None,
    load: Callable,
    load_adjoint: Callable,
    dt: float,
) -> Stepper:
    def slope(states: Array, controls: Array, t: float) -> Array:
        total = linear(states) + load(states, controls, t)
        return total if solve is None else solve(total)

    def slope_adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        costates = costates if solve is None else solve.transposed(costates)
        by_state, by_control = load_adjoint(states, controls, t, costates)
        return by_state + linear.transposed(costates), by_control

    return EXPLICIT_SCHEMES[scheme](slope, dt, slope_adjoint)


def _implicit_explicit_euler(
    mass: Product | None, solve: Inverse, load: Callable, load_adjoint: Callable, dt: float
) -> Stepper:
    def step(states: Array, controls: Array, t: float) -> Array:
        return solve((mass(states) if mass else states) + dt * load(states, controls, t))

    def adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        solved = solve.transposed(costates)
        by_state, by_control = load_adjoint(states, controls, t, dt * solved)
        return (mass.transposed(solved) if mass else solved) + by_state, by_control

    return Stepper(step, adjoint)


def _crank_nicolson_heun(
    advance: Product, solve: Inverse, load: Callable, load_adjoint: Callable, dt: float
) -> Stepper:
    def predict(states: Array, controls: Array, t: float) -> tuple[Array, Array]:
        slope = load(states, controls, t)
        return solve(advance(states) + dt * slope), slope

    def step(states: Array, controls: Array, t: float) -> Array:
        predicted, slope = predict(states, controls, t)
        return predicted + solve(dt / 2 * (load(predicted, controls, t + dt) - slope))

    def adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        correction = dt / 2 * solve.transposed(costates)
        late_y, late_u = load_adjoint(predict(states, controls, t)[0], controls, t + dt, correction)
        solved = solve.transposed(costates + late_y)
        early_y, early_u = load_adjoint(states, controls, t, dt * solved - correction)
        return advance.transposed(solved) + early_y, early_u + late_u

    return Stepper(step, adjoint, "trapezoid")
