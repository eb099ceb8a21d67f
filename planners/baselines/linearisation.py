"""A problem's linear dynamics and quadratic cost along its uncontrolled path."""

from functools import partial

import numpy as np

from planners.baselines.differences import Function, directional, hessian, partials
from tsa_gym import Problem
from tsa_gym.arrays import Array

_NUDGE = 1e-4  # of an entry's scale: small for first differences, yet clear of noise in second ones


class Linearisation:
    """Derivatives by z = (y, u) at `points[n]`. Step N has the terminal cost and no dynamics.

    The dynamics' own curvature is left out, as in LQR and unlike Newton's method.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        size, (low, high) = problem.state_dim, problem.control_bounds
        self.points = np.zeros((problem.n_steps + 1, size + problem.control_dim))
        control_nudge = _NUDGE * np.where(high > low, high - low, 1.0)
        self._curvature: Array | None = None
        if problem.is_linear_quadratic and (low < high).all():
            # Any path gives the same model, and zero cannot grow.
            self._nudge = np.append(np.full(size, _NUDGE * problem.state_scale), control_nudge)
            return
        # Differences stay inside the bounds, beyond which a user's function may be undefined.
        margin = np.where(high > low, 2 * control_nudge, 0.0)
        self.points[:, size:] = np.clip(0.0, low + margin, high - margin)
        self.points[0, :size] = problem.initial_state
        for n in range(problem.n_steps):
            self.points[n + 1, :size] = self._step(self.points[n : n + 1], n)[0]
        scale = np.abs(self.points[:, :size]).max() or problem.state_scale
        self._nudge = np.append(np.full(size, _NUDGE * scale), control_nudge)

    def push(self, changes: Array, n: int) -> Array:
        """The change in the next state for each row of changes to z."""
        return directional(partial(self._step, n=n), self.points[n], changes, self._nudge)

    def gradient(self, n: int, costate: Array) -> Array:
        """The gradient of step n's cost + costate·next state."""
        if self.problem.jacobians is not None:
            return self._adjoint(self.points[n : n + 1], n, costate[None])[0]
        by_cost = partials(partial(self._cost, n=n), self.points[n], self._nudge)
        if n == self.problem.n_steps:
            return by_cost
        return by_cost + partials(partial(self._step, n=n), self.points[n], self._nudge) @ costate

    def pull(self, changes: Array, n: int, costates: Array) -> Array:
        """(The cost's Hessian)·change + costate·(the step's Jacobian), by row. Needs jacobians."""
        curved = directional(self._cost_gradient(n), self.points[n], changes, self._nudge)
        if n == self.problem.n_steps:
            return curved
        rows = np.tile(self.points[n], (len(costates) + 1, 1))
        pulled = self._adjoint(rows, n, np.vstack([costates, np.zeros_like(costates[0])]))
        return curved + pulled[:-1] - pulled[-1]

    def cost_hessian(self, n: int) -> Array:
        """Step n's cost's second derivatives, as a full matrix."""
        if self.problem.jacobians is not None:
            return partials(self._cost_gradient(n), self.points[n], self._nudge)
        cost = partial(self._cost, n=n)
        self._curvature = hessian(cost, self.points[n], self._nudge, self._curvature)
        return self._curvature

    def _split(self, rows: Array) -> tuple[Array, Array]:
        return rows[:, : self.problem.state_dim], rows[:, self.problem.state_dim :]

    def _step(self, rows: Array, n: int) -> Array:
        return self.problem.next_states(*self._split(rows), n)

    def _cost(self, rows: Array, n: int) -> Array:
        states, controls = self._split(rows)
        if n == self.problem.n_steps:
            return self.problem.final_cost(states)
        return self.problem.step_cost(states, controls, n)

    def _adjoint(self, rows: Array, n: int, costates: Array) -> Array:
        states, controls = self._split(rows)
        if n == self.problem.n_steps:
            return np.hstack([self.problem.final_gradient(states), np.zeros_like(controls)])
        return np.hstack(self.problem.pull_back(states, controls, n, costates))

    def _cost_gradient(self, n: int) -> Function:
        return lambda rows: self._adjoint(rows, n, np.zeros_like(self._split(rows)[0]))
