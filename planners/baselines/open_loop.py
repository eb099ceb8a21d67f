"""Optimal open-loop controls by L-BFGS-B, with an augmented Lagrangian for state constraints."""

import numpy as np
from scipy import optimize

from planners.baselines.shooting import Penalty, Plan, gradient, simulate
from tsa_gym import Problem, checks
from tsa_gym.arrays import Array

_MULTIPLIER_UPDATES = 14
_FEASIBLE = 1e-6  # of the constraints' size along the plan


def solve_open_loop(
    problem: Problem,
    state: Array | None = None,
    step: int = 0,
    *,
    starts: int = 8,
    seed: int = 0,
    iterations: int = 2000,
    tolerance: float = 1e-12,
) -> Plan:
    """The best of several local minima over the control bounds, from `state` at `step`.

    The first start is the best of a few constant controls, and the rest are random.
    """
    state = problem.initial_state if state is None else state
    shape = (problem.n_steps - step, problem.control_dim)
    low, high = problem.control_bounds
    rest = np.clip(0.0, low, high)
    constants = [np.broadcast_to(u, shape) for u in (rest, *problem.sample_controls())]
    guesses = [min((simulate(problem, state, u) for u in constants), key=rank).controls]
    rng = np.random.default_rng(seed)
    for _ in range(checks.count("starts", starts) - 1):
        # Held for random lengths of time, since white noise averages out and explores little.
        pieces = rng.uniform(low, high, (rng.integers(2, 9), shape[1]))
        held = pieces[np.arange(shape[0]) * len(pieces) // shape[0]]
        guesses.append(rest + rng.uniform(0.3, 1.0) * (held - rest))
    return min((improve(problem, state, u, iterations, tolerance) for u in guesses), key=rank)


def is_feasible(plan: Plan) -> bool:
    """Whether the plan is finite and meets its constraints, to the solvers' accuracy."""
    size = np.abs(plan.constraints).max(initial=0.0)
    return bool(np.isfinite(plan.cost) and plan.violation <= _FEASIBLE * size)


def rank(plan: Plan) -> tuple[float, float]:
    """A key that puts feasible plans first, by cost, and then the others, by violation."""
    if not np.isfinite(plan.cost):
        return np.inf, np.inf
    return 0.0 if is_feasible(plan) else plan.violation, plan.cost


def improve(
    problem: Problem, state: Array, controls: Array, iterations: int, tolerance: float
) -> Plan:
    """The local minimum that `controls` leads to; the least violation if none is feasible."""
    plan = simulate(problem, state, np.clip(controls, *problem.control_bounds))
    if not np.isfinite(plan.cost):
        return plan
    if problem.constraint is None:
        return _descend(problem, plan, None, iterations, tolerance)
    start, size = plan, np.abs(plan.constraints).max() or 1.0
    penalty = Penalty(10 * (abs(plan.cost) or 1.0) / size**2, np.zeros_like(plan.constraints))
    for _ in range(_MULTIPLIER_UPDATES):
        plan = _descend(problem, plan, penalty, iterations, tolerance)
        shifts = np.maximum(plan.constraints + penalty.shifts, 0.0)
        if np.abs(shifts - penalty.shifts).max() <= 0.1 * _FEASIBLE * size:
            break
        penalty = Penalty(5 * penalty.weight, shifts / 5)
    return min(plan, start, key=rank)


def _descend(
    problem: Problem, plan: Plan, penalty: Penalty | None, iterations: int, tolerance: float
) -> Plan:
    low, high = (np.broadcast_to(bound, plan.controls.shape) for bound in problem.control_bounds)
    unit = np.where(high > low, high - low, 1.0)

    def merit(trial: Plan) -> float:
        return trial.cost + (0.0 if penalty is None else float(penalty(trial.constraints).sum()))

    def objective(scaled: Array, scale: float) -> tuple[float, Array]:
        nonlocal plan
        controls = np.clip(scaled.reshape(unit.shape) * unit, low, high)
        trial = simulate(problem, plan.states[0], controls)
        with np.errstate(all="ignore"):
            value = merit(trial) / scale
            slope = (gradient(problem, trial, penalty) * unit).ravel() / scale
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return 100.0, np.zeros_like(scaled)  # finite, so that the line search backs away
        if merit(trial) < merit(plan):
            plan = trial
        if value > 2:  # likewise: a huge value would shrink the next trial step to nothing
            return 2 + np.log(value - 1), slope / (value - 1)
        return value, slope

    # SciPy's tolerance is relative only for values near 1, so rescale after a large fall.
    for _ in range(8):
        scale = abs(merit(plan)) or 1.0
        optimize.minimize(
            objective,
            (plan.controls / unit).ravel(),
            args=(scale,),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds((low / unit).ravel(), (high / unit).ravel()),
            options={"maxiter": iterations, "maxcor": 30, "ftol": tolerance, "gtol": tolerance},
        )
        if not 0 < abs(merit(plan)) < 0.01 * scale:
            break
    return plan
