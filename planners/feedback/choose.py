"""Choose each state's best control from evaluations alone, for many states at once."""

from collections.abc import Callable
from functools import cache

import numpy as np

from planners.core.compiled import kernel
from planners.core.controls import ControlSpace
from tsa_gym.actions import control_grid
from tsa_gym.arrays import Array

Objective = Callable[[Array], Array]  # (k, M, m) controls -> (k, M), infinite where undefined

_SPACINGS = (0.25, 0.06)  # of the span: how far apart each round's probes are
_TRUSTED = 4.0  # spacings from the probes


def choose(
    objective: Objective, count: int, space: ControlSpace, centre: Array, span: Array
) -> tuple[Array, Array]:
    """The (count, m) best controls and their objectives.

    A finite set is tried whole. In a box, a coarse grid within `span` of `centre` comes first. Each
    round then probes around the best so far, and moves to the floor of a parabola through them.
    """
    first = space.members
    if first is None:
        first = np.clip(centre + span * _coarse(len(span)), space.low, space.high)
    tried = np.repeat(first[None], count, axis=0)
    values = objective(tried)
    rows, best = np.arange(count), values.argmin(axis=1)
    controls, lowest = tried[rows, best], values[rows, best]
    if space.members is not None:
        return controls, lowest
    aim = controls.copy()
    for round_, share in enumerate(_SPACINGS):
        spacing = np.minimum(share * span, (space.high - space.low) / 2)
        middle = np.clip(aim, space.low + spacing, space.high - spacing)
        tried = np.clip(middle[:, None] + spacing * _stencil(len(span)), space.low, space.high)
        reach = _TRUSTED if round_ or len(first) > 1 else 4 * _TRUSTED
        aim = _floors(
            tried, objective(tried), spacing, reach, space.low, space.high, controls, lowest
        )
    values = objective(aim[:, None])[:, 0]
    better = values < lowest
    return np.where(better[:, None], aim, controls), np.where(better, values, lowest)


def evaluations(space: ControlSpace) -> int:
    """How many controls `choose` tries for each state."""
    if space.members is not None:
        return len(space.members)
    return len(_coarse(len(space.low))) + len(_SPACINGS) * len(_stencil(len(space.low))) + 1


@cache
def _coarse(inputs: int) -> Array:
    """The middle comes first, so that it wins ties."""
    if inputs > 2:
        return np.zeros((1, inputs))
    reach = np.full(inputs, 2.0 if inputs == 1 else 1.0)
    grid = control_grid("", 5 if inputs == 1 else 3, -reach, reach)
    return grid[np.abs(grid).sum(axis=1).argsort(kind="stable")]


@cache
def _stencil(inputs: int) -> Array:
    """0, each eₐ, each −eₐ, then eₐ + e_b for b < a: as many points as a quadratic has terms."""
    eye, (a, b) = np.eye(inputs), np.tril_indices(inputs, -1)
    return np.vstack([np.zeros(inputs), eye, -eye, eye[a] + eye[b]])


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
    inputs = len(spacing)
    aims, bends = np.empty_like(controls), np.empty((inputs, inputs))
    slopes, move = np.empty(inputs), np.empty(inputs)
    for k in range(len(tried)):
        f, total = values[k], 0.0
        for i in range(len(f)):
            total += f[i]
            if f[i] < lowest[k]:
                lowest[k] = f[i]
                for a in range(inputs):
                    controls[k, a] = tried[k, i, a]
        pair = 2 * inputs + 1
        for a in range(inputs):
            slopes[a], move[a] = (f[1 + a] - f[1 + inputs + a]) / 2, 0.0
            bends[a, a] = f[1 + a] + f[1 + inputs + a] - 2 * f[0]
            for b in range(a):
                bends[a, b] = bends[b, a] = f[pair] - f[1 + a] - f[1 + b] + f[0]
                pair += 1
        for _ in range(1 + 12 * (inputs - 1)):  # coordinate descent, which bounds do not hinder
            for a in range(inputs):
                if spacing[a] > 0:
                    wanted = move[a] - slopes[a] / max(bends[a, a], 1e-300)
                    wanted = min(wanted, reach, (high[a] - tried[k, 0, a]) / spacing[a])
                    wanted = max(wanted, -reach, (low[a] - tried[k, 0, a]) / spacing[a])
                    for b in range(inputs):
                        slopes[b] += bends[a, b] * (wanted - move[a])
                    move[a] = wanted
        for a in range(inputs):
            aim = min(max(tried[k, 0, a] + spacing[a] * move[a], low[a]), high[a])
            aims[k, a] = aim if np.isfinite(total) else controls[k, a]
    return aims
