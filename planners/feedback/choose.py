"""Choose each state's best control from evaluations alone, for many states at once."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from planners.core.compiled import kernel
from planners.core.controls import ControlSpace
from tsa_gym.actions import control_grid
from tsa_gym.arrays import Array
from tsa_gym.differences import stencil

Objective = Callable[[Array], Array]  # (k, M, m) controls -> (k, M), infinite where undefined

_TRUSTED = 4.0  # spacings from the probes
_FINER = 4.0  # than the round before
_MOST_ROUNDS = 5
# Points along each input of the first grid, for one input and for two. More inputs start from one
# control, so that the work does not grow exponentially.
_COARSE, _FINE = (11, 3), (41, 7)


class Tries(NamedTuple):
    """Which controls a search tries."""

    first: Array  # (M, m); the earlier wins a tie
    spacings: Array  # (rounds, m): how far apart each round's probes are


def tries(space: ControlSpace, centre: Array, span: Array, finest: Array, fine: bool) -> Tries:
    """A finite set is tried whole. In a box, a grid within two spans of `centre` comes first.

    Rounds follow until the probes are no further apart than `finest`.
    """
    if space.members is not None:
        return Tries(space.members, np.zeros((0, len(centre))))
    low, high = space.nearest(centre + 2 * np.outer([-1, 1], span))
    first, spacing = centre[None], (high - low) / 8
    if len(centre) <= 2:
        points = (_FINE if fine else _COARSE)[len(centre) - 1]
        first = np.vstack([first, low + (high - low) * _unit_grid(points, len(centre))])
        spacing = (high - low) / max(2 * points - 2, 8)
    rounds = 1 + np.ceil(np.log(max((spacing / finest).max(), 1.0)) / np.log(_FINER))
    return Tries(first, spacing / _FINER ** np.arange(min(rounds, _MOST_ROUNDS))[:, None])


def choose(
    objective: Objective, count: int, space: ControlSpace, plan: Tries
) -> tuple[Array, Array]:
    """The (count, m) best controls and their objectives.

    After the first tries, each round probes around the best so far, and moves to the floor of a
    parabola through the probes.
    """
    tried = np.repeat(plan.first[None], count, axis=0)
    values = objective(tried)
    rows, best = np.arange(count), values.argmin(axis=1)
    controls, lowest = tried[rows, best], values[rows, best]
    if not len(plan.spacings):
        return controls, lowest
    return _rounds(objective, space, plan.spacings, controls, lowest, len(plan.first) == 1)


def improve(
    objective: Objective, space: ControlSpace, controls: Array, spacing: Array
) -> tuple[Array, Array]:
    """One more round from these controls, on an objective that may differ from the one before."""
    return _rounds(objective, space, spacing[None], controls, np.full(len(controls), np.inf), False)


def _rounds(
    objective: Objective,
    space: ControlSpace,
    spacings: Array,
    controls: Array,
    lowest: Array,
    far: bool,  # whether the best control may be far from these
) -> tuple[Array, Array]:
    aim, low, high = controls.copy(), space.low, space.high
    for round_, spacing in enumerate(np.minimum(spacings, (high - low) / 2)):
        middle = np.minimum(np.maximum(aim, low + spacing), high - spacing)
        tried = space.nearest(middle[:, None] + spacing * stencil(len(spacing)))
        reach = 4 * _TRUSTED if far and not round_ else _TRUSTED
        aim = _floors(tried, objective(tried), spacing, reach, low, high, controls, lowest)
    values = objective(aim[:, None])[:, 0]
    better = values < lowest
    return np.where(better[:, None], aim, controls), np.where(better, values, lowest)


def evaluations(plan: Tries) -> int:
    """How many controls `choose` tries for each state."""
    return len(plan.first) + len(plan.spacings) * len(stencil(plan.first.shape[1])) + 1


@cache
def _unit_grid(points: int, inputs: int) -> Array:
    return control_grid("", points, np.zeros(inputs), np.ones(inputs))


@kernel
def _floors(
    tried: Array,
    values: Array,
    spacing: Array,
    reach: float,
    low: Array,
    high: Array,
    controls: Array,
    lowest: Array,
) -> Array:
    """Where each stencil's parabola is least. Its best probe goes into `controls` and `lowest`."""
    inputs, middle = len(spacing), 2 * len(spacing)
    aims, bends = np.empty_like(controls), np.empty((inputs, inputs))
    slopes, move = np.empty(inputs), np.empty(inputs)
    for k in range(len(tried)):
        f, total = values[k], 0.0
        for turn in range(len(f) + 1):
            i = turn - 1 if turn else middle  # which so wins a tie
            total += f[i]
            if f[i] < lowest[k]:
                lowest[k] = f[i]
                for a in range(inputs):
                    controls[k, a] = tried[k, i, a]
        pair = middle + 1
        for a in range(inputs):
            slopes[a], move[a] = (f[a] - f[inputs + a]) / 2, 0.0
            bends[a, a] = f[a] + f[inputs + a] - 2 * f[middle]
            for b in range(a):
                bends[a, b] = bends[b, a] = f[pair] - f[a] - f[b] + f[middle]
                pair += 1
        for _ in range(1 + 12 * (inputs - 1)):  # coordinate descent, which bounds do not hinder
            for a in range(inputs):
                if spacing[a] > 0:
                    wanted = move[a] - slopes[a] / max(bends[a, a], 1e-300)
                    wanted = min(wanted, reach, (high[a] - tried[k, middle, a]) / spacing[a])
                    wanted = max(wanted, -reach, (low[a] - tried[k, middle, a]) / spacing[a])
                    for b in range(inputs):
                        slopes[b] += bends[a, b] * (wanted - move[a])
                    move[a] = wanted
        for a in range(inputs):
            aim = min(max(tried[k, middle, a] + spacing[a] * move[a], low[a]), high[a])
            aims[k, a] = aim if np.isfinite(total) else controls[k, a]
    return aims
