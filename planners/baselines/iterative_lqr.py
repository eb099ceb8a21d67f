"""Descent with feedback, for paths so unstable that open-loop controls cannot be optimised."""

from dataclasses import replace
from typing import cast

import numpy as np

from planners.baselines.linearisation import Linearisation
from planners.baselines.open_loop import descend_open_loop
from planners.baselines.shooting import Penalty, Trajectory, merit, simulate, track
from planners.baselines.sweeps import sweep_back
from planners.core.model import Wrapped
from tsa_gym import Problem
from tsa_gym.arrays import Array

MAX_UNKNOWNS = 200  # each iteration forms d × d matrices at every step
_GROWTH = 1e3  # its square is the conditioning that L-BFGS-B would meet


def is_unstable(plan: Trajectory) -> bool:
    """Whether a small change to the start grows a thousandfold under the same controls."""
    if not np.isfinite(plan.cost):
        return True
    sizes = np.abs(plan.states).max(axis=0)
    change = 1e-9 * sizes * np.random.default_rng(0).uniform(0.5, 1, len(sizes))
    beside = simulate(plan.problem, plan.states[0] + change, plan.controls)
    return not np.abs(beside.states - plan.states).max() <= _GROWTH * change.max()


def descend_with_feedback(
    plan: Trajectory, penalty: Penalty | None, iterations: int, tolerance: float
) -> Trajectory:
    """Gauss–Newton steps, each tried in closed loop. The result carries its gains."""
    problem = plan.problem
    model = problem if penalty is None else cast(Problem, _Penalised(problem, penalty))
    for _ in range(iterations):
        feedback = sweep_back(Linearisation(model, plan.states, plan.controls), bounded=True)
        if feedback is None:
            break
        before = merit(plan, penalty)
        for share in 0.25 ** np.arange(6):
            controls = plan.controls + share * (feedback.controls - plan.controls)
            trial = track(problem, plan.states[0], controls, feedback.gains, feedback.path)
            if merit(trial, penalty) < before + tolerance * abs(before):
                plan = trial
                break
        else:  # the model misleads, as it can on a chaotic path, but the gradient still holds
            plan = descend_open_loop(plan, penalty, iterations, tolerance)
            return replace(plan, gains=feedback.gains)
        plan = replace(plan, gains=feedback.gains)
        if before - merit(plan, penalty) <= tolerance * abs(before):
            break
    return plan


class _Penalised(Wrapped):
    """A problem whose steps also pay a penalty on their constraints."""

    is_linear_quadratic = False

    def __init__(self, problem: Problem, penalty: Penalty) -> None:
        super().__init__(problem)
        self._problem, self._penalty = problem, penalty

    def step_cost(self, states: Array, controls: Array, n: int) -> Array:
        problem = self._problem
        k = n - problem.n_steps + len(self._penalty.shifts)
        after, cost = problem.advance(states, controls, n)
        charge = self._penalty.on_step(problem, k, states, controls, after)
        return cost + charge / problem.step_discount**k
