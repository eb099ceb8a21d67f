"""A linear-quadratic problem in the coordinates of a basis."""

from collections.abc import Callable

import numpy as np

from tsa_gym.arrays import Array, Gradients
from tsa_gym.constraints import KINDS, Constraints
from tsa_gym.problem import Problem


class LinearModel(Constraints):
    """z' = F z + G u at cost (z, u)ᵀW(z, u), where the state is y = z·basis.

    A reference adds a linear and a constant term to each cost, which may differ from step to step.
    """

    jacobians = True

    def __init__(self, problem: Problem, basis: Array) -> None:
        rank, inputs = len(basis), problem.control_dim
        self.problem, self.basis, self.autonomous = problem, basis, problem.autonomous
        self.step_discount = problem.step_discount
        self.dt, self.n_steps = problem.dt, problem.n_steps
        for kind in (*KINDS, "until"):
            setattr(self, kind, _of_coordinates(getattr(problem, kind), basis))
        self._tracks, self._terms = problem.reference is not None, dict[int, tuple[Array, float]]()
        problem = problem.without_reference()
        # Every map is linear, so its values on a basis of (z, u) are its matrix.
        states = np.vstack([basis, np.zeros((inputs, problem.state_dim))])
        controls = np.eye(rank + inputs)[:, rank:]
        self.flow = basis @ problem.next_states(states, controls, 0).T  # [F G]
        dy, du = problem.pull_back(states, controls, 0, np.zeros_like(states))
        weights = np.hstack([dy @ basis.T, du])
        self.weights = (weights + weights.T) / 4
        self.final_weights = problem.final_gradient(basis) @ basis.T / 2
        self.F, self.G = self.flow[:, :rank].copy(), self.flow[:, rank:].copy()

    def next_states(self, states: Array, controls: Array, n: int) -> Array:
        return np.concatenate((states, controls), axis=1) @ self.flow.T

    def step_cost(
        self, states: Array, controls: Array, n: int, after: Array | None = None
    ) -> Array:
        return self._cost(np.concatenate((states, controls), axis=1), self.weights, n)

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
        joined = np.concatenate((states, controls), axis=1)
        return joined @ self.flow.T, self._cost(joined, self.weights, n)

    def final_cost(self, states: Array) -> Array:
        return self._cost(states, self.final_weights, self.n_steps)

    def pull_back(self, states: Array, controls: Array, n: int, costates: Array) -> Gradients:
        joined = np.concatenate((states, controls), axis=1)
        gradient = 2 * joined @ self.weights + costates @ self.flow
        if self._tracks:
            gradient += self._tracking_terms(n)[0]
        return gradient[:, : len(self.basis)], gradient[:, len(self.basis) :]

    def final_gradient(self, states: Array) -> Array:
        gradient = 2 * states @ self.final_weights
        return gradient + self._tracking_terms(self.n_steps)[0] if self._tracks else gradient

    def pair_costs(self, states: Array, controls: Array, n: int) -> Array:
        """Step n's cost of every state with every control, (k, M), as one matrix product."""
        rank, W = len(self.basis), self.weights
        by_state = [
            2 * states @ W[:rank, rank:],
            _form(states, W[:rank, :rank]),
            np.ones(len(states)),
        ]
        by_control = [controls, np.ones(len(controls)), _form(controls, W[rank:, rank:])]
        if self._tracks:
            slope, level = self._tracking_terms(n)
            by_state[1] += states @ slope[:rank] + level
            by_control[2] += controls @ slope[rank:]
        return np.column_stack(by_state) @ np.column_stack(by_control).T

    def _cost(self, rows: Array, weights: Array, n: int) -> Array:
        if not self._tracks:
            return _form(rows, weights)
        slope, level = self._tracking_terms(n)
        return np.einsum("ij,ij->i", rows @ weights + slope, rows) + level

    def _tracking_terms(self, n: int) -> tuple[Array, float]:
        """The gradient and the value at zero of step n's cost; step N is the terminal cost."""
        n = 0 if self.autonomous and n < self.n_steps else n
        if n not in self._terms:
            problem, zero = self.problem, np.zeros((1, self.problem.state_dim))
            if n == self.n_steps:
                slope, level = (
                    self.basis @ problem.final_gradient(zero)[0],
                    problem.final_cost(zero),
                )
            else:
                idle = np.zeros((1, problem.control_dim))
                by_state, by_control = problem.pull_back(zero, idle, n, zero)
                slope = np.append(self.basis @ by_state[0], by_control)
                level = problem.step_cost(zero, idle, n, zero)
            self._terms[n] = slope, float(level[0])
        return self._terms[n]


def _of_coordinates(function: Callable | None, basis: Array) -> Callable | None:
    """A function whose first argument is the states, as one of their coordinates."""
    return function and (lambda states, *rest: function(states @ basis, *rest))


def _form(rows: Array, matrix: Array) -> Array:
    return np.einsum("ij,ij->i", rows @ matrix, rows)
