"""Carry a belief through one step of the model: along its tangent, or by an ensemble."""

from functools import cache
from typing import NamedTuple

import numpy as np

from planners.estimators.belief import Belief
from planners.estimators.periods import Periods
from tsa_gym.arrays import Array
from tsa_gym.problem import Problem

_INCREMENT = 1e-4  # of differences, relative; a filter needs few digits, and models may have few
_PROBES = 4  # draws from the belief that measure the step's curvature


class Forecast(NamedTuple):
    """A belief after a step, before any disturbance is added."""

    belief: Belief
    inputs: Array  # (m, d): what moving each input across its range would add, to first order
    bend: Array  # (d,): how far each entry departs from the tangent, over the belief's spread


def entry_sizes(problem: Problem, belief: Belief) -> Array:
    """How large each entry is. A grid's entries share their units, and others may not."""
    sizes = np.abs(belief.mean) + belief.spread
    return sizes if problem.grid is None else np.full_like(sizes, sizes.max())


def probes(belief: Belief, n: int) -> Array:
    """A few offsets of the belief's size, and then their opposites."""
    offsets = _draws(n % 8, len(belief.directions)) @ belief.directions
    return np.concatenate([offsets, -offsets])


def by_tangent(
    problem: Problem, periods: Periods, belief: Belief, control: Array, n: int
) -> Forecast:
    """Kalman's forecast, by differences. What the tangent misses is counted as further errors.

    They are one-sided, and so take half the rows that `directional` would.
    """
    sizes = entry_sizes(problem, belief)
    lengths = np.abs(belief.directions / np.where(sizes > 0, sizes, 1.0)).max(axis=1)
    scales = _INCREMENT / np.where(lengths > 0, lengths, 1.0)[:, None]
    centre, moves, inputs, bends = _step(
        problem, periods, belief, control, n, scales * belief.directions
    )
    after = Belief(centre, np.concatenate([moves / scales, bends]))
    return Forecast(after, inputs, np.linalg.norm(bends, axis=0))


def by_ensemble(
    problem: Problem, periods: Periods, belief: Belief, control: Array, n: int, members: int
) -> Forecast:
    """The mean and covariance of members that each take the full nonlinear step.

    They are drawn anew at each step with exactly the belief's mean and covariance, as in the SEIK
    filter, so that sampling adds no error of its own on a linear problem.
    """
    root = np.sqrt(members)
    offsets = root * _mixtures(members)[:, : len(belief.directions)] @ belief.directions
    centre, moves, inputs, bends = _step(problem, periods, belief, control, n, offsets)
    shift = moves.mean(axis=0)
    after = Belief(centre + shift, (moves - shift) / root)
    return Forecast(after, inputs, np.linalg.norm(bends, axis=0))


def _step(
    problem: Problem, periods: Periods, belief: Belief, control: Array, n: int, offsets: Array
) -> tuple[Array, Array, Array, Array]:
    """From one call: the mean's next state, and what offsets, inputs and curvature add to it."""
    low, high = problem.working_bounds
    nudges = _INCREMENT * np.diag(np.where(control - low < high - control, high - low, low - high))
    if problem.control_set is not None:  # the step need not be defined between its rows
        nudges = nudges[:0]
    still = np.zeros((1 + len(nudges), problem.state_dim))
    states = belief.mean + np.concatenate([still, probes(belief, n), offsets])
    controls = np.repeat(control[None], len(states), axis=0)
    controls[1 : len(still)] += nudges
    after = problem.next_states(states, controls, n)
    changes = periods.shortest(after - after[0])
    inputs, moves = changes[1 : len(still)], changes[len(still) :]
    bends = (moves[:_PROBES] + moves[_PROBES : 2 * _PROBES]) / (2 * _PROBES**0.5)
    bends = bends[np.isfinite(bends).all(axis=1)]  # a probe may leave the model's domain
    return after[0], moves[2 * _PROBES :], inputs / _INCREMENT, bends


@cache
def _draws(seed: int, count: int) -> Array:
    """Random signs: unlike normal draws, a few of them cannot all be short."""
    return np.random.default_rng(seed).choice([-1.0, 1.0], (_PROBES, count))


@cache
def _mixtures(members: int) -> Array:
    """Fixed random orthonormal columns that each sum to zero, (members, members − 1)."""
    draws = np.random.default_rng(0).standard_normal((members, members - 1))
    return np.linalg.qr(draws - draws.mean(axis=0))[0]
