"""A problem's linear dynamics and quadratic cost along a path."""

from functools import partial

import numpy as np

from planners.core.path import Path
from planners.core.units import relative_units
from tsa_gym import Problem
from tsa_gym.arrays import Array
from tsa_gym.differences import Function, directional, hessian, lengthening, partials

_NUDGE = 1e-4  # of an entry's scale: small for first differences, yet clear of noise in second ones


class Linearisation:
    """Derivatives by z = (y, u) at `points[n]`. Step N has the terminal cost and no dynamics.

    The path is `states` and `controls` over the last len(controls) steps; by default it is zero,
    which serves an unforced linear problem and cannot grow. Each row w of `watched` adds (w·y)² to
    the terminal cost's Hessian. The dynamics' own curvature is left out, as in LQR.
    """

    def __init__(
        self,
        problem: Problem,
        states: Array | None = None,
        controls: Array | None = None,
        watched: Array | None = None,
    ) -> None:
        self.problem, self.first = problem, 0
        size, (low, high) = problem.state_dim, problem.control_bounds
        self.points = np.zeros((problem.n_steps + 1, size + problem.control_dim))
        self._watched = np.zeros((0 if watched is None else len(watched), self.points.shape[1]))
        self._watched[:, :size] = 0.0 if watched is None else watched
        ranges = np.ptp(problem.working_bounds, axis=0)
        nudge = _NUDGE * lengthening(problem.precision, 4)
        control_nudge = nudge * np.where(ranges > 0, ranges, 1.0)
        self._curvature: Array | None = None
        self._linear = problem.homogeneous() if problem.is_linear_quadratic else None
        units = np.ones(size)
        if states is not None and controls is not None:
            self.first = problem.n_steps - len(controls)
            # Differences stay inside the bounds, beyond which a user's function may be undefined.
            margin = np.where(high > low, 2 * control_nudge, 0.0)
            inside = np.clip(controls, low + margin, high - margin)
            self.points[self.first : -1, size:] = (
                controls if problem.is_linear_quadratic else inside
            )
            self.points[self.first :, :size] = states
            units = _relative_units(problem, states, controls)
        scale = np.abs(self.points[:, :size]).max() or np.abs(problem.initial_state).max()
        self._nudge = np.append(nudge * (scale or problem.state_scale) * units, control_nudge)

    def push(self, changes: Array, n: int) -> Array:
        """The change in the next state for each row of changes to z."""
        if self._linear is not None:
            return self._linear.next_states(*self._split(changes), n)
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
        if self._linear is not None and n < self.problem.n_steps:
            return np.hstack(self._linear.pull_back(*self._split(changes), n, costates))
        curved = directional(self._cost_gradient(n), self.points[n], changes, self._nudge)
        if n == self.problem.n_steps:
            return curved + 2 * changes @ self._watched.T @ self._watched
        rows = np.tile(self.points[n], (len(costates) + 1, 1))
        pulled = self._adjoint(rows, n, np.vstack([costates, np.zeros_like(costates[0])]))
        return curved + pulled[:-1] - pulled[-1]

    def cost_hessian(self, n: int) -> Array:
        """Step n's cost's second derivatives, as a full matrix."""
        if self.problem.jacobians is not None:
            curvature = partials(self._cost_gradient(n), self.points[n], self._nudge)
            last = n == self.problem.n_steps
            return curvature + 2 * self._watched.T @ self._watched if last else curvature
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


def _relative_units(problem: Problem, states: Array, controls: Array) -> Array:
    """The path may be all zeros, so the start and the state after it also give sizes."""
    start, steps = problem.initial_state, len(controls)
    costs, violations = np.zeros(steps + 1), np.zeros(steps)
    path = Path(problem.n_steps - steps, states, controls, costs, violations, problem.step_discount)
    with np.errstate(all="ignore"):
        after = np.nan_to_num(problem.next_states(start[None], controls[:1], 0)[0], posinf=0.0)
        return relative_units(problem, path, np.maximum(np.abs(start), np.abs(after)))
