"""Dynamic programming on a dense grid of two unknowns: the best policy under noise.

It shares no code with the planner. Values live on the grid, the expectation is a Gaussian blur,
and a policy looks one step ahead through a spline.
"""

import numpy as np
from scipy import ndimage
from scipy.special import expit, ndtr

from tsa_gym import Problem


def cliff():
    """The goal lies beside a steep charge. It is meant for `process_noise=0.12`."""
    return Problem.from_ode(
        f=lambda y, u, t: np.column_stack([y[:, 1], u[:, 0]]),
        running_cost=lambda y, u, t: (
            (y[:, 0] - 1) ** 2 + 20 * expit((y[:, 0] - 1.15) / 0.02) + 0.05 * u[:, 0] ** 2
        ),
        initial_state=[0, 0], dt=0.1, horizon=4, control_bounds=(-1, 1), autonomous=True,
    )  # fmt: skip


class DenseGrid:
    """For an autonomous problem with one input. `price` is charged for each step that ends in
    violation of the constraint, which must be a signed distance."""

    def __init__(self, problem, noise, low, high, points, controls, price=0.0):
        self.problem, self.price = problem, price
        self.controls = np.asarray(controls, float).reshape(-1, 1)
        self.low, self.cell = np.array(low), (np.array(high) - low) / (np.array(points) - 1)
        self.sigma = noise * np.sqrt(problem.dt)
        grid = self.low + self.cell * np.indices(points).reshape(2, -1).T
        places, costs = self._moves(grid, 0)
        values, self.expected = problem.final_cost(grid), []
        for _ in range(problem.n_steps):
            blurred = ndimage.gaussian_filter(
                values.reshape(points), self.sigma / self.cell, mode="nearest", truncate=5
            )
            self.expected.insert(0, blurred)
            values = self._totals(places, costs, 0, order=1).min(axis=1)

    def __call__(self, states, n):
        """The best controls for a batch of states."""
        return self.controls[self._totals(*self._moves(states, n), n, order=3).argmin(axis=1)]

    def _moves(self, states, n):
        tried = np.tile(self.controls, (len(states), 1))
        after, costs = self.problem.advance(np.repeat(states, len(self.controls), 0), tried, n)
        if self.price:
            depth = self.problem.constraint_values(after, n + 1)[:, 0]
            costs += self.price * ndtr(depth / self.sigma)
        return ((after - self.low) / self.cell).T.copy(), costs

    def _totals(self, places, costs, n, order):
        to_go = ndimage.map_coordinates(self.expected[n], places, order=order, mode="nearest")
        return (costs + self.problem.step_discount * to_go).reshape(-1, len(self.controls))
