"""The value function near a path, to second order, from one backward sweep over its derivatives."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.frame import Frame
from planners.core.path import Feedback, Path, replayed
from planners.polish.expansion import Slopes
from planners.polish.riccati import sweep_in_box
from tsa_gym.arrays import Array

_WORK = 1e9  # multiplications before the kernel lets Ctrl-C in


class Terms(NamedTuple):
    """V_i(δ) ≈ V_i(0) + gradient·δ + δᵀ·hessian·δ/2, and the control problem at each level."""

    gradient: Array  # (H + 1, r)
    hessian: Array  # (H + 1, r, r)
    control_gradient: Array  # (H, m): of cost + discount·V_{i+1}, by ν
    control_hessian: Array  # (H, m, m)
    coupling: Array  # (H, m, r): the same, by ν and δ
    shift: Array  # (H, m): the best ν at δ = 0
    gain: Array  # (H, m, r): how the best ν changes with δ


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The terms, with the path and the frame that they refer to."""

    path: Path
    frame: Frame
    terms: Terms

    def deviations(self, level: int, states: Array) -> Array:
        """δ of each state."""
        return (states - self.path.states[level]) @ self.frame.coordinates

    def excess(self, level: int, states: Array) -> Array:
        """The estimated value of each state, less that of the path's."""
        deviations = self.deviations(level, states)
        slopes = self.terms.gradient[level] + deviations @ self.terms.hessian[level] / 2
        return np.einsum("ij,ij->i", slopes, deviations)

    def steer(self, level: int, states: Array) -> Array:
        """The controls that the gains give, not yet clipped."""
        change = self.deviations(level, states) @ self.terms.gain[level].T
        return self.path.controls[level] + self.frame.span * change

    def costates(self) -> Array:
        """discount·∇V_{i+1} for each step, in the model's coordinates."""
        return self.path.discount * self.terms.gradient[1:] @ self.frame.coordinates.T


def steering(path: Path, quadratic: Quadratic | None, space: ControlSpace) -> Feedback:
    """The path's controls, corrected by its gains if it has any. Past its end, the last step's."""
    if quadratic is None:
        return replayed(path)

    def feedback(states: Array, n: int) -> Array:
        steered = quadratic.steer(min(n, path.steps[-1]) - path.start, states)
        return space.nearest(np.where(np.isnan(steered), 0.0, steered))

    return feedback


@dataclass(frozen=True, eq=False)
class LocalProblem:
    """A path's derivatives: a linear-quadratic problem in the deviations from it."""

    path: Path
    frame: Frame
    slopes: Slopes
    hessians: Array
    final_hessian: Array

    def sweep(self, low: Array, high: Array, stiffness: float = 0.0) -> Quadratic | None:
        """The value with each ν in [low, high], and stiffness·ν²/2 added to its cost.

        None if the problem is not convex in the controls that are free.
        """
        (depth, inputs), rank = low.shape, len(self.final_hessian)
        terms = Terms(
            np.empty((depth + 1, rank)),
            np.empty((depth + 1, rank, rank)),
            np.empty((depth, inputs)),
            np.empty((depth, inputs, inputs)),
            np.empty((depth, inputs, rank)),
            np.empty((depth, inputs)),
            np.empty((depth, inputs, rank)),
        )
        terms.gradient[-1], terms.hessian[-1] = self.slopes.final, self.final_hessian
        arrays = map(np.ascontiguousarray, (self.slopes.step, self.slopes.cost, self.hessians))
        given = [*arrays, low, high, float(stiffness), self.path.discount]
        together = max(1, int(_WORK / (rank + inputs) ** 3))
        for stop in range(depth, 0, -together):
            first = max(stop - together, 0)
            if not sweep_in_box(first, stop, *given, *terms):
                return None
        finite = np.isfinite(terms.hessian[0]).all() and np.isfinite(terms.gradient[0]).all()
        return Quadratic(self.path, self.frame, terms) if finite else None


def convexified(hessians: Array) -> Array:
    """With downward curvature turned upward. Differences invent some at a seam like max(y, 0)²."""
    slack = 1e-7 * np.abs(hessians).max(axis=(-1, -2), keepdims=True) + 1e-300
    try:
        np.linalg.cholesky(hessians + slack * np.eye(hessians.shape[-1]))
    except np.linalg.LinAlgError:
        bends, axes = np.linalg.eigh(hessians)
        return (axes * np.abs(bends)[..., None, :]) @ np.swapaxes(axes, -1, -2)
    return hessians
