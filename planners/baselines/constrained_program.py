"""A condensed problem with an affine state constraint, solved at each step by an active-set method.

A constraint on every grid point gives thousands of nearly parallel rows, on which OSQP stalls.
"""

import numpy as np
from scipy import linalg, optimize

from planners.baselines.condensed import Condensed
from planners.baselines.quadratic_program import Solution
from planners.baselines.shooting import simulate
from tsa_gym import Problem
from tsa_gym.arrays import Array

_MAX_ENTRIES = 20_000_000  # of the constraints' matrix


class ConstrainedProgram:
    """With H = UUᵀ and z = Uᵀu + U⁻¹q, the optimum is the feasible z nearest to zero."""

    def __init__(self, condensed: Condensed) -> None:
        self._condensed = condensed
        problem, count = condensed.problem, len(condensed.hessian)
        # U is upper triangular, so a later step's factor, and its inverse, are trailing blocks.
        factor = linalg.cholesky(condensed.hessian[::-1, ::-1], lower=True)[::-1, ::-1]
        self._inverse = linalg.solve_triangular(factor, np.eye(count))
        # Rows of rows·u ≤ limits, a step at a time: upper bounds, lower bounds, constraints.
        blocks, size = [], problem.state_scale
        for n in range(problem.n_steps):
            own = np.eye(problem.control_dim, count, n * problem.control_dim)
            responses = condensed.responses(n + 1)
            gain = size / (np.abs(responses).max() or 1.0)  # or the offset would swamp them
            probes = np.vstack([gain * responses, np.zeros(problem.state_dim)])
            values = problem.constraint_values(probes, n + 1)
            blocks += [own, -own, (values[:-1] - values[-1]).T / gain]
        self._rows = np.vstack(blocks) @ self._inverse.T

    def solve(self, state: Array, n: int, warm: Solution | None) -> Solution | None:
        """None if no plan is feasible. The method is direct, and takes no warm start."""
        problem = self._condensed.problem
        steps, first = problem.n_steps - n, n * problem.control_dim
        inverse = self._inverse[first:, first:]
        rows = self._rows[n * len(self._rows) // problem.n_steps :, first:]
        drift = simulate(problem, state, np.zeros((steps, problem.control_dim)))
        centre = inverse @ self._condensed.linear_term(state, n)
        if not np.isfinite(drift.cost + centre).all():
            return None
        low, high = (np.tile(bound, (steps, 1)) for bound in problem.control_bounds)
        # Rounding the observation can put a plan that rides the boundary just outside it.
        for allowance in drift.allowance * np.array([0.0, 0.01, 0.05, 0.5]):
            limits = np.hstack([high, -low, allowance - drift.constraints]).ravel()
            nearest = _least_distance(rows, limits + rows @ centre)
            if nearest is not None:
                controls = np.clip(((nearest - centre) @ inverse).reshape(low.shape), low, high)
                if simulate(problem, state, controls).feasible:
                    return Solution(controls)
        return None


def constrained_program(condensed: Condensed) -> ConstrainedProgram | None:
    """None unless the constraint is affine, the cost strictly convex and the matrix small."""
    problem = condensed.problem
    columns = problem.constraint_values(problem.initial_state[None], 0).shape[1]
    if problem.n_steps * columns * len(condensed.hessian) > _MAX_ENTRIES or not _affine(problem):
        return None
    try:
        return ConstrainedProgram(condensed)
    except linalg.LinAlgError:
        return None


def _least_distance(rows: Array, limits: Array) -> Array | None:
    """The shortest z with rows·z ≤ limits, by Lawson and Hanson's reduction to NNLS."""
    lengths = np.linalg.norm(rows, axis=1)
    moved = lengths > 0
    rows, limits = rows[moved] / lengths[moved, None], limits[moved] / lengths[moved]
    size = -limits.min()
    if size <= 0:
        return np.zeros(rows.shape[1])
    system = -np.vstack([rows.T, limits / size])
    target = np.eye(1, len(system), len(system) - 1)[0]
    try:
        residual = system @ optimize.nnls(system, target)[0] - target
    except RuntimeError:  # out of iterations
        return None
    return -size * residual[:-1] / residual[-1] if residual[-1] < -1e-12 else None


def _affine(problem: Problem) -> bool:
    """Whether, at every step, the constraint midway between random states is the mean of theirs."""
    sizes = problem.state_scale * np.geomspace(0.1, 100, 16)[:, None]
    left, right = sizes * np.random.default_rng(0).normal(size=(2, len(sizes), problem.state_dim))
    for n in range(1, problem.n_steps + 1):
        with np.errstate(all="ignore"):
            a, b, mid = (problem.constraint_values(y, n) for y in (left, right, (left + right) / 2))
            if not (np.abs(a + b - 2 * mid) <= 1e-9 * (np.abs(a) + np.abs(b))).all():
                return False
    return True
