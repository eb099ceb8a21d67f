"""The exact flow of ẏ = Ay + Bu over a step with u held, and the exact integral of its cost."""

from dataclasses import dataclass, replace

import numpy as np

from tsa_gym.arrays import Array, Gradients
from tsa_gym.matrices import dense
from tsa_gym.quadratic import QuadraticCost

_SHORT, _TERMS = 1 / 8, 12  # at this norm, so many terms of a series reach full precision


@dataclass(frozen=True, eq=False)
class ExactCost:
    """A step's cost zᵀ·own·z − 2 ρᵀ·cross·z + ρᵀ·aim·ρ, where z = (y, u).

    ρ is the reference at the step's start and its change over the step, taken as steady.
    """

    cost: QuadraticCost
    dt: float
    own: Array
    cross: Array | None = None
    aim: Array | None = None

    def __call__(self, states: Array, controls: Array, t: float) -> Array:
        joined = np.hstack([states, controls])
        costs = np.einsum("ij,ij->i", joined @ self.own, joined)
        if self.cross is None:
            return costs
        ramp = self._ramp(t)
        return costs - 2 * joined @ (ramp @ self.cross) + ramp @ self.aim @ ramp

    def gradients(self, states: Array, controls: Array, t: float) -> Gradients:
        """By the states and by the controls."""
        joined = 2 * np.hstack([states, controls]) @ self.own
        if self.cross is not None:
            joined -= 2 * self._ramp(t) @ self.cross
        return joined[:, : states.shape[1]], joined[:, states.shape[1] :]

    def without_reference(self) -> "ExactCost":
        """The same for a reference of zero."""
        return replace(self, cross=None, aim=None)

    def _ramp(self, t: float) -> Array:
        start = self.cost.reference_at(t)
        return np.append(start, self.cost.reference_at(t + self.dt) - start)


def integrate(
    A: Array, B: Array, cost: QuadraticCost, dt: float, rate: float
) -> tuple[Array, ExactCost]:
    """[F G] of y' = Fy + Gu, and the step's cost at the discount rate."""
    size, inputs = B.shape
    generator = np.vstack([np.hstack([A, B]), np.zeros((inputs, size + inputs))])
    Q = dense(cost.Q)
    outputs = np.eye(size) if cost.C is None else dense(cost.C)
    weighed = Q if cost.C is None else Q @ outputs
    N = np.zeros_like(B) if cost.N is None else cost.N
    weights = np.block([[Q if cost.C is None else outputs.T @ weighed, N], [N.T, cost.R]])
    flow, own = _weighted_integral(generator, weights, generator, dt, rate)
    exact = ExactCost(cost, dt, (own + own.T) / 2)
    if cost.reference is not None:
        ramp = np.array([[0, 1 / dt], [0, 0]])
        aim = np.kron(_weighted_integral(ramp, np.diag([1.0, 0]), ramp, dt, rate)[1], Q)
        coupling = np.pad(weighed, [(0, len(Q)), (0, inputs)])
        ramps = np.kron(ramp, np.eye(len(Q)))
        cross = _weighted_integral(ramps, coupling, generator, dt, rate)[1]
        exact = replace(exact, cross=cross, aim=aim)
    return flow[:size], exact


def _weighted_integral(
    left: Array, weights: Array, right: Array, dt: float, rate: float
) -> tuple[Array, Array]:
    """e^(right·dt), and the integral over the step of e^(−rate·s)·e^(left·s)ᵀ·weights·e^(right·s).

    Van Loan's block exponential overflows on a stiff matrix, and its solve loses entries in small
    units. So a series takes a short step, which is doubled. The doubling carries e^X − I and not
    e^X, so that no number of doublings rounds a small entry away.
    """
    norms = [np.linalg.norm(side, order) for side in (left, right) for order in (1, np.inf)]
    halvings = int(np.ceil(np.log2(max((max(norms) + rate) * dt / _SHORT, 1.0))))
    step = dt / 2**halvings
    term = integral = step * weights
    for k in range(2, _TERMS + 1):
        term = (left.T @ term + term @ right - rate * term) * (step / k)
        integral = integral + term
    changes = [_expm1(step * side) for side in ((right,) if left is right else (left, right))]
    for _ in range(halvings):
        later = integral + integral @ changes[-1]
        integral = integral + np.exp(-rate * step) * (later + changes[0].T @ later)
        changes, step = [2 * change + change @ change for change in changes], 2 * step
    return np.eye(len(right)) + changes[-1], integral


def _expm1(short: Array) -> Array:
    total = short / _TERMS
    for k in range(_TERMS - 1, 0, -1):
        total = (short + short @ total) / k
    return total
