"""A finite range for each unbounded input, from the problem's own scales."""

from typing import Any

import numpy as np

from tsa_gym.arrays import Array

_GENEROUS = 32  # a best control peaks well above the constant one that has the same effect
_ROUNDS = 12


def working_bounds(problem: Any) -> tuple[Array, Array]:
    """The true bounds where they are finite, and elsewhere a multiple of a telling control.

    A telling control is one that, held throughout, changes the outcome of resting by as much as
    that outcome's own size. So the range follows the input's units, and not the state's.
    """
    low, high = problem.control_bounds
    free = np.flatnonzero(np.isinf(low) | np.isinf(high))
    if not free.size:
        return low, high
    rest = np.clip(0.0, low, high)
    moves = np.eye(len(low))[free] * np.where(np.isinf(high[free]), 1.0, -1.0)[:, None]
    reach = np.zeros_like(low)
    with np.errstate(all="ignore"):
        reach[free] = _GENEROUS * _telling_sizes(problem, rest, moves)
    return np.where(np.isinf(low), rest - reach, low), np.where(np.isinf(high), rest + reach, high)


def _telling_sizes(problem: Any, rest: Array, moves: Array) -> Array:
    """For each move, the power of two at which its effect is about 1; 1 if there is none."""
    power = np.zeros(len(moves))
    below, above = power - np.inf, power + np.inf
    active = np.arange(len(moves))
    for _ in range(_ROUNDS):
        tried = power[active]
        effects = _effects(problem, rest, rest + 2 ** tried[:, None] * moves[active])
        below[active] = np.where(effects < 2, tried, below[active])
        above[active] = np.where(effects > 1 / 2, tried, above[active])
        # An effect grows as the size or as its square. Bisect if that guess leaves the bracket.
        guess = tried - np.round(np.clip(np.log2(effects) / 1.5, -8, 8))
        inside = (below[active] < guess) & (guess < above[active])
        power[active] = np.where(inside, guess, np.ceil((below + above)[active] / 2))
        active = active[(above - below)[active] > 1]
        if not active.size:
            break
    return 2 ** np.where(np.isfinite(above - below), above, 0.0)


def _effects(problem: Any, rest: Array, controls: Array) -> Array:
    """How much holding each control changes the outcome of resting, relative to that outcome.

    The outcome is what resting violates, or else its cost, or else, if that is zero, its states.
    """
    controls = np.vstack([rest, controls])
    states = np.tile(problem.initial_state, (len(controls), 1))
    # In each column, the first row is resting's own size and the others are changes to it.
    broken, cost, moved = totals = np.zeros((3, len(controls)))
    for n in range(problem.n_steps):
        after, paid = problem.advance(states, controls, n)
        if n + 1 == problem.n_steps:
            paid = paid + problem.step_discount * problem.final_cost(after)
        residuals = problem.step_residuals(states, controls, after, n)
        changes = _changes(residuals[:, residuals[0] > 0]), _changes(paid[:, None]), _changes(after)
        if not np.isfinite([change[0] for change in changes]).all():
            break  # resting itself blows up; judge by the steps before
        totals += changes
        states = after
    effects = np.zeros(len(controls) - 1)
    for outcome in (moved, cost, broken):
        if outcome[0] > 0:
            change = np.where(np.isnan(outcome[1:]), np.inf, outcome[1:]) / outcome[0]
            effects = np.where(change > 0, change, effects)
    return effects


def _changes(values: Array) -> Array:
    """The size of the first row, then of each other row's difference from it."""
    differences = values - values[0]
    differences[0] = values[0]
    return np.abs(differences).max(axis=1, initial=0.0)
