"""Schemes for E·ẏ = A y + B u. Each is a map y' = F y + G u, with F kept as sparse factors."""

from collections.abc import Callable

import numpy as np

from tsa_gym import checks
from tsa_gym.arrays import Array, Gradients, Matrix
from tsa_gym.limits import MAX_DENSE_UNKNOWNS
from tsa_gym.matrices import Product, dense
from tsa_gym.quadratic import QuadraticCost
from tsa_gym.schemes.exact import integrate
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
) -> Stepper:
    """The named scheme; only `exact` needs the cost and the discount."""
    if checks.choice("scheme", scheme, LINEAR_SCHEMES) == "implicit_euler":
        solve = backward(E, A, dt)
        return Stepper(*_affine([solve] if E is None else [Product(E), solve], solve(dt * B.T).T))
    if scheme == "crank_nicolson":
        solve = backward(E, A, dt / 2)
        warn_of_ringing(E, "implicit_euler")
        return Stepper(*_affine([forward(E, A, dt / 2), solve], solve(dt * B.T).T), "trapezoid")
    size = A.shape[0]
    if scheme == "exact" and size > MAX_DENSE_UNKNOWNS:
        raise ValueError(
            f"scheme='exact' needs dense matrices and takes at most {MAX_DENSE_UNKNOWNS:,} "
            f"unknowns, got {size:,}. Use 'crank_nicolson'."
        )
    masses = [] if E is None else [mass_inverse(E, scheme, "implicit_euler")]
    B = masses[0](B.T).T if masses else B
    if scheme == "discrete":
        return Stepper(*_affine([Product(A), *masses], B))
    if scheme == "euler":
        return Stepper(*_affine([forward(E, A, dt), *masses], dt * B))
    assert cost is not None
    # The exponential is dense whatever A is, so here alone nothing is lost by solving with E.
    A = masses[0](dense(A).T).T if masses else dense(A)
    flow, exact_cost = integrate(A, B, cost, dt, discount)
    return Stepper(*_affine([Product(flow[:, :size])], flow[:, size:]), exact_cost)


def _affine(factors: list, G: Array) -> tuple[Callable, Callable]:
    """The step and its adjoint, where F is the factors applied in order."""
    G = np.ascontiguousarray(G)

    def step(states: Array, controls: Array, t: float) -> Array:
        for factor in factors:
            states = factor(states)
        return states + np.dot(controls, G.T)

    def adjoint(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        by_control = costates @ G
        for factor in reversed(factors):
            costates = factor.transposed(costates)
        return costates, by_control

    return step, adjoint
