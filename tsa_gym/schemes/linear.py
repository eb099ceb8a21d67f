"""Schemes for E·ẏ = Ay + Bu + forcing. Each is y' = Fy + Gu + c(t), with F kept as factors."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tsa_gym import checks
from tsa_gym.arrays import Array, Gradients, Matrix
from tsa_gym.limits import MAX_DENSE_UNKNOWNS
from tsa_gym.matrices import Product, dense
from tsa_gym.quadratic import QuadraticCost
from tsa_gym.schedule import value_at
from tsa_gym.schemes.exact import Source, integrate
from tsa_gym.schemes.mass import backward, forward, mass_inverse, warn_of_ringing
from tsa_gym.schemes.stepper import Stepper

LINEAR_SCHEMES = ("euler", "implicit_euler", "crank_nicolson", "exact", "discrete")


def linear_scheme(
    scheme: str,
    A: Matrix,
    B: Array,
    dt: float,
    E: Matrix = None,
    cost: QuadraticCost | None = None,
    discount: float = 0.0,
    forcing: Any = None,
) -> Stepper:
    """The named scheme; only `exact` needs the cost and the discount."""
    if checks.choice("scheme", scheme, LINEAR_SCHEMES) == "exact":
        assert cost is not None
        return _exact(A, B, dt, E, cost, discount, forcing)
    # y' = solve(advance(y) + length·(Bu + the forcing's mean at `times` into the step)).
    length = 1.0 if scheme == "discrete" else dt
    times: tuple[float, ...]
    if scheme == "implicit_euler":
        advance, solve, times = [] if E is None else [Product(E)], [backward(E, A, dt)], (dt,)
    elif scheme == "crank_nicolson":
        advance, solve, times = [forward(E, A, dt / 2)], [backward(E, A, dt / 2)], (0.0, dt)
        warn_of_ringing(E, "implicit_euler")
    else:
        advance, times = [Product(A) if scheme == "discrete" else forward(E, A, dt)], (0.0,)
        solve = [] if E is None else [mass_inverse(E, scheme, "implicit_euler")]
    if scheme in ("euler", "discrete"):
        G = length * (solve[0](B.T).T if solve else B)
    else:
        G = solve[0](length * B.T).T

    def load(t: float) -> Array:
        values = [value_at("forcing", forcing, len(B), t + delay) for delay in times]
        return length / len(times) * sum(values[1:], values[0])

    rule = "trapezoid" if scheme == "crank_nicolson" else "left"
    unforced = Stepper(*_affine(advance, None, solve, G), rule)
    if forcing is None:
        return unforced
    return Stepper(*_affine(advance, load, solve, G), rule, times, unforced)


def _exact(
    A: Matrix, B: Array, dt: float, E: Matrix, cost: QuadraticCost, discount: float, forcing: Any
) -> Stepper:
    size, inputs = B.shape
    # A forcing that varies adds its value and its slope to the unknowns.
    if size > (most := MAX_DENSE_UNKNOWNS // (3 if callable(forcing) else 1)):
        raise ValueError(
            f"scheme='exact' needs dense matrices and takes at most {most:,} "
            f"unknowns{' with a forcing that varies' * callable(forcing)}, got {size:,}. "
            "Use 'crank_nicolson'."
        )
    # The exponential is dense whatever A is, so here alone nothing is lost by solving with E.
    solve = np.asarray if E is None else mass_inverse(E, "exact", "implicit_euler")
    source = None if forcing is None else Source(forcing, size, dt, solve)
    flow, exact_cost = integrate(solve(dense(A).T).T, solve(B.T).T, cost, dt, discount, source)
    F, G, by_source = np.split(flow, [size, size + inputs], axis=1)
    advance = [Product(F)]
    unforced = Stepper(*_affine(advance, None, [], G), exact_cost.unforced(size + inputs))
    if source is None:
        return unforced
    step, _ = _affine(advance, lambda t: by_source @ source(t), [], G)
    return replace(
        unforced, step=step, quadrature=exact_cost, forcing_times=source.times, unforced=unforced
    )


def _affine(
    advance: list, load: Callable[[float], Array] | None, solve: list, G: Array
) -> tuple[Callable, Callable]:
    """The step and its adjoint, where F is the factors of `advance` and then those of `solve`."""
    G = np.ascontiguousarray(G)

    def step(states: Array, controls: Array, t: float) -> Array:
        for factor in advance:
            states = factor(states)
        if load is not None:
            states = states + load(t)
        for factor in solve:
            states = factor(states)
        return states + np.dot(controls, G.T)

    def adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        by_control = costates @ G
        for factor in reversed(advance + solve):
            costates = factor.transposed(costates)
        return costates, by_control

    return step, adjoint
