"""The chance that one step's noise carries a state across a constraint."""

import numpy as np
from scipy.special import ndtr

from planners.core.model import Model
from tsa_gym.arrays import Array

_CLOSEST = 8  # nodes from which a constraint's width is taken
_SHARPEST = 0.01  # of a constraint's spread over the nodes


def limits(model: Model, states: Array, n: int) -> Array:
    """(k, c): all that a state must keep at or below zero at step n."""
    values = model.constraint_values(states, n)
    if n == model.n_steps:
        return np.hstack([values, model.terminal_constraint_values(states)])
    return values


def limit_widths(model: Model, states: Array, n: int, offsets: Array, weights: Array) -> Array:
    """The standard deviation that noise, sampled as `offsets`, gives each limit near its boundary.

    Without noise it is a small share of the nodes' own spread, which softens the boundary enough
    for a search to feel it.
    """
    values = np.nan_to_num(limits(model, states, n))
    if not values.size:
        return np.zeros(0)
    if not offsets.any():
        return _SHARPEST * values.std(axis=0) + 1e-100
    closest = np.abs(values).argsort(axis=0)[:_CLOSEST]
    rows, places = np.unique(closest, return_inverse=True)
    moved = limits(model, (states[rows, None] + offsets).reshape(-1, states.shape[1]), n)
    changes = np.nan_to_num(moved).reshape(len(rows), len(offsets), -1) - values[rows, None]
    variances = np.take_along_axis(weights @ changes**2, places.reshape(closest.shape), axis=0)
    return np.sqrt(np.median(variances, axis=0)) + 1e-100


def depths(model: Model, states: Array, n: int, widths: Array) -> Array:
    """By how many standard deviations each state, before the noise, is past its closest limit."""
    return (limits(model, states, n) / widths).max(axis=1)


def hazard(depth: Array) -> Array:
    """The chance of a violation. Past the boundary it keeps rising, to lead a state back out."""
    return ndtr(depth) * (1 + 0.25 * np.log1p(np.maximum(depth, 0.0)))
