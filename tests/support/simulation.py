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


def assert_adjoints_match_differences(problem):
    """At random states, controls and costates, along a random direction."""
    rng = np.random.default_rng(0)
    y, dy, costates = rng.standard_normal((3, 3, problem.state_dim))
    u, du = 0.5 * rng.standard_normal((2, 3, problem.control_dim))

    def total(h):
        after, paid = problem.advance(y + h * dy, u + h * du, 3)
        return paid + (costates * after).sum(axis=1) + problem.final_cost(y + h * dy)

    by_state, by_control = problem.pull_back(y, u, 3, costates)
    change = ((by_state + problem.final_gradient(y)) * dy).sum(axis=1) + (by_control * du).sum(1)
    np.testing.assert_allclose(change, (total(1e-6) - total(-1e-6)) / 2e-6, rtol=1e-6)
