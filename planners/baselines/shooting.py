"""The cost of a sequence of controls, and its gradient."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from planners.baselines.differences import partials
from tsa_gym import Problem
from tsa_gym.arrays import Array

_NUDGE = 1e-6
_ROUNDING = 1e-6  # of the constraints' size; observations are float32


@dataclass(frozen=True, eq=False)
class Plan:
    """Controls up to the horizon, and what they lead to."""

    controls: Array  # (steps, m)
    states: Array  # (steps + 1, d)
    cost: float  # discounted to the plan's start; infinite if the state overflows
    constraints: Array  # (steps, c), after each step
    allowance: float  # a violation this small is rounding
    multipliers: Array | None = None  # of the constraints, once a solver has found them

    @property
    def violation(self) -> float:
        """The largest constraint value, or 0 if the plan is feasible."""
        return float(self.constraints.max(initial=0.0))

    @property
    def feasible(self) -> bool:
        """Whether the plan is finite and meets its constraints."""
        return bool(np.isfinite(self.cost) and self.violation <= self.allowance)


@dataclass(frozen=True, eq=False)
class Penalty:
    """The augmented Lagrangian's term, weight/2·Σ max(0, constraint + shift)²."""

    weight: float
    shifts: Array  # (steps, c)

    def __call__(self, constraints: Array, k: int | slice = slice(None)) -> Array:
        return self.weight / 2 * (np.maximum(constraints + self.shifts[k], 0.0) ** 2).sum(axis=-1)


def simulate(problem: Problem, state: Array, controls: Array) -> Plan:
    """Apply `controls` over the last len(controls) steps of the horizon."""
    first = problem.n_steps - len(controls)
    states, constraints, cost = [state[None]], [], 0.0
    with np.errstate(all="ignore"):
        for k, control in enumerate(controls):
            after, charge = problem.advance(states[-1], control[None], first + k)
            states.append(after)
            constraints.append(problem.constraint_values(after, first + k + 1))
            cost += problem.step_discount**k * charge[0]
        cost += problem.step_discount ** len(controls) * problem.final_cost(states[-1])[0]
    path, values = np.concatenate(states), np.concatenate(constraints)
    finite = np.isfinite(cost) and np.isfinite(path).all() and np.isfinite(values).all()
    at_start = problem.constraint_values(problem.initial_state[None], 0)
    size = np.abs(np.vstack([values, at_start])).max(initial=0.0)
    return Plan(controls, path, float(cost) if finite else np.inf, values, _ROUNDING * size)


def gradient(problem: Problem, plan: Plan, penalty: Penalty | None = None) -> Array:
    """The gradient of the plan's cost, plus any penalty, by its controls."""
    method = _by_differences if problem.jacobians is None else _by_adjoint
    with np.errstate(all="ignore"):
        return method(problem, plan, penalty)


def _charged(problem: Problem, penalty: Penalty, k: int, states: Array) -> Array:
    """The penalty on the states after a plan's step k."""
    n = problem.n_steps - len(penalty.shifts) + k + 1
    return penalty(problem.constraint_values(states, n), k)


def _by_adjoint(problem: Problem, plan: Plan, penalty: Penalty | None) -> Array:
    steps, discount = len(plan.controls), problem.step_discount
    result = np.empty_like(plan.controls)
    costate = discount * problem.final_gradient(plan.states[-1:])
    for k in reversed(range(steps)):
        if penalty is not None and penalty(plan.constraints[k], k) > 0:
            after = plan.states[k + 1]
            nudge = np.full(len(after), _NUDGE * (np.abs(after).max() or problem.state_scale))
            costate += partials(partial(_charged, problem, penalty, k), after, nudge) / discount**k
        by_state, by_control = problem.pull_back(
            plan.states[k : k + 1], plan.controls[k : k + 1], problem.n_steps - steps + k, costate
        )
        costate, result[k] = discount * by_state, discount**k * by_control[0]
    return result


def _by_differences(problem: Problem, plan: Plan, penalty: Penalty | None) -> Array:
    """One batch of paths; each pair joins it at the step whose control it changes."""
    steps, inputs = plan.controls.shape
    low, high = problem.control_bounds
    nudges = _NUDGE * np.vstack([np.diag(high - low), np.diag(low - high)])
    states, costs, widths = np.empty((0, problem.state_dim)), np.empty(0), []
    for k, control in enumerate(plan.controls):
        nudged = np.clip(control + nudges, low, high)
        widths.append(np.diag(nudged[:inputs] - nudged[inputs:]))
        controls = np.vstack([np.tile(control, (len(states), 1)), nudged])
        states = np.vstack([states, np.tile(plan.states[k], (2 * inputs, 1))])
        states, charges = problem.advance(states, controls, problem.n_steps - steps + k)
        costs = np.append(costs, np.zeros(2 * inputs)) + problem.step_discount**k * charges
        if penalty is not None:
            costs += _charged(problem, penalty, k, states)
    costs += problem.step_discount**steps * problem.final_cost(states)
    ahead, behind = costs.reshape(steps, 2, inputs).transpose(1, 0, 2)
    return (ahead - behind) / np.where(np.array(widths) > 0, widths, 1.0)
