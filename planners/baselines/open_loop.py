"""Optimal open-loop controls by L-BFGS-B, with an augmented Lagrangian for constraints."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from planners.baselines.ignored import refuse_until
from planners.baselines.shooting import ROUNDING, Penalty, Trajectory, gradient, merit, simulate
from tsa_gym import Problem, checks
from tsa_gym.arrays import Array

Descent = Callable[
    [Trajectory, Penalty | None, int, float], Trajectory
]  # iterations and tolerance last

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
) -> Trajectory:
    """The best of several local minima over the control bounds, from `state` at `step`.

    The first start is the best of a few constant controls, and the rest are random.
    """
    refuse_until(problem, "Shooting")
    problem = problem.guarded()
    state = problem.initial_state if state is None else state
    guesses = starting_guesses(problem, starts, step, seed)
    plans = [simulate(problem, state, u) for u in guesses]
    constants = [np.broadcast_to(u, guesses[0].shape) for u in problem.sample_controls()]
    plans[0] = min(plans[0], *(simulate(problem, state, u) for u in constants), key=rank)
    return min((improve(plan, iterations, tolerance) for plan in plans), key=rank)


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


def rank(plan: Trajectory) -> tuple[float, float]:
    """A key that puts feasible plans first, by cost, and then the others, by violation."""
    if not np.isfinite(plan.cost):
        return np.inf, np.inf
    return 0.0 if plan.feasible else plan.violation, plan.cost


def improve(
    plan: Trajectory,
    iterations: int,
    tolerance: float,
    multipliers: Array | None = None,
    descend: Descent | None = None,
) -> Trajectory:
    """The local minimum that `plan` leads to; the least violation if none is feasible.

    `descend` minimises the cost and a penalty, and is L-BFGS-B by default.
    """
    descend = descend or descend_open_loop
    if not np.isfinite(plan.cost):
        return plan
    if not plan.problem.is_constrained:
        return descend(plan, None, iterations, tolerance)
    # Each column has its own units. Its size is how it varies, or how far it is from binding.
    start, sizes = plan, plan.allowance.max(axis=0) / ROUNDING
    sizes = np.maximum(sizes, np.abs(plan.constraints.max(axis=0)))
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    weights = np.tile(_FIRST_WEIGHT * (abs(plan.cost) or 1.0) / sizes**2, (len(plan.controls), 1))
    if multipliers is None or multipliers.shape != weights.shape:
        multipliers = np.zeros_like(weights)
    previous_error = np.inf
    for _ in range(_MULTIPLIER_UPDATES):
        plan = descend(plan, Penalty(weights, multipliers / weights), iterations, tolerance)
        change = np.maximum(plan.constraints, -multipliers / weights)
        multipliers, error = multipliers + weights * change, np.abs(change / sizes).max()
        if (np.abs(change) <= plan.allowance / 2).all():
            break
        if error > previous_error / 10:
            weights = 10 * weights
        previous_error = error
    return min(replace(plan, multipliers=multipliers if plan.feasible else None), start, key=rank)


def descend_open_loop(
    plan: Trajectory, penalty: Penalty | None, iterations: int, tolerance: float
) -> Trajectory:
    """L-BFGS-B on the controls."""
    problem, shape = plan.problem, plan.controls.shape
    low, high = (np.broadcast_to(bound, shape) for bound in problem.control_bounds)
    ranges = np.ptp(problem.working_bounds, axis=0)
    unit = np.broadcast_to(np.where(ranges > 0, ranges, 1.0), shape)

    def objective(scaled: Array, scale: float) -> tuple[float, Array]:
        nonlocal plan
        controls = np.clip(scaled.reshape(unit.shape) * unit, low, high)
        trial = simulate(problem, plan.states[0], controls)
        with np.errstate(all="ignore"):
            value = merit(trial, penalty) / scale
            slope = (gradient(trial, penalty) * unit).ravel() / scale
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return 100.0, np.zeros_like(scaled)  # finite, so that the line search backs away
        if merit(trial, penalty) < merit(plan, penalty):
            plan = trial
        if value > 2:  # likewise: a huge value would shrink the next trial step to nothing
            return 2 + np.log(value - 1), slope / (value - 1)
        return value, slope

    def stop_if_stalled(_: Array) -> None:
        # SciPy's own test looks at one iteration, and stops far too soon on an unstable system.
        history.append(merit(plan, penalty))
        if len(history) > _PATIENCE and history[0] - history[-1] <= tolerance * abs(history[-1]):
            raise StopIteration

    # SciPy's tolerances are relative only for values near 1, so rescale after a large fall.
    for _ in range(8):
        scale = abs(merit(plan, penalty)) or 1.0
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
        if not 0 < abs(merit(plan, penalty)) < 0.01 * scale:
            break
    return plan
