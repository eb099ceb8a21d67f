"""A textbook Kalman filter and LQG controller on dense matrices, for judging the real ones."""

import numpy as np


def matrices(problem):
    """F and G of y' = Fy + Gu, and W of the step's cost (y, u)ᵀW(y, u), by trying unit vectors."""
    size, count = problem.state_dim, problem.state_dim + problem.control_dim
    units = np.eye(count)
    moves = problem.next_states(units[:, :size], units[:, size:], 0).T
    W = quadratic_form(lambda z: problem.step_cost(z[:, :size], z[:, size:], 0), count)
    return moves[:, :size], moves[:, size:], W


def quadratic_form(function, size):
    units = np.eye(size)
    return np.array([(function(units + row) - function(units - row)) / 4 for row in units])


class Lqg:
    """Clips or rounds its control, as the environment does. `env` must have sensors."""

    def __init__(self, env):
        self.env = env.unwrapped
        problem = self.env.problem
        size, modes = problem.state_dim, getattr(problem.grid, "modes", None)
        self.F, self.G, W = matrices(problem)
        self.shape = np.eye(size) if modes is None else modes.T @ modes
        moves, self.gains = np.hstack([self.F, self.G]), []
        value = quadratic_form(problem.final_cost, size)
        for _ in range(problem.n_steps):
            H = W + problem.step_discount * moves.T @ value @ moves
            self.gains.insert(0, np.linalg.solve(H[size:, size:], H[size:, :size]))
            value = H[:size, :size] - H[:size, size:] @ self.gains[0]
            value = (value + value.T) / 2

    def observe(self, obs):
        plant, problem = self.env.plant, self.env.problem
        C, n = plant.sensors.toarray(), round(float(obs[-1]) * problem.n_steps)
        readings, control = np.split(obs[:-1].astype(float), [len(C)])
        if n == 0:
            mean, P = problem.initial_state, plant.initial_spread**2 * self.shape
        else:
            mean = self.F @ self.mean + self.G @ control
            P = self.F @ self.P @ self.F.T + plant.process_noise**2 * problem.dt * self.shape
        noise = plant.sensor_noise**2 * np.eye(len(C))
        gain = np.linalg.solve(C @ P @ C.T + noise, C @ P).T
        rest = np.eye(len(P)) - gain @ C
        self.mean = mean + gain @ (readings - C @ mean)
        self.P = rest @ P @ rest.T + gain @ noise @ gain.T
        return n

    def act(self, obs):
        n = self.observe(obs)
        return self.env.action_map.actions(-(self.gains[n] @ self.mean)[None])[0]
