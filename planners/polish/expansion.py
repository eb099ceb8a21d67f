"""Derivatives of the step and the costs along a path, in a frame's coordinates x = (δ, ν).

They come from a linear model's matrices, else from a problem's Jacobians, else from differences.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.frame import Frame
from planners.core.linear import LinearModel
from planners.core.model import Model
from planners.core.path import Path
from tsa_gym.arrays import Array

_BLOCK = 1 << 16  # coordinates evaluated at once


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


@dataclass(frozen=True, eq=False)
class Expansion:
    """Differentiates a model in a frame. `increment` is the step of its differences."""

    model: Model
    space: ControlSpace
    frame: Frame
    increment: float

    def slopes(self, path: Path) -> Slopes:
        """The first derivatives along the path."""
        model, frame, h = self.model, self.frame, self.increment
        rank, size = len(frame.directions), len(frame.directions) + len(frame.span)
        if model.jacobians is None:

            def outputs(states: Array, controls: Array, n: int) -> Array:
                after, costs = model.advance(states, controls, n)
                return np.column_stack([after @ frame.coordinates, costs])

            probes = h * np.vstack([np.eye(size), -np.eye(size)])
            values = self._evaluate(outputs, path, probes)
            both = (values[:, :size] - values[:, size:]).transpose(0, 2, 1) / (2 * h)
            ends = model.final_cost(
                path.states[-1] + h * np.vstack([frame.directions, -frame.directions])
            )
            final = (ends[:rank] - ends[rank:]) / (2 * h)
            return Slopes(both[:, :rank].copy(), both[:, rank].copy(), final)
        final = frame.directions @ model.final_gradient(path.states[-1:])[0]
        if isinstance(model, LinearModel):
            states = path.states[:-1]
            cost = self._pull_back(states, path.controls, 0, np.zeros_like(states))
            return Slopes((frame.coordinates.T @ model.flow @ self._joined().T)[None], cost, final)
        # Costates of the cost's size, so that taking the cost's gradient away loses no digits.
        costates = path.cost_scale * np.vstack(
            [frame.coordinates.T, np.zeros(len(frame.coordinates))]
        )
        rows = np.broadcast_to(costates, (len(path.controls), *costates.shape))
        values = self._evaluate(self._pull_back, path, np.zeros((rank + 1, size)), rows)
        step = (values[:, :rank] - values[:, rank:]) / path.cost_scale
        return Slopes(step, values[:, rank].copy(), final)

    def curvatures(self, path: Path, costates: Array | None) -> Curvatures:
        """The second derivatives; the step's are weighted by (H, d) costates, if there are any."""
        model, frame, h = self.model, self.frame, self.increment
        rank, size = len(frame.directions), len(frame.directions) + len(frame.span)
        if isinstance(model, LinearModel):
            joined = self._joined()
            final = 2 * frame.directions @ model.final_weights @ frame.directions.T
            return Curvatures((2 * joined @ model.weights @ joined.T)[None], None, final)
        if model.jacobians is not None:
            probes = h * np.eye(size + 1, size)
            shape = (len(path.controls), size + 1, len(frame.coordinates))

            def of(weights: Array) -> Array:
                rows = np.broadcast_to(weights[:, None], shape)
                return _from_gradients(self._evaluate(self._pull_back, path, probes, rows), h)

            cost = of(np.zeros_like(path.states[1:]))
            ends = model.final_gradient(
                path.states[-1] + h * np.eye(rank + 1, rank) @ frame.directions
            )
            final = _from_gradients(ends @ frame.directions.T, h)
            return Curvatures(cost, None if costates is None else of(costates) - cost, final)
        probes = h * _stencil(size)
        end_costs = [
            model.final_cost(path.states[-1] + moves @ frame.directions)
            for moves in _blocks(h * _stencil(rank), len(frame.coordinates))
        ]
        final = _from_values(np.concatenate(end_costs), rank, h)
        if costates is None:
            costs = self._evaluate(model.step_cost, path, probes)
            return Curvatures(_from_values(costs, size, h), None, final)

        def outputs(states: Array, controls: Array, n: int, weights: Array) -> Array:
            after, costs = model.advance(states, controls, n)
            return np.column_stack([costs, np.einsum("ij,ij->i", after, weights)])

        rows = np.broadcast_to(costates[:, None], (len(costates), len(probes), costates.shape[1]))
        cost, step = _from_values(
            np.moveaxis(self._evaluate(outputs, path, probes, rows), 2, 0), size, h
        )
        return Curvatures(cost, step, final)

    def _joined(self) -> Array:
        """The change in (state, control) for each coordinate of x."""
        (rank, size), span = self.frame.directions.shape, self.frame.span
        joined = np.zeros((rank + len(span), size + len(span)))
        joined[:rank, :size], joined[rank:, size:] = self.frame.directions, np.diag(span)
        return joined

    def _pull_back(self, states: Array, controls: Array, n: int, costates: Array) -> Array:
        dy, du = self.model.pull_back(states, controls, n, costates)
        return np.hstack([dy @ self.frame.directions.T, du * self.frame.span])

    def _evaluate(self, function: Callable, path: Path, probes: Array, *extras: Array) -> Array:
        """function(states, controls, n, *extras) at each level plus each probe: (H, probes, …)."""
        rank, size = self.frame.directions.shape
        space, depth = self.space, len(path.controls)
        # Probes stay within the bounds, since a function need not be defined outside them.
        span = self.frame.span * (space.high > space.low) * space.relaxable
        inset = np.abs(probes).max() * span
        centres = np.clip(path.controls, space.low + inset, space.high - inset)
        together = max(1, _BLOCK // (len(probes) * size)) if self.model.autonomous else 1
        columns, done = [], 0
        for block in _blocks(probes, size):
            moves, changes, rows = (
                block[:, :rank] @ self.frame.directions,
                block[:, rank:] * span,
                [],
            )
            for first in range(0, depth, together):
                levels = slice(first, min(first + together, depth))
                values = function(
                    (path.states[levels, None] + moves).reshape(-1, size),
                    (centres[levels, None] + changes).reshape(-1, len(span)),
                    path.start + first,
                    *(
                        extra[levels, done : done + len(block)].reshape(-1, size)
                        for extra in extras
                    ),
                )
                rows.append(values.reshape(-1, len(block), *values.shape[1:]))
            columns.append(np.concatenate(rows))
            done += len(block)
        return np.concatenate(columns, axis=1)


def _blocks(probes: Array, size: int) -> Iterator[Array]:
    rows = max(8, _BLOCK // size)
    return (probes[first : first + rows] for first in range(0, len(probes), rows))


def _stencil(size: int) -> Array:
    """0, then +eᵢ, then −eᵢ, then eᵢ + eⱼ for i < j."""
    unit = np.eye(size)
    i, j = np.triu_indices(size, 1)
    return np.vstack([np.zeros(size), unit, -unit, unit[i] + unit[j]])


def _from_values(values: Array, size: int, h: float) -> Array:
    """Hessians from values on `_stencil`, which is the last axis."""
    values = values - values[..., :1]
    forward, backward = values[..., 1 : size + 1], values[..., size + 1 : 2 * size + 1]
    i, j = np.triu_indices(size, 1)
    hessians = np.empty((*values.shape[:-1], size, size))
    hessians[..., i, j] = values[..., 2 * size + 1 :] - forward[..., i] - forward[..., j]
    hessians[..., j, i] = hessians[..., i, j]
    hessians[..., np.arange(size), np.arange(size)] = forward + backward
    return hessians / h**2


def _from_gradients(gradients: Array, h: float) -> Array:
    """Hessians from the gradients at each +eᵢ, then at 0."""
    rows = gradients[..., :-1, :] - gradients[..., -1:, :]
    return (rows + np.swapaxes(rows, -1, -2)) / (2 * h)
