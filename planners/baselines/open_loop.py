"""Optimal open-loop controls by L-BFGS-B, with an augmented Lagrangian for state constraints."""

from collections import deque
from dataclasses import replace

import numpy as np
from scipy import optimize

from planners.baselines.shooting import Penalty, Plan, gradient, simulate
from tsa_gym import Problem, checks
from tsa_gym.arrays import Array

_PATIENCE = 8  # iterations, over which a gain below the tolerance ends a run
_MULTIPLIER_UPDATES = 12
_FIRST_WEIGHT = 100  # of the penalty, in units of the cost and the constraints


def solve_open_loop(
    problem: Problem,
    state: Array | None = None,
    step: int = 0,
    *,
    starts: int = 8,
    seed: int = 0,
    iterations: int = 2000,
    tolerance: float = 1e-11,
) -> Plan:
    """The best of several local minima over the control bounds, from `state` at `step`.

    The first start is the best of a few constant controls, and the rest are random.
    """
    state = problem.initial_state if state is None else state
    guesses = starting_guesses(problem, starts, step, seed)
    constants = [np.broadcast_to(u, guesses[0].shape) for u in problem.sample_controls()]
    guesses[0] = min(
        (simulate(problem, state, u) for u in (guesses[0], *constants)), key=rank
    ).controls
    return min((improve(problem, state, u, iterations, tolerance) for u in guesses), key=rank)


def starting_guesses(problem: Problem, starts: int, step: int = 0, seed: int = 0) -> list[Array]:
    """Controls from `step` to the horizon: rest, and then random ones."""
    steps, rest = problem.n_steps - step, np.clip(0.0, *problem.control_bounds)
    guesses, rng = [np.tile(rest, (steps, 1))], np.random.default_rng(seed)
    for _ in range(checks.count("starts", starts) - 1):
        # Held for random lengths of time, since white noise averages out and explores little.
        pieces = rng.uniform(*problem.working_bounds, (rng.integers(2, 9), problem.control_dim))
        held = pieces[np.arange(steps) * len(pieces) // steps]
        guesses.append(rest + rng.uniform(0.3, 1.0) * (held - rest))
    return guesses


def rank(plan: Plan) -> tuple[float, float]:
    """A key that puts feasible plans first, by cost, and then the others, by violation."""
    if not np.isfinite(plan.cost):
        return np.inf, np.inf
    return 0.0 if plan.feasible else plan.violation, plan.cost


def improve(
    problem: Problem,
    state: Array,
    controls: Array,
    iterations: int,
    tolerance: float,
    multipliers: Array | None = None,
) -> Plan:
    """The local minimum that `controls` leads to; the least violation if none is feasible."""
    plan = simulate(problem, state, np.clip(controls, *problem.control_bounds))
    if not np.isfinite(plan.cost):
        return plan
    if problem.constraint is None:
        return _descend(problem, plan, None, iterations, tolerance)
    start, size = plan, np.abs(plan.constraints).max() or 1.0
    weight = _FIRST_WEIGHT * (abs(plan.cost) or 1.0) / size**2
    multipliers = np.zeros_like(plan.constraints) if multipliers is None else multipliers
    previous_error = np.inf
    for _ in range(_MULTIPLIER_UPDATES):
        plan = _descend(problem, plan, Penalty(weight, multipliers / weight), iterations, tolerance)
        change = np.maximum(plan.constraints, -multipliers / weight)
        multipliers, error = multipliers + weight * change, np.abs(change).max()
        if error <= plan.allowance / 2:
            break
        if error > previous_error / 10:
            weight *= 10
        previous_error = error
    return min(replace(plan, multipliers=multipliers if plan.feasible else None), start, key=rank)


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

    def stop_if_stalled(_: Array) -> None:
        # SciPy's own test looks at one iteration, and stops far too soon on an unstable system.
        history.append(merit(plan))
        if len(history) > _PATIENCE and history[0] - history[-1] <= tolerance * abs(history[-1]):
            raise StopIteration

    # SciPy's tolerances are relative only for values near 1, so rescale after a large fall.
    for _ in range(8):
        scale = abs(merit(plan)) or 1.0
        history: deque[float] = deque(maxlen=_PATIENCE + 1)
        optimize.minimize(
            objective,
            (plan.controls / unit).ravel(),
            args=(scale,),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds((low / unit).ravel(), (high / unit).ravel()),
            callback=stop_if_stalled,
            options={"maxiter": iterations, "maxcor": 30, "ftol": 1e-15, "gtol": 10 * tolerance},
        )
        if not 0 < abs(merit(plan)) < 0.01 * scale:
            break
    return plan
