"""Carry a belief through one step of the model: along its tangent, or by an ensemble."""

from functools import cache

import numpy as np

from planners.estimators.belief import Belief
from tsa_gym.arrays import Array
from tsa_gym.problem import Problem

_INCREMENT = 1e-4  # of differences, relative; a filter needs few digits, and models may have few


def entry_sizes(problem: Problem, belief: Belief) -> Array:
    """How large each entry is. A grid's entries share their units, and others may not."""
    sizes = np.abs(belief.mean) + belief.spread
    return sizes if problem.grid is None else np.full_like(sizes, sizes.max())


def by_tangent(problem: Problem, belief: Belief, control: Array, n: int) -> Belief:
    """Kalman's forecast, with the step's Jacobian at the mean applied by differences."""
    sizes = entry_sizes(problem, belief)
    lengths = np.abs(belief.directions / np.where(sizes > 0, sizes, 1.0)).max(axis=1)
    scales = _INCREMENT / lengths[lengths > 0, None]
    states = np.vstack([belief.mean, belief.mean + scales * belief.directions[lengths > 0]])
    after = problem.next_states(states, np.tile(control, (len(states), 1)), n)
    return Belief(after[0], (after[1:] - after[0]) / scales)


def by_ensemble(problem: Problem, belief: Belief, control: Array, n: int, members: int) -> Belief:
    """The mean and covariance of members that each take the full nonlinear step.

    They are drawn anew at each step with exactly the belief's mean and covariance, as in the SEIK
    filter, so that sampling adds no error of its own on a linear problem.
    """
    root = np.sqrt(members)
    states = (
        belief.mean + root * _mixtures(members)[:, : len(belief.directions)] @ belief.directions
    )
    after = problem.next_states(states, np.tile(control, (members, 1)), n)
    mean = after.mean(axis=0)
    return Belief(mean, (after - mean) / root)


def control_directions(problem: Problem, state: Array, control: Array, n: int) -> Array:
    """(m, d): what moving each input across its range does to the next state, to first order."""
    low, high = problem.working_bounds
    inwards = np.where(control - low < high - control, high - low, low - high)
    controls = np.vstack([control, control + _INCREMENT * np.diag(inwards)])
    after = problem.next_states(np.tile(state, (len(controls), 1)), controls, n)
    return (after[1:] - after[0]) / _INCREMENT


@cache
def _mixtures(members: int) -> Array:
    """Fixed random orthonormal columns that each sum to zero, (members, members − 1)."""
    draws = np.random.default_rng(0).standard_normal((members, members - 1))
    return np.linalg.qr(draws - draws.mean(axis=0))[0]
