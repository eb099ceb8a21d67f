"""The optimum of a problem with one or two entries, at any step, by dynamic programming on a grid.

It shares no code with the planner.
"""

import itertools

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates


class GridOptimum:
    """The best policy under additive noise. A step that breaks a constraint pays `price`."""

    def __init__(self, problem, box, noise=0.0, points=201, levels=21, periodic=(), price=0.0):
        self.problem, self.periodic = problem, periodic
        self.low, high = np.array(box, float).reshape(2, -1)
        self.spacing = (high - self.low) / (points - 1)
        shape = (points,) * len(high)
        nodes = np.stack(
            np.meshgrid(*np.linspace(self.low, high, points).T, indexing="ij"), -1
        ).reshape(-1, len(high))
        self.controls = self.candidates(levels)
        self.fine = self.candidates(4 * levels - 3)
        self.period, self.expected = points - 1, {}
        value, moves = problem.final_cost(nodes), None
        for n in reversed(range(problem.n_steps)):
            if moves is None or not problem.autonomous:
                moves = [
                    problem.advance(nodes, np.tile(u, (len(nodes), 1)), n) for u in self.controls
                ]
            if price:
                value = value + price * (problem.constraint_values(nodes, n + 1).max(1) > 0)
            self.expected[n] = self.smoothed(
                value.reshape(shape), noise * problem.dt**0.5 / self.spacing
            )
            value = np.min([cost + self.at(n, after) for after, cost in moves], 0)

    def candidates(self, levels):
        if self.problem.control_set is not None:
            return np.asarray(self.problem.control_set, float)
        low, high = (np.atleast_1d(b) for b in self.problem.control_bounds)
        return np.array(list(itertools.product(*np.linspace(low, high, levels).T)))

    def smoothed(self, value, widths):
        inner = tuple(
            slice(-1) if axis in self.periodic else slice(None) for axis in range(value.ndim)
        )
        modes = ["wrap" if axis in self.periodic else "nearest" for axis in range(value.ndim)]
        padding = [(0, int(axis in self.periodic)) for axis in range(value.ndim)]
        return np.pad(gaussian_filter(value[inner], widths, mode=modes), padding, mode="wrap")

    def at(self, n, states):
        cells = (states - self.low) / self.spacing
        for axis in self.periodic:
            cells[:, axis] %= self.period
        return map_coordinates(self.expected[n], cells.T, order=1, mode="nearest")

    def q(self, states, controls, n):
        after, cost = self.problem.advance(states, controls, n)
        return cost + self.at(n, after)

    def best(self, states, n):
        """Each state's best control, and its value."""
        tried = np.tile(self.fine, (len(states), 1))
        values = self.q(states.repeat(len(self.fine), axis=0), tried, n).reshape(len(states), -1)
        return self.fine[values.argmin(axis=1)], values.min(axis=1)

    def cost(self):
        """With no noise, what its own policy costs, which is not quite the least."""
        problem, states, total = self.problem, self.problem.initial_state[None], 0.0
        for n in range(problem.n_steps):
            states, cost = problem.advance(states, self.best(states, n)[0], n)
            total += cost[0]
        return total + problem.final_cost(states)[0]


def regret(grids, problem, noise, policy, episodes, inward=lambda states: states):
    """The policy's expected cost above the optimum, as a share of it.

    `inward` gives the entries that matter, which the grids' problems share out in turn, as they do
    the inputs. What each control loses against the best is summed, which varies far less than a
    difference of costs does.
    """
    rng, lost, best = np.random.default_rng(0), 0.0, 0.0
    states = np.tile(problem.initial_state, (episodes, 1))
    entries = np.cumsum([grid.problem.state_dim for grid in grids])[:-1]
    inputs = np.cumsum([grid.problem.control_dim for grid in grids])[:-1]
    for n in range(problem.n_steps):
        controls = policy(states, n)
        parts = np.split(inward(states), entries, axis=1), np.split(controls, inputs, axis=1)
        for grid, own, taken in zip(grids, *parts, strict=True):
            least = grid.best(own, n)[1]
            lost, best = lost + (grid.q(own, taken, n) - least).mean(), best + least[0] * (n == 0)
        states = problem.next_states(states, controls, n)
        states += noise * problem.dt**0.5 * rng.normal(size=states.shape)
    return lost / best
