"""Problems for the tree planner's tests, and their optima by routes that share nothing with it."""

import itertools

import numpy as np
from scipy import linalg, optimize

from planners import TSAPlanner, rollout
from planners.core.controls import ControlSpace
from planners.core.frame import ScaledModel
from tsa_gym import ControlEnv, Problem


def closed_loop(problem_or_env, seed=0, **arguments):
    env = ControlEnv(problem_or_env) if isinstance(problem_or_env, Problem) else problem_or_env
    return rollout(env, TSAPlanner(env, **arguments), seed=seed)


def scaled_model(problem):
    return ScaledModel(
        problem,
        ControlSpace(*problem.control_bounds, working=problem.working_bounds),
        problem.initial_state,
    )


def costs_of(problem, sequences):
    """J of each (N, m) sequence, from the definition; infinite if it violates a constraint."""
    states, totals = np.tile(problem.initial_state, (len(sequences), 1)), np.zeros(len(sequences))
    for n in range(problem.n_steps):
        t, controls = n * problem.dt, sequences[:, n]
        rates = problem.running_cost(states, controls, t)
        totals += np.exp(-problem.discount * t) * problem.dt * rates
        states = problem.step(states, controls, t)
        if problem.constraint is not None:
            values = problem.constraint(states, t + problem.dt).reshape(len(states), -1)
            totals[(values > 0).any(axis=1)] = np.inf
    return totals + np.exp(-problem.discount * problem.horizon) * problem.terminal_cost(states)


def brute_force(problem, controls):
    sequences = np.array(list(itertools.product(controls, repeat=problem.n_steps)))
    return costs_of(problem, sequences).min()


def random_nonlinear(seed, inputs, steps=4, size=3, autonomous=False, **changes):
    rng = np.random.default_rng(seed)
    A, B, goal = (
        rng.normal(size=(size, size)),
        rng.normal(size=(inputs, size)),
        rng.normal(size=size),
    )
    pace = 0.0 if autonomous else 2.0
    arguments = {
        "step": lambda y, u, t: y + 0.25 * (np.sin(y @ A + pace * t) + (u @ B) * np.cos(y)),
        "running_cost": lambda y, u, t: (
            ((y - goal * np.cos(pace * t)) ** 2).sum(axis=1) + 0.1 * (u**2).sum(axis=1)
        ),
        "terminal_cost": lambda y: np.cos(y).sum(axis=1) + size,
        "initial_state": rng.normal(size=size),
        "dt": 0.25,
        "horizon": 0.25 * steps,
        "control_bounds": (-np.ones(inputs), np.ones(inputs)),
        "discount": rng.uniform(0, 1),
        "autonomous": autonomous,
    }
    return Problem(**arguments | changes)


def random_linear(seed, size, inputs, growth):
    """A dense, non-normal system whose least stable mode grows at the given rate."""
    rng = np.random.default_rng(seed)
    A = 2 * rng.normal(size=(size, size)) / np.sqrt(size)
    A += (growth - np.linalg.eigvals(A).real.max()) * np.eye(size)
    return Problem.linear_quadratic(
        A=A, B=rng.normal(size=(size, inputs)), Q=1.0, R=0.1, Qf=1.0, scheme="euler", dt=0.05,
        horizon=1.5, initial_state=rng.normal(size=size), control_bounds=(-1.0, 1.0),
    )  # fmt: skip


def affine_states(problem):
    """Arrays with yₙ = free[n] + forced[n] @ (all controls, flat), for a linear step."""
    N, m, d = problem.n_steps, problem.control_dim, problem.state_dim
    rows = np.vstack([problem.initial_state, np.zeros((N * m, d))])
    impulses, states = np.eye(N * m + 1)[:, 1:], [rows]
    for n in range(N):
        states.append(problem.step(states[-1], impulses[:, n * m : (n + 1) * m], 0.0))
    return np.array(states)[:, 0], np.array(states)[:, 1:].transpose(0, 2, 1)


def least_squares_form(problem):
    """(M, b) with J = |M·u − b|², for diagonal weights, left-end costs and no discount."""
    free, forced = affine_states(problem)
    N, dt = problem.n_steps, problem.dt
    roots = np.sqrt([*[dt * problem.Q.diagonal()] * N, problem.Qf.diagonal()])
    M = (roots[:, :, None] * forced).reshape(-1, forced.shape[2])
    effort = np.diag(np.tile(np.sqrt(dt * problem.R.diagonal()), N))
    return np.vstack([M, effort]), np.append(-(roots * free).ravel(), np.zeros(len(effort)))


def linear_optimum(problem):
    M, b = least_squares_form(problem)
    Q, R = linalg.qr(M, mode="economic")
    bounds = [np.tile(bound, problem.n_steps) for bound in problem.control_bounds]
    u = optimize.lsq_linear(R, Q.T @ b, bounds, method="bvls", tol=1e-14).x
    return float(((M @ u - b) ** 2).sum())


def plain_allen_cahn(actuators, state_unit=1.0, cost_unit=1.0, points=63):
    """The Allen–Cahn problem as a user would write it: NumPy only, and no derivatives."""
    dx, dt = 1 / (points + 1), 0.05
    x = dx * np.arange(1, points + 1)
    second = (np.eye(points, k=1) + np.eye(points, k=-1) - 2 * np.eye(points)) / dx**2
    inverse = np.linalg.inv(np.eye(points) - dt * 0.02 * second)
    B = np.exp(-(((x * actuators - np.arange(actuators)[:, None] - 0.5) / 0.35) ** 2))
    start = 0.8 * np.sin(np.pi * x) - 0.4 * np.sin(2 * np.pi * x) + 0.5 * np.sin(3 * np.pi * x)

    def step(y, u, t):
        y = y / state_unit
        return state_unit * (y + dt * (3 * (y - y * y * y) + u @ B)) @ inverse.T

    def energy(y):
        return cost_unit * dx * ((y / state_unit) ** 2).sum(axis=1)

    return Problem(
        step=step,
        running_cost=lambda y, u, t: energy(y) + cost_unit * (u**2).sum(axis=1) / 100,
        terminal_cost=energy,
        initial_state=state_unit * start,
        dt=dt,
        horizon=2.0,
        control_bounds=(np.full(actuators, -3.0), np.full(actuators, 3.0)),
    )


def integrator(**changes):
    """y' = y + dt·u from y = 1, paying y² + u²/10."""
    arguments = {
        "step": lambda y, u, t: y + 0.1 * u,
        "running_cost": lambda y, u, t: y[:, 0] ** 2 + 0.1 * u[:, 0] ** 2,
        "initial_state": [1.0],
        "dt": 0.1,
        "horizon": 1.0,
        "control_bounds": (-2, 2),
    }
    return Problem(**arguments | changes)
