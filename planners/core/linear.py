"""A linear-quadratic problem in the coordinates of a basis."""

from typing import NamedTuple

import numpy as np

from planners.core.fingerprint import forecast_key
from planners.core.model import of_coordinates
from tsa_gym.arrays import Array, Gradients
from tsa_gym.constraints import KINDS
from tsa_gym.model_base import Matrices, ModelBase
from tsa_gym.problem import Problem


class _Terms(NamedTuple):
    """What a step does at z = 0 and u = 0: where it leads, and its cost's gradient and value."""

    forecast: int | None  # the key of the reference and the forcing that they came from
    offset: Array
    slope: Array
    level: float


class LinearModel(ModelBase):
    """z' = Fz + Gu + offset(n) at cost (z, u)ᵀW(z, u), where the state is y = z·basis.

    Unless it is `homogeneous`, each cost also has a linear and a constant term. Those and the
    offset follow the problem's reference and forcing, even when the user changes them.
    """

    jacobians = True
    precision = float(np.finfo(float).eps)

    def __init__(self, problem: Problem, basis: Array) -> None:
        rank, inputs = len(basis), problem.control_dim
        self.problem, self.basis, self.autonomous = problem, basis, problem.autonomous
        self.step_discount = problem.step_discount
        self.dt, self.n_steps = problem.dt, problem.n_steps
        for kind in (*KINDS, "until"):
            setattr(self, kind, of_coordinates(getattr(problem, kind), basis))
        self.homogeneous = problem.reference is None and problem.forcing is None
        self._forced, self._known = problem.forcing is not None, dict[int, _Terms]()
        self._may_change = bool(problem.forecast(0))
        problem = problem.homogeneous()
        # Every map is linear, so its values on a basis of (z, u) are its matrix.
        states = np.vstack([basis, np.zeros((inputs, problem.state_dim))])
        controls = np.eye(rank + inputs)[:, rank:]
        self.flow = basis @ problem.next_states(states, controls, 0).T  # [F G]
        dy, du = problem.pull_back(states, controls, 0, np.zeros_like(states))
        weights = np.hstack([dy @ basis.T, du])
        self.weights = (weights + weights.T) / 4
        self.final_weights = problem.final_gradient(basis) @ basis.T / 2
        own_entries = problem.grid is None and np.array_equal(basis, np.eye(rank))
        self.matrices = Matrices(self.flow, self.weights, self.final_weights, own_entries)

    def next_states(self, states: Array, controls: Array, n: int) -> Array:
        return self._moved(np.concatenate((states, controls), axis=1), n)

    def step_cost(
        self, states: Array, controls: Array, n: int, after: Array | None = None
    ) -> Array:
        return self._cost(np.concatenate((states, controls), axis=1), self.weights, n)

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
        joined = np.concatenate((states, controls), axis=1)
        return self._moved(joined, n), self._cost(joined, self.weights, n)

    def final_cost(self, states: Array) -> Array:
        return self._cost(states, self.final_weights, self.n_steps)

    def pull_back(self, states: Array, controls: Array, n: int, costates: Array) -> Gradients:
        joined = np.concatenate((states, controls), axis=1)
        gradient = 2 * joined @ self.weights + costates @ self.flow
        if not self.homogeneous:
            gradient += self._terms(n).slope
        return gradient[:, : len(self.basis)], gradient[:, len(self.basis) :]

    def final_gradient(self, states: Array) -> Array:
        gradient = 2 * states @ self.final_weights
        return gradient if self.homogeneous else gradient + self._terms(self.n_steps).slope

    def pair_costs(self, states: Array, controls: Array, n: int) -> Array:
        """Step n's cost of every state with every control, (k, M), as one matrix product."""
        rank, W = len(self.basis), self.weights
        by_state = [
            2 * states @ W[:rank, rank:],
            _form(states, W[:rank, :rank]),
            np.ones(len(states)),
        ]
        by_control = [controls, np.ones(len(controls)), _form(controls, W[rank:, rank:])]
        if not self.homogeneous:
            _, _, slope, level = self._terms(n)
            by_state[1] += states @ slope[:rank] + level
            by_control[2] += controls @ slope[rank:]
        return np.column_stack(by_state) @ np.column_stack(by_control).T

    def _moved(self, joined: Array, n: int) -> Array:
        after = joined @ self.flow.T
        return after + self._terms(n).offset if self._forced else after

    def _cost(self, rows: Array, weights: Array, n: int) -> Array:
        if self.homogeneous:
            return _form(rows, weights)
        _, _, slope, level = self._terms(n)
        return np.einsum("ij,ij->i", rows @ weights + slope, rows) + level

    def _terms(self, n: int) -> _Terms:
        """Step N is the terminal cost."""
        n, problem = 0 if self.autonomous and n < self.n_steps else n, self.problem
        key = forecast_key(problem, n) if self._may_change else None
        if n not in self._known or self._known[n].forecast != key:
            zero, idle = np.zeros((1, problem.state_dim)), np.zeros((1, problem.control_dim))
            if n == self.n_steps:
                after, level = zero, problem.final_cost(zero)
                slope = self.basis @ problem.final_gradient(zero)[0]
            else:
                after = problem.next_states(zero, idle, n) if self._forced else zero
                by_state, by_control = problem.pull_back(zero, idle, n, zero)
                slope = np.append(self.basis @ by_state[0], by_control)
                level = problem.step_cost(zero, idle, n, after)
            self._known[n] = _Terms(key, self.basis @ after[0], slope, float(level[0]))
        return self._known[n]


def _form(rows: Array, matrix: Array) -> Array:
    return np.einsum("ij,ij->i", rows @ matrix, rows)
