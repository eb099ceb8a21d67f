"""Derivatives of the step and the costs along paths, in a frame's coordinates x = (δ, ν).

They come from a linear model's matrices, else from a problem's Jacobians, else from differences.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.frame import Frame
from planners.core.model import Model
from planners.core.path import Path
from planners.core.pod import unit_rows
from planners.polish.probes import Probes, across, evaluate
from tsa_gym.arrays import Array
from tsa_gym.differences import (
    gradients_from,
    hessians_from,
    hessians_from_gradients,
    lengthening,
    stencil,
)
from tsa_gym.model_base import Matrices

_INCREMENT = 1e-4  # of differences, in the frame: the fourth root of float64's rounding


def increment(model: Model) -> float:
    """The length of differences, at which a curvature's rounding and its truncation are alike."""
    return _INCREMENT * lengthening(model.precision, 4)


class Slopes(NamedTuple):
    """First derivatives. An array with one level stands for all of them."""

    step: Array  # (H, r, r + m)
    cost: Array  # (H, r + m)
    final: Array  # (r,)


class Curvatures(NamedTuple):
    """Second derivatives. An array with one level stands for all of them."""

    cost: Array  # (H, r + m, r + m)
    step: Array | None  # the same shape, of costates·step; None if it was not asked for, or is zero
    final: Array  # (r, r)


class Site(NamedTuple):
    """Where to differentiate, and how far."""

    path: Path
    frame: Frame
    curved: bool = True  # whether second derivatives are wanted
    costates: Array | None = None  # (H, d): the weights of the step's second derivatives
    apart: int = 0  # how many leading coordinates have no mixed second derivatives


Expansion = tuple[Slopes, Curvatures | None]


def expand(
    model: Model, space: ControlSpace, sites: list[Site], h: float | None = None
) -> list[Expansion]:
    """The derivatives at each site. The sites share their calls of the model."""
    if model.matrices is not None:
        return [_by_matrices(model, model.matrices, site) for site in sites]
    if model.expansion is not None:
        return [model.expansion(site) for site in sites]
    h = h or increment(model)
    function, probes, at_end = _BY_VALUES if model.jacobians is None else _BY_GRADIENTS
    batch = [probes(site, h) for site in sites]
    found = evaluate(partial(function, model), model.autonomous, space, batch)
    expansions: list[Expansion] = []
    for site, (step, cost, *second) in zip(sites, found, strict=True):
        final, final_hessian = at_end(model, site, h)
        bent = second[1] if len(second) > 1 else None
        curvatures = Curvatures(second[0], bent, final_hessian) if second else None
        expansions.append((Slopes(np.ascontiguousarray(step), cost, final), curvatures))
    return expansions


def is_bilinear(model: Model, space: ControlSpace, path: Path, frame: Frame) -> bool:
    """Whether the step is linear in the state, and the cost alike in all its directions.

    Most second differences are then zero and need not be taken, which makes the classic
    `schrodinger` over three times quicker. A wrong yes only slows the polish.
    """
    rank, rng = len(frame.directions), np.random.default_rng(0)
    moves = rng.standard_normal((4, len(frame.joined))) * (np.arange(len(frame.joined)) < rank)
    moves = 0.1 * unit_rows(moves)

    def read(values: Array, levels: slice) -> tuple[Array, ...]:
        bends = values[:, :4] + values[:, 4:8] - 2 * values[:, 8:]
        return bends[..., :-1] @ frame.coordinates, np.ptp(bends[..., -1], axis=1)

    probes = Probes(path, frame, np.vstack([moves, -moves, 0 * moves[0]]), read)
    ((step, cost),) = evaluate(partial(outputs, model), model.autonomous, space, [probes])
    return bool(np.abs(step).max() < 1e-9 and cost.sum() < 1e-9 * path.cost_scale)


def outputs(model: Model, states: Array, controls: Array, n: int) -> Array:
    """The next states, with the step's cost as a last column."""
    after, costs = model.advance(states, controls, n)
    return np.concatenate([after, costs[:, None]], axis=1)


def _gradients(model: Model, states: Array, controls: Array, n: int, costates: Array) -> Array:
    return np.concatenate(model.pull_back(states, controls, n, costates), axis=1)


def _by_matrices(model: Model, matrices: Matrices, site: Site) -> Expansion:
    path, frame, joined = site.path, site.frame, site.frame.joined

    def gradient(states: Array, controls: Array, n: int) -> Array:
        return np.hstack(model.pull_back(states, controls, n, np.zeros_like(states)))

    at = path.states[:-1, None], path.controls[:, None]
    cost = across(gradient, model.autonomous, path.start, *at)[:, 0] @ joined.T
    final = frame.directions @ model.final_gradient(path.states[-1:])[0]
    final_hessian = 2 * frame.directions @ matrices.final_weights @ frame.directions.T
    return (
        Slopes((frame.coordinates.T @ matrices.flow @ joined.T)[None], cost, final),
        Curvatures((2 * joined @ matrices.weights @ joined.T)[None], None, final_hessian),
    )


def _value_probes(site: Site, h: float) -> Probes:
    size = len(site.frame.joined)

    def read(values: Array, levels: slice) -> tuple[Array, ...]:
        slopes = gradients_from(values, size, h)
        found = [site.frame.coordinates.T @ slopes[:, :-1], slopes[:, -1]]
        if site.curved:
            found.append(hessians_from(values[..., -1], size, h))
        if site.curved and site.costates is not None:
            weighted = values[..., :-1] @ site.costates[levels, :, None]
            found.append(hessians_from(weighted[..., 0], size, h))
        return tuple(found)

    return Probes(
        site.path, site.frame, h * stencil(size, site.apart if site.curved else size), read
    )


def _final_by_values(model: Model, site: Site, h: float) -> tuple[Array, Array]:
    rank = len(site.frame.directions)
    values = model.final_cost(site.path.states[-1] + h * stencil(rank) @ site.frame.directions)
    return gradients_from(values[:, None], rank, h)[0], hessians_from(values, rank, h)


def _gradient_probes(site: Site, h: float) -> Probes:
    """Rows for each of the step's r outputs; then for the cost; then for cost + costates·step.

    For second derivatives, each of the last two is taken at 0 and at every +eᵢ.
    """
    frame, unit = site.frame, site.path.cost_scale
    size, (unknowns, rank) = len(frame.joined), frame.coordinates.shape
    around = h * np.eye(size + 1, size, -1)[: size + 1 if site.curved else 1]
    weighted = site.costates if site.curved else None
    moves = np.vstack([np.zeros((rank, size)), around, *([] if weighted is None else [around])])

    def costates(levels: slice) -> Array:
        rows = np.zeros((levels.stop - levels.start, len(moves), unknowns))
        # Of the cost's size, so that taking the cost's gradient away loses no digits.
        rows[:, :rank] = unit * frame.coordinates.T
        if weighted is not None:
            rows[:, -len(around) :] = weighted[levels, None]
        return rows

    def read(values: Array, levels: slice) -> tuple[Array, ...]:
        values = values @ frame.joined.T
        cost = values[:, rank : rank + len(around)]
        found = [(values[:, :rank] - cost[:, :1]) / unit, cost[:, 0]]
        if site.curved:
            found.append(hessians_from_gradients(cost, h))
        if weighted is not None:
            found.append(hessians_from_gradients(values[:, -len(around) :], h) - found[-1])
        return tuple(found)

    return Probes(site.path, frame, moves, read, costates)


def _final_by_gradients(model: Model, site: Site, h: float) -> tuple[Array, Array]:
    directions = site.frame.directions
    moves = h * np.eye(len(directions) + 1, len(directions), -1) @ directions
    gradients = model.final_gradient(site.path.states[-1] + moves) @ directions.T
    return gradients[0], hessians_from_gradients(gradients, h)


_Route = tuple[
    Callable[..., Array], Callable[[Site, float], Probes], Callable[..., tuple[Array, Array]]
]
_BY_VALUES: _Route = outputs, _value_probes, _final_by_values
_BY_GRADIENTS: _Route = _gradients, _gradient_probes, _final_by_gradients
