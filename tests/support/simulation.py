"""Open-loop runs of a problem, for tests of the equations."""

import numpy as np


def simulate(problem, controls, start=None):
    """The paths (k, N + 1, d) and the costs of (k, N, m) controls."""
    path = [np.tile(problem.initial_state if start is None else start, (len(controls), 1))]
    costs = 0.0
    for n in range(problem.n_steps):
        after, paid = problem.advance(path[-1], controls[:, n], n)
        path.append(after)
        costs += problem.step_discount**n * paid
    costs += problem.step_discount**problem.n_steps * problem.final_cost(path[-1])
    return np.stack(path, axis=1), costs


def held(problem, control):
    """One control, held throughout: (1, N, m)."""
    return np.broadcast_to(control, (1, problem.n_steps, problem.control_dim)).astype(float)
