"""Controls that gather data: random signals, alone or around an episode that went well."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from planners.learning.experience import Trace
from planners.learning.policy import Knowledge
from planners.learning.spaces import Actions
from planners.polish.riccati import RiccatiMap
from tsa_gym.arrays import Array
from tsa_gym.differences import partials

_LONGEST_MEMORY = 30.0  # steps; each episode draws its own, from 1 to this
_NUDGE = 1e-2  # of the data's spread, for slopes; a user's regressor may be rough


def dithered(
    policy: Callable[[Array, int], Array] | None,
    size: float,
    actions: Actions,
    rng: np.random.Generator,
) -> Callable[[Array, int], Array]:
    """The policy for one episode, or the middle of the range, plus an Ornstein–Uhlenbeck signal.

    The signal has this `size`, in half ranges. Among discrete actions, that is the share of the
    time for which a random one is held.
    """
    kept = math.exp(-1 / _LONGEST_MEMORY ** rng.random())
    low, high, members = actions.low, actions.high, actions.members
    signal, held = rng.standard_normal(len(low)), None

    def smooth(observation: Array, n: int) -> Array:
        nonlocal signal
        signal = kept * signal + math.sqrt(1 - kept**2) * rng.standard_normal(len(low))
        usual = (low + high) / 2 if policy is None else policy(observation, n)
        rough = signal + 0.3 * rng.standard_normal(len(low))
        return (usual + size * (high - low) / 2 * rough).clip(low, high)

    def switching(observation: Array, n: int) -> Array:
        nonlocal held
        assert members is not None
        if not n or rng.random() > kept**2:
            held = (
                members[rng.integers(len(members))] if not policy or rng.random() < size else None
            )
        if held is not None or policy is None:
            return np.asarray(held)
        return members[np.abs(members - policy(observation, n)).sum(axis=1).argmin()]

    return smooth if members is None else switching


def tracking(trace: Trace, knowledge: Knowledge) -> Callable[[Array, int], Array]:
    """The trace's controls, with gentle LQR feedback that keeps an unstable plant near its states.

    Exploring with this takes no plans, where a planner would need one after each random push.
    """
    model, count = knowledge.model, len(trace.controls)
    path, rank, unit = (
        knowledge.coordinates(trace.observations),
        model.basis.rank,
        model.inputs.half_range,
    )

    def step(points: Array, n: int) -> Array:
        return model.step(points[:, :rank], trace.controls[n] + unit * points[:, rank:], n)

    # To stray by the trace's own extent is as bad as to push by half the range.
    weight = np.eye(rank) / max(path.var(axis=0).sum(), _NUDGE**2)
    gains, value = np.zeros((count, len(unit), rank)), weight
    for n in reversed(range(count)):
        slopes = partials(partial(step, n=n), np.append(path[n], 0 * unit), _NUDGE)
        F, G = np.split(slopes.T, [rank], axis=1)
        curvature = np.eye(len(unit)) + G.T @ value @ G
        if not np.abs(curvature).max() < 1 / np.finfo(float).eps ** 0.5:  # beyond the model's reach
            value = weight
            continue
        gains[n] = np.linalg.solve(curvature, G.T @ value @ F)
        value = RiccatiMap(F, G @ G.T, weight)(value)

    def control(observation: Array, n: int) -> Array:
        n = min(n, count - 1)
        return trace.controls[n] - unit * (
            gains[n] @ (knowledge.coordinates(observation) - path[n])
        )

    return control
