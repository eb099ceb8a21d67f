"""A linear-quadratic problem in the few directions that its controls and start can reach."""

from collections.abc import Callable, Iterator

import numpy as np

from planners.core.pod import exact_pod, unit_rows
from tsa_gym.arrays import Array, Gradients
from tsa_gym.constraints import KINDS, Constraints
from tsa_gym.problem import Problem

_MAX_RANK = 400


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
        for kind in KINDS:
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

    def pair_costs(self, states: Array, controls: Array, n: int | None = None) -> Array:
        """Step n's cost of every state with every control, (k, M), as one matrix product."""
        rank, W = len(self.basis), self.weights
        by_state = [
            2 * states @ W[:rank, rank:],
            _form(states, W[:rank, :rank]),
            np.ones(len(states)),
        ]
        by_control = [controls, np.ones(len(controls)), _form(controls, W[rank:, rank:])]
        if self._tracks:
            if n is None and not self.autonomous:
                raise ValueError("The cost depends on time, so pair_costs needs the step n.")
            slope, level = self._tracking_terms(n or 0)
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


def reachable_model(problem: Problem, state: Array, steps: int, error: float) -> LinearModel | None:
    """A model none of whose paths from `state` strays more than `error` from the true one.

    None if there is no such model of modest rank.
    """
    starts = np.vstack([state, _input_directions(problem)])
    forward = _free_step(problem)
    basis, weights = exact_pod(_orbit(forward, starts, steps), 1e-15, _MAX_RANK)
    for share in (0.1, 1e-3, 0.0):
        model = LinearModel(problem, basis[: max(1, int((weights > share * error).sum()))])
        misses = _response_errors(model, starts, steps)
        # A path is the free response plus one impulse response per step and input.
        if misses[:, 0].max() + misses[:, 1:].sum() <= error:
            return model
    return None


def control_model(problem: Problem, steps: int, accuracy: float) -> LinearModel | None:
    """A model that has the true optimal controls from every state, or None if its rank is high.

    Its basis holds what the controls reach and every direction that the cost couples to that.
    The rest of a state adds to the cost, but by an amount that no control changes.
    """
    starts = unit_rows(_input_directions(problem))
    reached, weights = exact_pod(_tamed(_free_step(problem), starts, steps), accuracy, _MAX_RANK)
    if len(reached) > problem.state_dim / 2 and problem.state_dim <= _MAX_RANK:
        return LinearModel(problem, np.eye(problem.state_dim))
    reached = reached * (weights / (weights[0] or 1.0))[:, None]
    states = np.vstack([reached, np.zeros_like(starts)])
    controls = np.eye(len(states))[:, len(reached) :]
    plain = problem.without_reference()  # a reference couples no two directions
    running = plain.pull_back(states, controls, 0, np.zeros_like(states))[0]
    coupled = [running[: len(reached)], running[len(reached) :], plain.final_gradient(reached)]
    seeds = np.vstack([block / (np.linalg.norm(block) or 1.0) for block in coupled])
    seeds, weights = exact_pod([seeds], accuracy, _MAX_RANK)

    def backward(costates: Array) -> Array:
        idle = np.zeros((len(costates), problem.control_dim))
        return plain.pull_back(np.zeros_like(costates), idle, 0, costates)[0]

    blocks = _tamed(backward, seeds * weights[:, None] / np.sqrt(steps), steps)
    basis = exact_pod(
        (block for part in ([reached], blocks) for block in part), accuracy, _MAX_RANK
    )
    model = LinearModel(problem, basis[0])
    sizes = [np.linalg.norm(block) for block in _orbit(_free_step(problem), starts, steps)]
    misses = _response_errors(model, starts, steps).max(axis=1)
    return model if (misses <= 1e3 * accuracy * np.maximum.accumulate(sizes)).all() else None


def _of_coordinates(function: Callable | None, basis: Array) -> Callable | None:
    """A function whose first argument is the states, as one of their coordinates."""
    return function and (lambda states, *rest: function(states @ basis, *rest))


def _form(rows: Array, matrix: Array) -> Array:
    return np.einsum("ij,ij->i", rows @ matrix, rows)


def _input_directions(problem: Problem) -> Array:
    """G's columns, each times the largest size of its input."""
    largest = np.abs(problem.working_bounds).max(axis=0)
    return problem.next_states(np.zeros((len(largest), problem.state_dim)), np.diag(largest), 0)


def _free_step(problem: Problem) -> Callable[[Array], Array]:
    return lambda rows: problem.next_states(rows, np.zeros((len(rows), problem.control_dim)), 0)


def _orbit(apply: Callable[[Array], Array], rows: Array, steps: int) -> Iterator[Array]:
    yield rows
    for _ in range(steps):
        rows = apply(rows)
        yield rows


def _tamed(apply: Callable[[Array], Array], rows: Array, steps: int) -> Iterator[Array]:
    """The orbit with growth scaled away, so that an unstable mode does not drown the others."""
    size = np.linalg.norm(rows) or 1.0

    def step(block: Array) -> Array:
        block = apply(block)
        return block / max(np.linalg.norm(block) / size, 1.0)

    return _orbit(step, rows, steps)


def _response_errors(model: LinearModel, starts: Array, steps: int) -> Array:
    """How far the model's free response to each start is from the true one, at each step."""
    true = _orbit(_free_step(model.problem), starts, steps)
    reduced = _orbit(lambda rows: rows @ model.F.T, starts @ model.basis.T, steps)
    pairs = zip(true, reduced, strict=True)
    return np.array([np.linalg.norm(y - z @ model.basis, axis=1) for y, z in pairs])
