"""A linear-quadratic problem with its states eliminated: min ½uᵀHu + qᵀu over the bounds."""

import numpy as np

from planners.baselines.shooting import gradient, simulate
from tsa_gym import Problem
from tsa_gym.arrays import Array

MAX_VARIABLES = 2_000  # steps × inputs
_MAX_ENTRIES = 20_000_000  # of any one array


class Condensed:
    """u is the controls from some step n on, flattened. Costs are discounted to time 0."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        steps, inputs, size = problem.n_steps, problem.control_dim, problem.state_dim
        count = steps * inputs
        self.low, self.high = (np.tile(bound, steps) for bound in problem.control_bounds)
        impulse = [problem.next_states(np.zeros((inputs, size)), np.eye(inputs), 0)]
        for _ in range(steps - 1):
            impulse.append(problem.next_states(impulse[-1], np.zeros((inputs, inputs)), 0))
        self._impulse = np.concatenate(impulse[::-1])

        # The cost is a quadratic form, so its gradient at each unit control is a row of H.
        self.hessian = np.empty((count, count))
        self._state_maps: dict[int, Array] = {}
        costates = problem.final_gradient(self.responses(steps))
        for n in reversed(range(steps)):
            weight, first = problem.step_discount**n, n * inputs
            costates, by_control = problem.pull_back(
                self.responses(n),
                np.eye(count, inputs, -first),
                n,
                problem.step_discount * costates,
            )
            self.hessian[:, first : first + inputs] = weight * by_control
            if steps * count * size <= _MAX_ENTRIES:
                self._state_maps[n] = weight * costates[first:]
        self.hessian = (self.hessian + self.hessian.T) / 2

    def responses(self, n: int) -> Array:
        """The state at step n that each unit control alone leads to, one per row."""
        result, count = np.zeros_like(self._impulse), n * self.problem.control_dim
        result[:count] = self._impulse[len(result) - count :]
        return result

    def linear_term(self, state: Array, n: int) -> Array:
        """q, from `state` at step n. The H that goes with it is the trailing block."""
        if self._state_maps:
            return self._state_maps[n] @ state
        problem = self.problem
        drift = simulate(problem, state, np.zeros((problem.n_steps - n, problem.control_dim)))
        return problem.step_discount**n * gradient(problem, drift).ravel()


def condense(problem: Problem) -> Condensed | None:
    """None unless the problem is linear-quadratic, convex, and small enough."""
    count = problem.n_steps * problem.control_dim
    too_large = count > MAX_VARIABLES or count * problem.state_dim > _MAX_ENTRIES
    if not problem.is_linear_quadratic or too_large:
        return None
    with np.errstate(all="ignore"):
        condensed = Condensed(problem)
    if not np.isfinite(condensed.hessian).all():
        return None
    curvatures = np.linalg.eigvalsh(condensed.hessian)
    return condensed if curvatures[0] >= -1e-12 * curvatures[-1] and curvatures[-1] > 0 else None
