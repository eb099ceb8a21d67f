"""The exact optimum of a linear-quadratic problem."""

from typing import Any

from planners.baselines.programs.solver import convex_solver
from tsa_gym import Problem, checks

_CERTAIN = 1e-8  # the largest proven gap to the optimum, relative to the cost


def exact_optimum(env_or_problem: Any, state: Any = None) -> float | None:
    """The least cost from `state`, by default the initial one, proven to eight digits.

    `env_or_problem` must be convex and linear-quadratic. It may be unstable, and any constraints
    must be affine. The result is None where there is no proof: for any other problem, an infeasible
    one, `until`, discrete actions, noise, a random start and no `state`, or more than 2,000 steps ×
    inputs.
    """
    problem = env_or_problem
    if not isinstance(problem, Problem):
        env = env_or_problem.unwrapped
        if not hasattr(env, "plant") or env.action_map.control_set is not None:
            return None
        plant, problem = env.plant, env.problem
        if (
            plant.noise.count
            or plant.has_sensor_noise
            or (plant.has_random_starts and state is None)
        ):
            return None
    if problem.control_set is not None or problem.until is not None:
        return None
    start = problem.initial_state if state is None else state
    start = checks.vector("state", start, problem.state_dim)
    problem.require_sound(["rows", "repeats"])
    solver = convex_solver(problem.guarded())
    solution = solver.solve(start, 0, tolerance=_CERTAIN) if solver else None
    return solution.plan.cost if solution and solution.plan else None
