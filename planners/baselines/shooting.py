"""The cost of a sequence of controls, and its gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from tsa_gym import Problem
from tsa_gym.arrays import Array
from tsa_gym.differences import lengthening, partials

_NUDGE = 1e-6
ROUNDING = 1e-6  # of each entry's size; observations and actions are float32


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Controls up to the horizon, and what they lead to."""

    problem: Problem
    controls: Array  # (steps, m)
    states: Array  # (steps + 1, d)
    cost: float  # discounted to the plan's start; infinite if the state overflows
    constraints: Array  # (steps, c): each step's residuals, padded with −∞
    multipliers: Array | None = None  # of the constraints, once a solver has found them
    gains: Array | None = None  # (steps, m, d), if it takes feedback to stay on this path

    @property
    def first_step(self) -> int:
        """The step at which the plan starts."""
        return self.problem.n_steps - len(self.controls)

    @property
    def violation(self) -> float:
        """The largest constraint value, or 0 if the plan is feasible."""
        return float(self.constraints.max(initial=0.0))

    @cached_property
    def allowance(self) -> Array:
        """How far rounding can move each of `constraints`, whatever its units and its offset."""
        problem, result = self.problem, np.zeros_like(self.constraints)
        sizes = np.maximum.accumulate(np.abs(np.vstack([problem.initial_state, self.states])))
        rng = np.random.default_rng(0)
        by_state = ROUNDING * rng.uniform(-1, 1, (8, problem.state_dim))
        by_control = ROUNDING * rng.uniform(-1, 1, (8, problem.control_dim))
        bounds = np.nan_to_num(np.abs(problem.control_bounds), posinf=0.0).max(axis=0)
        for k, control in enumerate(self.controls if result.size else ()):
            n, states = self.first_step + k, self.states[k] + by_state * sizes[k + 2]
            controls = control + by_control * np.maximum(np.abs(control), bounds / 4)
            controls = np.clip(controls, *problem.control_bounds)
            with np.errstate(all="ignore"):
                after = problem.next_states(states, controls, n)
                moved = problem.step_residuals(states, controls, after, n)
                change = np.abs(moved - self.constraints[k, : moved.shape[1]])
            result[k, : moved.shape[1]] = np.nan_to_num(change, posinf=0.0).max(axis=0)
        return result

    @property
    def feasible(self) -> bool:
        """Whether the plan is finite and meets its constraints, but for rounding."""
        if not np.isfinite(self.cost):
            return False
        return self.violation == 0 or bool((self.constraints <= self.allowance).all())


@dataclass(frozen=True, eq=False)
class Penalty:
    """The augmented Lagrangian's term, Σ weight/2·max(0, constraint + shift)²."""

    weights: Array  # (steps, c)
    shifts: Array  # (steps, c)

    def __call__(self, constraints: Array, k: int | slice = slice(None)) -> Array:
        used = k, slice(constraints.shape[-1])
        excess = np.maximum(constraints + self.shifts[used], 0.0)
        return (self.weights[used] / 2 * excess**2).sum(axis=-1)

    def on_step(
        self, problem: Problem, k: int, states: Array, controls: Array, after: Array
    ) -> Array:
        """The penalty on a plan's step k, for a batch."""
        n = problem.n_steps - len(self.shifts) + k
        return self(problem.step_residuals(states, controls, after, n), k)


def merit(plan: Trajectory, penalty: Penalty | None) -> float:
    """The plan's cost and its penalty."""
    if penalty is None or not np.isfinite(plan.cost):
        return plan.cost
    return plan.cost + float(penalty(plan.constraints).sum())


def simulate(problem: Problem, state: Array, controls: Array) -> Trajectory:
    """Apply `controls` over the last len(controls) steps of the horizon."""
    return follow(problem, state, len(controls), lambda k, _: controls[k])


def track(problem: Problem, state: Array, controls: Array, gains: Array, path: Array) -> Trajectory:
    """The same with feedback: u = controls − gains·(y − path), within the bounds."""
    low, high = problem.control_bounds

    def policy(k: int, y: Array) -> Array:
        return np.minimum(np.maximum(controls[k] - gains[k] @ (y - path[k]), low), high)

    return follow(problem, state, len(controls), policy)


def follow(
    problem: Problem, state: Array, steps: int, policy: Callable[[int, Array], Array]
) -> Trajectory:
    """Apply policy(k, state) over the last `steps` steps of the horizon."""
    first, constrained = problem.n_steps - steps, problem.is_constrained
    states, controls = np.empty((steps + 1, len(state))), np.empty((steps, problem.control_dim))
    states[0], residuals, cost = state, [], 0.0
    with np.errstate(all="ignore"):
        for k in range(steps):
            controls[k] = policy(k, states[k])
            y, u = states[k : k + 1], controls[k : k + 1]
            after, charge = problem.advance(y, u, first + k)
            states[k + 1], cost = after[0], cost + problem.step_discount**k * charge[0]
            if constrained:
                residuals.append(problem.step_residuals(y, u, after, first + k)[0])
        cost += problem.step_discount**steps * problem.final_cost(states[-1:])[0]
    values = np.full((steps, max(map(len, residuals), default=0)), -np.inf)
    for row, found in zip(values, residuals, strict=False):
        row[: len(found)] = found
    finite = np.isfinite(cost) and np.isfinite(states).all() and (values < np.inf).all()
    return Trajectory(problem, controls, states, float(cost) if finite else np.inf, values)


def gradient(plan: Trajectory, penalty: Penalty | None = None) -> Array:
    """The gradient of the plan's cost, plus any penalty, by its controls."""
    with np.errstate(all="ignore"):
        if plan.problem.jacobians is None:
            return _by_differences(plan, penalty)
        return adjoint_gradient(plan, penalty)


def adjoint_gradient(
    plan: Trajectory, penalty: Penalty | None = None, gains: Array | None = None
) -> Array:
    """`gradient` from the problem's jacobians. With `gains`, later controls answer by −gains·y."""
    problem, discount = plan.problem, plan.problem.step_discount
    result = np.empty_like(plan.controls)
    costate = discount * problem.final_gradient(plan.states[-1:])
    for k in reversed(range(len(result))):
        charged = penalty is not None and penalty(plan.constraints[k], k) > 0
        if penalty is not None and charged:
            slopes = [slope / discount**k for slope in _penalty_slopes(plan, penalty, k)]
            costate += slopes[2]
        by_state, by_control = problem.pull_back(
            plan.states[k : k + 1], plan.controls[k : k + 1], plan.first_step + k, costate
        )
        if charged:
            by_state, by_control = by_state + slopes[0], by_control + slopes[1]
        if gains is not None:
            by_state = by_state - by_control @ gains[k]
        costate, result[k] = discount * by_state, discount**k * by_control[0]
    return result


def _penalty_slopes(plan: Trajectory, penalty: Penalty, k: int) -> list[Array]:
    """Step k's penalty's gradients by its state, its control and the next state."""
    problem = plan.problem
    point = [plan.states[k], plan.controls[k], plan.states[k + 1]]
    state_size = np.abs(point[2]).max() or problem.state_scale
    sizes = [state_size, np.ptp(problem.working_bounds, axis=0).max() or 1.0, state_size]

    def charge(i: int, rows: Array) -> Array:
        parts = [np.broadcast_to(part, (len(rows), len(part))) for part in point]
        parts[i] = rows
        return penalty.on_step(problem, k, *parts)

    nudge = _NUDGE * lengthening(problem.precision, 3)
    slopes = [np.zeros_like(part) for part in point]
    for i in (2,) if problem.control_constraint is None else (0, 1, 2):
        slopes[i] = partials(partial(charge, i), point[i], nudge * sizes[i])
    return slopes


def _by_differences(plan: Trajectory, penalty: Penalty | None) -> Array:
    """One batch of paths; each pair joins it at the step whose control it changes.

    That takes half the steps that `partials` of the whole cost would.
    """
    problem, (steps, inputs) = plan.problem, plan.controls.shape
    ranges = np.diag(np.ptp(problem.working_bounds, axis=0))
    nudges = _NUDGE * lengthening(problem.precision, 3) * np.vstack([ranges, -ranges])
    states, costs, widths = np.empty((0, problem.state_dim)), np.empty(0), []
    for k, control in enumerate(plan.controls):
        nudged = np.clip(control + nudges, *problem.control_bounds)
        widths.append(np.diag(nudged[:inputs] - nudged[inputs:]))
        controls = np.vstack([np.tile(control, (len(states), 1)), nudged])
        before = np.vstack([states, np.tile(plan.states[k], (2 * inputs, 1))])
        states, charges = problem.advance(before, controls, plan.first_step + k)
        costs = np.append(costs, np.zeros(2 * inputs)) + problem.step_discount**k * charges
        if penalty is not None:
            costs += penalty.on_step(problem, k, before, controls, states)
    costs += problem.step_discount**steps * problem.final_cost(states)
    ahead, behind = costs.reshape(steps, 2, inputs).transpose(1, 0, 2)
    return (ahead - behind) / np.where(np.array(widths) > 0, widths, 1.0)
