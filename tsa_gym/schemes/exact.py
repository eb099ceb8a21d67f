"""The exact flow of ẏ = Ay + Bu over a step with u held, and the exact integral of its cost."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tsa_gym.arrays import Array, Gradients
from tsa_gym.matrices import dense
from tsa_gym.quadratic import QuadraticCost
from tsa_gym.schedule import value_at

_SHORT, _TERMS = 1 / 8, 12  # at this norm, so many terms of a series reach full precision


class Source:
    """A forcing over one step as further unknowns w, with ẇ = generator·w, that add columns·w to ẏ.

    One that varies is taken as the straight line through its values at the two Gauss points. That
    is exact for a ramp or a jump between steps, and of fourth order for a smooth forcing.
    """

    def __init__(self, forcing: Any, size: int, dt: float, solve: Callable[[Array], Array]) -> None:
        self._forcing, self._size = forcing, size
        self.times = tuple(dt * (0.5 + side / 12**0.5) for side in (-1, 1))
        if callable(forcing):
            self.columns = np.hstack([solve(np.eye(size)).T, np.zeros((size, size))])
            self.generator = np.eye(2 * size, k=size) / dt
        else:
            self.columns, self.generator = solve(forcing[None]).T, np.zeros((1, 1))

    def __call__(self, t: float) -> Array:
        """w at the start of the step from t: the line's value, and its change over the step."""
        if not callable(self._forcing):
            return np.ones(1)
        early, late = (value_at("forcing", self._forcing, self._size, t + s) for s in self.times)
        change = 3**0.5 * (late - early)
        return np.append((early + late - change) / 2, change)


@dataclass(frozen=True, eq=False)
class ExactCost:
    """A step's cost zᵀ·own·z − 2 ρᵀ·cross·z + ρᵀ·aim·ρ, where z = (y, u, any source's w).

    ρ is the reference at the step's start and its change over the step, taken as steady.
    """

    cost: QuadraticCost
    dt: float
    own: Array
    cross: Array | None = None
    aim: Array | None = None
    source: Source | None = None

    def __call__(self, states: Array, controls: Array, t: float) -> Array:
        joined = self._joined(states, controls, t)
        costs = np.einsum("ij,ij->i", joined @ self.own, joined)
        if self.cross is None:
            return costs
        ramp = self._ramp(t)
        return costs - 2 * joined @ (ramp @ self.cross) + ramp @ self.aim @ ramp

    def gradients(self, states: Array, controls: Array, t: float) -> Gradients:
        """By the states and by the controls."""
        joined = 2 * self._joined(states, controls, t) @ self.own
        if self.cross is not None:
            joined -= 2 * self._ramp(t) @ self.cross
        size = states.shape[1]
        return joined[:, :size], joined[:, size : size + controls.shape[1]]

    def without_reference(self) -> "ExactCost":
        """The same for a reference of zero."""
        return replace(self, cross=None, aim=None)

    def unforced(self, size: int) -> "ExactCost":
        """The same with no forcing, where `size` is that of (y, u)."""
        cross = None if self.cross is None else self.cross[:, :size]
        return replace(self, own=self.own[:size, :size], cross=cross, source=None)

    def _joined(self, states: Array, controls: Array, t: float) -> Array:
        if self.source is None:
            return np.hstack([states, controls])
        return np.hstack([states, controls, np.tile(self.source(t), (len(states), 1))])

    def _ramp(self, t: float) -> Array:
        start = self.cost.reference_at(t)
        return np.append(start, self.cost.reference_at(t + self.dt) - start)


def integrate(
    A: Array, B: Array, cost: QuadraticCost, dt: float, rate: float, source: Source | None
) -> tuple[Array, ExactCost]:
    """[F G H] of y' = Fy + Gu + Hw, and the step's cost at the discount rate."""
    size, inputs = B.shape
    added = 0 if source is None else len(source.generator)
    generator = np.pad(np.hstack([A, B]), [(0, inputs + added), (0, added)])
    if source is not None:
        generator[:size, -added:], generator[-added:, -added:] = source.columns, source.generator
    Q = dense(cost.Q)
    outputs = np.eye(size) if cost.C is None else dense(cost.C)
    weighed = Q if cost.C is None else Q @ outputs
    N = np.zeros_like(B) if cost.N is None else cost.N
    weights = np.block([[Q if cost.C is None else outputs.T @ weighed, N], [N.T, cost.R]])
    flow, own = _weighted_integral(generator, np.pad(weights, (0, added)), generator, dt, rate)
    exact = ExactCost(cost, dt, (own + own.T) / 2, source=source)
    if cost.reference is not None:
        ramp = np.array([[0, 1 / dt], [0, 0]])
        aim = np.kron(_weighted_integral(ramp, np.diag([1.0, 0]), ramp, dt, rate)[1], Q)
        coupling = np.pad(weighed, [(0, len(Q)), (0, inputs + added)])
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
