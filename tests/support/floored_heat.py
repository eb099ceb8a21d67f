"""Heat above a floor under noise, and MPC that is given a higher floor."""

import gymnasium as gym
import numpy as np
from paired import run_batch

from planners.baselines.programs.solver import convex_solver

NOISE = 0.005


def floored(margin=0.0, **keywords):
    """The floor is raised by this many standard deviations of a step's noise at each point."""
    plain = gym.make("tsa_gym/Heat-v0", **keywords).unwrapped.problem
    spread = NOISE * np.sqrt(plain.dt) * np.linalg.norm(plain.grid.modes, axis=0)
    floor = 0.04 * np.sin(np.pi * plain.grid.x) + margin * spread
    return gym.make("tsa_gym/Heat-v0", min_temperature=floor, process_noise=NOISE, **keywords)


def tightened_mpc(margin, **keywords):
    """`MPCPlanner` on the raised floor, as a batched policy.

    The control only cools, so where the floor is out of reach, zero breaks it least. `MPCPlanner`
    finds that too, but by shooting, which is too slow for enough episodes.
    """
    problem = floored(margin, **keywords).unwrapped.problem
    solver, plans = convex_solver(problem), {}

    def policy(states, n):
        controls = np.zeros((len(states), 1))
        resting, reachable = states, np.ones(len(states), bool)
        for later in range(n, problem.n_steps):
            resting = problem.step(resting, controls, later)
            reachable &= (problem.constraint_values(resting, later + 1) <= 0).all(axis=1)
        for row in np.flatnonzero(reachable):
            plans[row] = solver.solve(states[row], n, plans.get(row) if n else None)
            controls[row] = plans[row].controls[0]
        return controls

    return policy


def costs_and_chances(env, policy, episodes):
    """Each episode's cost, and the chances that each of its steps had of being the first to break.

    Their sum has the share of episodes that break the floor as its mean, and scatters far less
    than a count of them. That matters, since one point of risk is worth about 0.5% of the cost.
    """
    problem, rng = env.unwrapped.problem, np.random.default_rng(0)
    modes = NOISE * np.sqrt(problem.dt) * problem.grid.modes
    chances, intact = np.zeros(episodes), np.ones(episodes, bool)

    def watched(states, n):
        intact[:] &= (problem.constraint_values(states, n) <= 0).all(axis=1)
        controls = policy(states, n)
        limits = problem.constraint_values(problem.step(states, controls, n), n + 1)
        near = (limits > -6 * np.linalg.norm(modes, axis=0)).any(axis=1)
        for row in np.flatnonzero(intact & near):
            draws = rng.standard_normal((500, len(modes))) @ modes
            chances[row] += (draws < limits[row]).any(axis=1).mean()
        return controls

    return run_batch(env, watched, episodes)[0], chances
