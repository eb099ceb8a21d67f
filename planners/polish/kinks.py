"""A model of a cost with kinks: a quadratic, plus the highest of several tangent planes.

Differences across a kink mean nothing, and a minimum usually lies on one. So slopes are sampled
around each level, on all sides of it, and the Newton step minimises the planes' upper envelope.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.frame import Frame
from planners.core.model import Model
from planners.core.path import Path
from planners.polish.expansion import increment
from planners.polish.probes import Probes, evaluate
from planners.polish.program import Program
from tsa_gym.arrays import Array
from tsa_gym.differences import hessians_from, stencil

_PAIRS = 4  # of opposite samples, drawn anew each time
_CARRIED = 6  # samples whose planes bound the last step, and are taken again
_CLEAR = 0.03  # how far from the path the smooth part's curvature is taken


class Planes(NamedTuple):
    """At each of levels 0 … H the cost changes by xᵀ·hessians·x/2 + max(heights + slopes·x)."""

    hessians: Array  # (H + 1, r + m, r + m)
    heights: Array  # (H + 1, k)
    slopes: Array  # (H + 1, k, r + m)


class KinkedCost:
    """Samples a model's cost around paths, in one frame."""

    def __init__(self, model: Model, space: ControlSpace, frame: Frame) -> None:
        self._model, self._space, self._frame = model, space, frame
        self._rng, self._size = np.random.default_rng(0), len(frame.joined)
        self._last: Array | None = None
        self._h = increment(model)
        self._fine = self._h**2  # for a sample's slope: so short that it seldom crosses a kink

    def roughness(self, path: Path, seams: bool) -> float:
        """The sum of the jumps in slope that lie within a difference's reach of the path.

        With `seams`, jumps in curvature count too. They spoil differences only if they are steep.
        """
        line = self._h * np.array([0, 1, -1, 10, -10])[:, None] * self._draws(path, 1)

        def jumps(values: Array) -> Array:
            # Over ten times the distance a smooth slope turns ten times as far; a kink, no further.
            near, far = np.abs(np.array([[-2, 1, 1, 0, 0], [-0.2, 0, 0, 0.1, 0.1]]) @ values.T)
            return np.fmax(np.abs(near - far / 10) if seams else near - far / 4, 0.0) / self._h

        return float(path.discounts @ self._sample(path, line, jumps))

    def _smooth_part(self, path: Path) -> Array:
        """The smooth part's: the least of three taken nearby, since a kink gives a huge one."""
        centres = self._inside(path, _CLEAR * self._draws(path, 3))

        def least(values: Array) -> Array:
            found = hessians_from(values.reshape(len(values), 3, -1), self._size, self._h)
            found = np.nan_to_num(found, nan=0.0, posinf=0.0, neginf=0.0)
            return found[np.arange(len(found)), np.abs(found).sum(axis=(2, 3)).argmin(axis=1)]

        moves = centres[:, :, None] + self._h * stencil(self._size)
        return self._sample(path, moves.reshape(len(moves), -1, self._size), least)

    def planes(self, path: Path, refresh: bool) -> Planes:
        """Planes from beside the path, from along the last step and as far off, and old ones."""
        if refresh:
            self._hessians = self._smooth_part(path)
        if self._last is None:
            self._last = np.full((len(path.states), self._size), 0.01)
            self._carried = np.zeros((len(path.states), 0, self._size))
        hessians, last, carried = self._hessians, self._last, self._carried
        reach = np.clip(np.abs(last).max(axis=1), self._h / 10, 0.3)[:, None, None]
        draws = self._draws(path, _PAIRS) * reach * np.geomspace(1, 0.1, _PAIRS)[:, None]
        along = last[:, None] + self._h / 10 * self._draws(path, 1)
        near = max(self._h / 100, 2 * self._fine) * self._draws(path, 1)
        points = self._points = self._inside(
            path, np.hstack([near, -near, along, draws, -draws, carried])
        )

        def tangents(values: Array) -> Array:
            values = values.reshape(len(values), -1, self._size + 1)
            values[..., 1:] = (values[..., 1:] - values[..., :1]) / self._fine
            return values

        moves = points[:, :, None] + self._fine * np.eye(self._size + 1, self._size, -1)
        found = self._sample(path, moves.reshape(len(moves), -1, self._size), tangents)
        bent = points @ hessians
        slopes = found[..., 1:] - bent
        heights = found[..., 0] - path.costs[:, None] - ((slopes + bent / 2) * points).sum(axis=2)
        usable = np.isfinite(heights)
        # A plane above the path's own cost shows that the cost is not convex, and must not cut.
        heights = np.where(usable, -np.abs(heights), -np.inf)
        return Planes(hessians, heights, np.where(usable[..., None], slopes, 0.0))

    def learn(self, x: Array, duals: Array, length: float) -> None:
        """Remember a step, of which `length` was taken, and the planes that bound it most."""
        self._last = x[:, : self._size]
        binding = np.argsort(duals[:, -self._points.shape[1] :], axis=1)[:, -_CARRIED:, None]
        self._carried = np.take_along_axis(self._points, binding, 1) - length * self._last[:, None]

    def _draws(self, path: Path, count: int) -> Array:
        return self._rng.uniform(-1, 1, (len(path.states), count, self._size))

    def _inside(self, path: Path, moves: Array) -> Array:
        """The moves, cut short so that they and their differences stay within the bounds."""
        space, span, rank = self._space, self._frame.span, len(self._frame.directions)
        spare = 2 * self._fine * space.movable
        low, high = space.room(path.controls, span)
        changes = np.clip(moves[:-1, :, rank:], low[:, None], (high - spare)[:, None])
        moves[:-1, :, rank:], moves[-1, :, rank:] = changes, 0.0
        return moves

    def _sample(self, path: Path, moves: Array, read: Callable[[Array], Array]) -> Array:
        """`read` of each level's costs at its (P, r + m) moves."""
        model, directions = self._model, self._frame.directions

        def costs(states: Array, controls: Array, n: int) -> Array:
            return model.step_cost(states, controls, n)[:, None]

        probes = Probes(path, self._frame, moves[:-1], lambda values, _: (read(values[..., 0]),))
        ((within,),) = evaluate(costs, model.autonomous, self._space, [probes])
        last = model.final_cost(path.states[-1] + moves[-1, :, : len(directions)] @ directions)
        return np.concatenate([within, read(last[None])])


def with_envelope(program: Program, heights: Array, slopes: Array) -> Program:
    """The program with one more control, of cost one, that must lie above all the planes."""
    inputs = program.gradients.shape[1] - program.defects.shape[1]

    def wider(array: Array, axes: int = 1, value: float = 0.0) -> Array:
        pads = [(0, 0)] * (array.ndim - axes) + [(0, 1)] * axes
        return np.pad(array, pads, constant_values=value)

    low, high, rows = np.split(program.offsets, [inputs, 2 * inputs], axis=1)
    offsets = [wider(low, value=-1e3), wider(high, value=-1e3), rows, np.maximum(heights, -1e3)]
    return program._replace(
        steps=wider(program.steps),
        gradients=wider(program.gradients, value=1.0),
        hessians=wider(program.hessians, 2),
        final=wider(program.final, 2),
        damping=wider(program.damping),
        rows=np.concatenate([wider(program.rows), wider(slopes, value=-1.0)], axis=1),
        offsets=np.hstack(offsets),
    )
