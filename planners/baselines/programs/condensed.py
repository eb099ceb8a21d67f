"""A linear-quadratic problem with its states eliminated: its cost is ½vᵀHv + qᵀv + a constant.

The controls are u = v − gains·y. Without gains, H spans the square of the system's growth, and
rounding loses all but its top. With gains that tame the system, it stays well conditioned.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from planners.baselines.shooting import Trajectory, adjoint_gradient, follow, simulate, track
from tsa_gym import Problem
from tsa_gym.arrays import Array

MAX_ENTRIES = 50_000_000  # of any one array


class Condensed:
    """v is flattened, from some step n on; its H is a trailing block. Costs are at time 0."""

    def __init__(self, problem: Problem, gains: Array | None = None) -> None:
        self.problem, self.gains = problem, gains
        self._plain = problem.homogeneous()  # which a change to a path obeys
        hessian = self._open_loop_hessian() if gains is None else self._closed_loop_hessian()
        self.hessian = (hessian + hessian.T) / 2

    def responses(self) -> Iterator[tuple[int, Array, Array, Array]]:
        """n, and step n's state, control and next state under each unit v up to that step."""
        problem, inputs = self.problem, self.problem.control_dim
        after = np.zeros((0, problem.state_dim))
        for n in range(problem.n_steps):
            states = np.vstack([after, np.zeros((inputs, problem.state_dim))])
            controls = np.eye(len(states), inputs, -n * inputs)
            if self.gains is None:
                after = self._impulses[-len(states) :]
            else:
                controls -= states @ self.gains[n].T
                after = self._plain.next_states(states, controls, n)
            yield n, states, controls, after

    def drift(self, state: Array, n: int) -> Trajectory:
        """The path with v = 0, whatever the bounds."""
        problem, gains = self.problem, self.gains
        if gains is None:
            return simulate(problem, state, np.zeros((problem.n_steps - n, problem.control_dim)))
        return follow(problem, state, problem.n_steps - n, lambda k, y: -gains[n + k] @ y)

    def carry_out(self, state: Array, moves: Array) -> Trajectory:
        """The path with v = `moves`, (steps, m), within the bounds."""
        if self.gains is None:
            return simulate(self.problem, state, np.clip(moves, *self.problem.control_bounds))
        origin = np.zeros((len(moves), 1))
        return track(self.problem, state, moves, self.gains[-len(moves) :], origin)

    def slope(self, plan: Trajectory) -> Array:
        """The cost's gradient by v along `plan`. Along the drift it is q."""
        n = plan.first_step
        by_moves = adjoint_gradient(plan, gains=None if self.gains is None else self.gains[n:])
        return self.problem.step_discount**n * by_moves.ravel()

    @cached_property
    def slope_maps(self) -> list[tuple[Array, Array]]:
        """For each n, (M, c) with q = M·y + c, so that q takes no rollout; or else empty."""
        problem, plain, inputs = self.problem, self._plain, self.problem.control_dim
        count = len(self.hessian)
        if self.gains is not None or problem.n_steps * count * problem.state_dim > MAX_ENTRIES / 5:
            return []
        drift = self.drift(np.zeros(problem.state_dim), 0)  # only a forcing moves it
        offsets = self.slope(drift)
        maps, costates = [], plain.final_gradient(self._impulses)
        for n in reversed(range(problem.n_steps)):
            first, states = n * inputs, np.zeros_like(costates)
            states[:first] = self._impulses[count - first :]
            controls = np.eye(count, inputs, -first)
            costates = plain.pull_back(states, controls, n, problem.step_discount * costates)[0]
            by_state = problem.step_discount**n * costates[first:]
            maps.append((by_state, offsets[first:] - by_state @ drift.states[n]))
        return maps[::-1]

    @cached_property
    def _impulses(self) -> Array:
        """The last state that each unit control alone leads to. Earlier states are shifts of it."""
        problem, inputs = self._plain, self.problem.control_dim
        blocks = [problem.next_states(np.zeros((inputs, problem.state_dim)), np.eye(inputs), 0)]
        for _ in range(problem.n_steps - 1):
            blocks.append(problem.next_states(blocks[-1], np.zeros((inputs, inputs)), 0))
        return np.concatenate(blocks[::-1])

    def _open_loop_hessian(self) -> Array:
        """Each step's share is a shift of the last step's, so one batch of N·m rows gives all."""
        problem, inputs, last = self.problem, self.problem.control_dim, self._impulses
        states = np.vstack([last[inputs:], np.zeros((inputs, problem.state_dim))])
        total = self._step_share(
            states, np.eye(len(last), inputs, inputs - len(last)), problem.n_steps - 1
        )
        for row in reversed(range(len(total) - inputs)):
            total[row, :-inputs] += total[row + inputs, inputs:] / problem.step_discount
        return total + self._final_share(last)

    def _closed_loop_hessian(self) -> Array:
        total = np.zeros(2 * (self.problem.n_steps * self.problem.control_dim,))
        for n, states, controls, after in self.responses():
            total[: len(after), : len(after)] += self._step_share(states, controls, n)
        return total + self._final_share(after)

    def _step_share(self, states: Array, controls: Array, n: int) -> Array:
        by_state, by_control = self._plain.pull_back(states, controls, n, np.zeros_like(states))
        return self.problem.step_discount**n * (by_state @ states.T + by_control @ controls.T)

    def _final_share(self, states: Array) -> Array:
        weight = self.problem.step_discount**self.problem.n_steps
        return weight * self._plain.final_gradient(states) @ states.T
