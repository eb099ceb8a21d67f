"""Schemes for ẏ = A y + B u. Each is a map y' = F y + G u."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from tsa_gym import checks
from tsa_gym.arrays import Array, Gradients, Matrix
from tsa_gym.limits import MAX_DENSE_UNKNOWNS
from tsa_gym.matrices import Inverse, Product, dense, shifted_identity
from tsa_gym.schemes.stepper import Stepper

LINEAR_SCHEMES = ("euler", "implicit_euler", "crank_nicolson", "exact", "discrete")


def linear_stepper(
    scheme: str, A: Matrix, B: Array, Q: Matrix, R: Matrix, dt: float, discount: float
) -> Stepper:
    """The named scheme; only `exact` needs the weights and the discount."""
    match checks.choice("scheme", scheme, LINEAR_SCHEMES):
        case "discrete":
            return Stepper(*_affine([Product(A)], B))
        case "euler":
            return Stepper(*_affine([Product(shifted_identity(A, dt))], dt * B))
        case "implicit_euler":
            solve = Inverse(shifted_identity(A, -dt))
            return Stepper(*_affine([solve], solve(dt * B.T).T))
        case "crank_nicolson":
            solve = Inverse(shifted_identity(A, -dt / 2))
            factors = [Product(shifted_identity(A, dt / 2)), solve]
            return Stepper(*_affine(factors, solve(dt * B.T).T), "trapezoid")
    size = A.shape[0]
    if size > MAX_DENSE_UNKNOWNS:
        raise ValueError(
            f"scheme='exact' needs dense matrices and takes at most {MAX_DENSE_UNKNOWNS:,} "
            f"unknowns, got {size:,}. Use 'crank_nicolson'."
        )
    flow, cost = _integrate(dense(A), B, linalg.block_diag(dense(Q), dense(R)), dt, discount)
    return Stepper(*_affine([Product(flow[:size, :size])], flow[:size, size:]), cost)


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


def _integrate(A: Array, B: Array, weights: Array, dt: float, rate: float) -> tuple[Array, Array]:
    """The flow of (y, u) over a step with u held, and the matrix of the cost's integral."""
    size = len(weights)
    generator = np.zeros((size, size))
    generator[: len(A)] = np.hstack([A, B])
    generator -= rate / 2 * np.eye(size)
    # Van Loan's block exponential overflows on a stiff A, so take a short step and double it.
    halvings = int(np.ceil(np.log2(max(np.linalg.norm(generator, 1) * dt, 1.0))))
    unit = np.abs(weights).max() or 1.0
    block = np.block([[-generator.T, weights / unit], [np.zeros_like(weights), generator]])
    exponential = linalg.expm(block * dt / 2**halvings)
    flow = exponential[size:, size:]
    cost = unit * flow.T @ exponential[:size, size:]
    for _ in range(halvings):
        cost = cost + flow.T @ cost @ flow
        flow = flow @ flow
    return flow * np.exp(rate * dt / 2), (cost + cost.T) / 2
