"""The exact optimum of a linear-quadratic problem with bounded controls."""

from typing import Any

import numpy as np
from scipy import optimize

from planners.baselines.condensed import Condensed, condense
from planners.baselines.shooting import gradient, simulate
from tsa_gym import Problem, checks
from tsa_gym.arrays import Array

_CERTAIN = 1e-8  # the largest proven gap to the optimum, relative to the cost


def exact_optimum(env_or_problem: Any, state: Any = None) -> float | None:
    """The least cost from `state`, by default the initial one, proven to eight digits.

    None where there is no such proof: for a problem that is not convex and linear-quadratic, or has
    a state constraint, discrete actions, noise, a random start and no `state`, or more than 2,000
    steps × inputs.
    """
    problem = env_or_problem
    if not isinstance(problem, Problem):
        env = env_or_problem.unwrapped
        if not hasattr(env, "plant") or env.action_map.control_set is not None:
            return None
        plant, problem = env.plant, env.problem
        if plant.process_noise or plant.sensor_noise or (plant.initial_spread and state is None):
            return None
    if problem.constraint is not None or problem.control_set is not None:
        return None
    start = problem.initial_state if state is None else state
    start = checks.vector("state", start, problem.state_dim)
    condensed = condense(problem)
    if condensed is None:
        return None
    controls, curvature = _minimise(condensed, start)
    plan = simulate(problem, start, controls.reshape(problem.n_steps, -1))
    # The cost lies above its tangent plane plus curvature/2·|move|², whose minimum is explicit.
    slope = gradient(problem, plan).ravel()
    move = np.clip(-slope / curvature, condensed.low - controls, condensed.high - controls)
    gap = -(slope @ move + curvature / 2 * move @ move)
    return plan.cost if np.isfinite(plan.cost) and gap <= _CERTAIN * abs(plan.cost) else None


def _minimise(condensed: Condensed, state: Array) -> tuple[Array, float]:
    """The minimiser, by bounded least squares, and a lower bound on the cost's curvature."""
    free = condensed.low < condensed.high
    controls = np.where(free, 0.0, condensed.low)
    if not free.any():
        return controls, 1.0
    linear = (condensed.linear_term(state, 0) + condensed.hessian @ controls)[free]
    values, vectors = np.linalg.eigh(condensed.hessian[np.ix_(free, free)])
    largest = values[-1] or 1.0
    roots = np.sqrt(np.maximum(values / largest, 1e-16))
    target = -(linear / largest) @ vectors / roots
    size = np.linalg.norm(target) or 1.0  # because the solver's tolerance is absolute
    bounds = condensed.low[free], condensed.high[free]
    solution = optimize.lsq_linear(
        (vectors * roots).T,
        target / size,
        (bounds[0] / size, bounds[1] / size),
        method="bvls",
        tol=1e-15,
        max_iter=10 * len(values),
    )
    controls[free] = np.clip(size * solution.x, *bounds)
    return controls, max(values[0] - 1e-14 * largest, 1e-30 * largest)
