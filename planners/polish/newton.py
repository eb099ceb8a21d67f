"""The Newton step: minimise a path's local model with every control within its bounds."""

from typing import NamedTuple

import numpy as np

from planners.core.compiled import kernel
from planners.core.controls import ControlSpace
from planners.polish.quadratic import LocalProblem, Quadratic
from tsa_gym.arrays import Array

_MAX_ITERATIONS = 30


class Step(NamedTuple):
    """The new controls are ν = shift + gain·δ; the model expects the cost to fall by `saving`."""

    shift: Array  # (H, m)
    gain: Array  # (H, m, r)
    saving: float


def newton_step(local: LocalProblem, space: ControlSpace) -> tuple[Step, Quadratic] | None:
    """The step, and the value function around the path. None if the model is not convex."""
    low, high = local.room(space)
    value = local.sweep(low, high)
    if value is None:
        return None
    changes, saving = _outcome(local, value)
    step = Step(value.terms.shift, value.terms.gain, saving)
    # The sweep sees the bounds only at δ = 0. If its feedback would pass one further on, clipping
    # can undo the descent, most of all on an unstable system.
    if np.maximum(low - changes, changes - high).max() > max(0.01 * np.abs(changes).max(), 1e-6):
        bounded = _interior_point(local, low, high, saving)
        return None if bounded is None else (bounded, value)
    return (step, value) if saving > -1e-9 * local.path.cost_scale else None


def _interior_point(local: LocalProblem, low: Array, high: Array, estimate: float) -> Step | None:
    """Primal–dual iterations on the whole horizon, each one a sweep with the barrier added."""
    movable = high > low
    unbounded = np.where(movable, np.inf, 0.0)
    low, high = np.where(movable, low, -1.0), np.where(movable, high, 1.0)
    inset = 0.1 * np.minimum(high - low, 1.0)
    changes = np.clip(0.0, low + inset, high - inset)
    negligible = 1e-11 * local.path.cost_scale
    barrier = max(estimate, 1e-3 * local.path.cost_scale) / changes.size
    slacks = np.stack([changes - low, high - changes])
    duals, found = barrier / slacks, None
    for _ in range(_MAX_ITERATIONS):
        stiffness = (duals / slacks).sum(axis=0)
        push = barrier * (1 / slacks[1] - 1 / slacks[0]) - stiffness * changes
        value = local.sweep(-unbounded, unbounded, push, stiffness)
        if value is None:
            break
        target, saving = _outcome(local, value)
        slack_moves = np.stack([target - changes, changes - target])
        dual_moves = (barrier - duals * slack_moves) / slacks - duals
        length, dual_length = _to_boundary(slacks, slack_moves), _to_boundary(duals, dual_moves)
        changes += length * slack_moves[0]
        slacks += length * slack_moves
        duals += dual_length * dual_moves
        gap = float((duals * slacks).sum())
        if length > 0.9 and gap < max(saving, negligible):
            found = Step(value.terms.shift, value.terms.gain, saving)
            if gap < max(0.01 * saving, negligible):
                break
        barrier = gap / slacks.size * (0.1 if min(length, dual_length) > 0.5 else 0.4)
    return found


def _to_boundary(values: Array, moves: Array) -> float:
    """The longest step, up to 1, that keeps the values positive."""
    return min(1.0, 0.99 / max(float((-moves / values).max()), 1e-300))


def _outcome(local: LocalProblem, value: Quadratic) -> tuple[Array, float]:
    """Each level's ν, and the fall in cost, when the local model follows the sweep's policy."""
    terms, slopes = value.terms, local.slopes
    changes, x, cost = _run(*local.arrays(), local.path.discounts, terms.shift, terms.gain)
    final = local.path.discounts[-1] * (slopes.final + local.final_hessian @ x / 2) @ x
    return changes, -float(cost + final)


@kernel
def _run(
    steps: Array, gradients: Array, hessians: Array, discounts: Array, shift: Array, gain: Array
) -> tuple[Array, Array, float]:
    depth, inputs, rank = gain.shape
    changes, x, cost = shift.copy(), np.zeros(rank + inputs), 0.0
    for n in range(depth):
        for a in range(inputs):
            for j in range(rank):
                changes[n, a] += gain[n, a, j] * x[j]
            x[rank + a] = changes[n, a]
        bent = np.dot(hessians[min(n, len(hessians) - 1)], x)
        after = np.dot(steps[min(n, len(steps) - 1)], x)
        for j in range(rank + inputs):
            cost += discounts[n] * (gradients[n, j] + bent[j] / 2) * x[j]
        for j in range(rank):
            x[j] = after[j]
    return changes, x[:rank], cost
