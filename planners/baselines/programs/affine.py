"""A problem's constraints as matrices, where they are affine."""

import numpy as np

from tsa_gym import Problem
from tsa_gym.arrays import Array


def affine_columns(problem: Problem) -> int | None:
    """The most residuals that a step has; None unless each is affine between random points."""
    if not problem.is_constrained:
        return 0
    rng, most = np.random.default_rng(0), 0
    sizes = np.geomspace(1e-3, 100, 24)[:, None]
    reach = np.abs(problem.working_bounds).max(axis=0)
    ends = [
        sizes * scale * rng.normal(size=(2, len(sizes), len(scale)))
        for scale in (np.full(problem.state_dim, problem.state_scale), reach)
    ]
    states, controls = (np.vstack([*pair, pair.mean(axis=0)]) for pair in ends)
    for n in range(problem.n_steps):
        with np.errstate(all="ignore"):
            a, b, mid = np.split(problem.step_residuals(states, controls, states, n), 3)
            if not (np.abs(a + b - 2 * mid) <= 1e-9 * (np.abs(a) + np.abs(b)).max(axis=0)).all():
                return None
        most = max(most, a.shape[1])
    return most


def residual_changes(
    problem: Problem, states: Array, controls: Array, after: Array, n: int
) -> Array:
    """What each row of changes adds to step n's residuals, (rows, c)."""
    # Each row is scaled to the problem's own sizes, or the offset would swamp it.
    reach = np.abs(problem.working_bounds).max(axis=0)
    shares = [states / problem.state_scale, after / problem.state_scale]
    lengths = np.abs(np.hstack([*shares, controls / np.where(reach > 0, reach, 1.0)])).max(axis=1)
    lengths = np.where(lengths > 0, lengths, 1.0)[:, None]
    y, u, z = (np.vstack([part / lengths, 0 * part[:1]]) for part in (states, controls, after))
    values = problem.step_residuals(y, u, z, n)
    return (values[:-1] - values[-1]) * lengths


def watched_directions(problem: Problem, input_units: Array) -> Array | None:
    """The last step's constraints on the state, as rows w with w·y near 1 after a unit impulse.

    Feedback must tame what they see, even where the cost does not.
    """
    size, inputs, last = problem.state_dim, problem.control_dim, problem.n_steps - 1
    if not problem.is_constrained:
        return None
    rows = []
    for first in range(0, size, 500):
        units = np.eye(min(500, size - first), size, first)
        rows.append(residual_changes(problem, units, np.zeros((len(units), inputs)), units, last))
    directions = np.vstack(rows).T
    problem = problem.homogeneous()
    moved = [problem.next_states(np.zeros((inputs, size)), np.diag(input_units), 0)]
    for _ in range(min(size, last, 8)):
        moved.append(problem.next_states(moved[-1], np.zeros((inputs, inputs)), 0))
    effects = np.abs(directions @ np.vstack(moved).T).max(axis=1)
    return directions[effects > 0] / effects[effects > 0, None]
