"""What a filter will not know along a path, found before any reading is taken."""

from typing import NamedTuple

import numpy as np

from planners.estimators.belief import Belief, conditioned
from planners.estimators.filter import Filter
from tsa_gym.arrays import Array

_SETTLING = 50  # steps that stand for a longer past; by then a filter has forgotten its start


class Shapes(NamedTuple):
    """Square roots S of covariances SᵀS, each (r, d) with an r of its own, which may be 0."""

    errors: list[Array]  # H + 1: of the state about the estimate, once a step's readings are in
    innovations: list[Array]  # H: of the estimate after a step, about the model's forecast


def shapes_along(kalman: Filter, states: Array, controls: Array, first: int) -> Shapes:
    """The covariances if the estimate follows the path from step `first`, with no reading missing.

    The steps before `first` are taken at the path's first state and control.
    """
    past = range(max(first - _SETTLING, 0), first if len(controls) else 0)
    steps = [(states[0], controls[0], n, states[0]) for n in past]
    steps += zip(states, controls, range(first, first + len(controls)), states[1:], strict=False)
    belief, _, bend = kalman.prior(None)
    errors, innovations = [_split(kalman, Belief(states[0], belief.directions), bend)[0]], []
    for state, control, n, after in steps:
        belief, _, bend = kalman.forecast(Belief(state, errors[-1]), control, n)
        if not belief.is_within(kalman.limit):  # the filter would start again too
            belief, _, bend = kalman.prior(None)
        error, innovation = _split(kalman, Belief(after, belief.directions), bend)
        errors.append(error)
        innovations.append(innovation)
    return Shapes(errors[len(past) :], innovations[len(past) :])


def _split(kalman: Filter, prior: Belief, bend: Array) -> tuple[Array, Array]:
    """The part of the prior's covariance that the readings leave, and the part that they reveal."""
    responses = kalman.measurement(prior, kalman.read(prior.mean), bend).responses
    left = conditioned(prior.directions, responses, np.zeros((0, responses.shape[1])))[0]
    mixtures, gains, _ = np.linalg.svd(responses, full_matrices=False)
    mixtures = mixtures[: len(prior.directions)] * gains / np.hypot(1.0, gains)
    parts = Belief(prior.mean, left), Belief(prior.mean, mixtures.T @ prior.directions)
    error, innovation = (kalman.compressed(part).directions for part in parts)
    return error, innovation
