"""A simulator's derivatives along a path, for as few of its steps as will do.

They are measured at a few levels and interpolated between those. One step in a random direction
tests the result at each level, and more levels are measured wherever it fails. So a linear system
is measured once, and a path that has hardly moved not at all.
"""

from dataclasses import replace

import numpy as np

from planners.core.budget import Deadline
from planners.core.controls import ControlSpace
from planners.core.frame import Frame
from planners.core.path import Path
from planners.core.pod import unit_rows
from planners.simulator.model import SimulatorModel, running
from tsa_gym.arrays import Array
from tsa_gym.differences import gradients_from, hessians_from, stencil

# Of differences, in the frame. Simulators often round to float32: these are the square root of its
# rounding, for slopes, and about the cube root, for curvatures.
_SHORT, _LONG = 3e-4, 3e-3
_DRIFT = 0.4  # in the frame: what errors in the step's slopes may add up to over the path
_SLOPE_ERROR = 0.02  # of the cost's slope; the plan's cost is off by about its square
_BEND_ERROR = 0.5  # of the cost's curvature, which only sets the length of a Newton step
_BETWEEN_LOOKS = 32  # simulator steps between two looks at the clock


class Derivatives:
    """By the frame's (δ, ν): the step's Jacobians with the cost's gradients as a last row."""

    def __init__(
        self, model: SimulatorModel, space: ControlSpace, frame: Frame, deadline: Deadline
    ) -> None:
        self._model, self._space, self._deadline = model, space, deadline
        self._rank, self._rng = len(frame.directions), np.random.default_rng(0)
        self._frame = replace(frame, span=frame.span * space.movable)
        self._span, self._known = frame.span, np.zeros(0, bool)

    def along(self, path: Path) -> tuple[Array, Array]:
        """(H, r + 1, r + m) slopes, and the cost's Hessians. Measuring stops at the deadline."""
        self._move_to(path)
        going = running(path)[:-1]
        doubted = np.flatnonzero(going & ~self._known)
        moves = unit_rows(self._rng.standard_normal(self._points.shape))
        moves[doubted] = self._inwards(doubted, _SHORT * moves[doubted])
        seen = np.zeros((len(moves), self._rank + 1))
        for level in doubted.tolist():
            seen[level] = self._changes(level, moves[None, level])[0]

        def failing(levels: Array) -> Array:
            self._known[levels] = self._explain(levels, moves[levels], seen[levels])
            return levels[~self._known[levels]]

        doubted = failing(doubted) if self._measured else doubted
        while doubted.size and self._deadline.remaining > 0:
            if self._known.any():
                self._interpolate(doubted)
                doubted = failing(doubted)
            runs = np.split(doubted, np.flatnonzero(np.diff(doubted) > 1) + 1)
            for level in (int(run[len(run) // 2]) for run in runs if run.size):
                self._measure(level)
            doubted = doubted[~self._known[doubted]]
        return self._slopes * going[:, None, None], self._hessians * going[:, None, None]

    def _move_to(self, path: Path) -> None:
        """Carry the gradients over to the path, and doubt the levels that have moved."""
        points = np.hstack([path.states[:-1] @ self._frame.coordinates, path.controls / self._span])
        depth, size = points.shape
        if not self._known.size:
            self._known, self._measured = np.zeros(depth, bool), False
            self._slopes = np.zeros((depth, self._rank + 1, size))
            self._hessians = np.zeros((depth, size, size))
            self._points, self._tested = points, points.copy()
        self._slopes[:, -1] += np.einsum("lij,lj->li", self._hessians, points - self._points)
        self._known &= np.abs(points - self._tested).max(axis=1) < _LONG
        self._path, self._points, self._tested[~self._known] = path, points, points[~self._known]

    def _explain(self, levels: Array, moves: Array, seen: Array) -> Array:
        """Whether the derivatives at these levels foretell what the moves did."""
        slopes, path = self._slopes[levels], self._path
        errors = seen - np.einsum("lij,lj->li", slopes, moves)
        errors[:, -1] -= np.einsum("li,lij,lj->l", moves, self._hessians[levels], moves) / 2
        depth = running(path)[:-1].sum()
        steep = np.sqrt(np.mean(slopes[:, -1] ** 2, axis=1))
        flat = _SLOPE_ERROR * np.median(np.abs(path.costs[:depth] - path.costs[:depth].mean()))
        return (np.linalg.norm(errors[:, :-1], axis=1) <= _SHORT * _DRIFT / depth) & (
            np.abs(errors[:, -1]) <= _SHORT * _SLOPE_ERROR * (steep + flat)
        )

    def _interpolate(self, levels: Array) -> None:
        """Between the nearest known levels to either side, or from the one that there is."""
        left, right = self._neighbours(levels)
        share = ((levels - left) / np.maximum(right - left, 1)).clip(0, 1)[:, None, None]
        self._slopes[levels] = self._hessians[levels] = 0.0
        for ends, weights in ((left, 1 - share), (right, share)):
            slopes, hessians = self._slopes[ends], self._hessians[ends]
            offsets = self._points[levels] - self._points[ends]
            slopes[:, -1] += np.einsum("lij,lj->li", hessians, offsets)
            self._slopes[levels] += weights * slopes
            self._hessians[levels] += weights * hessians

    def _neighbours(self, levels: Array | int) -> tuple[Array, Array]:
        known = np.flatnonzero(self._known) if self._known.any() else np.zeros(1, int)
        places = np.searchsorted(known, levels)
        return known[np.maximum(places - 1, 0)], known[np.minimum(places, len(known) - 1)]

    def _measure(self, level: int) -> None:
        """The slopes. The curvature takes their number squared, so it is tested first."""
        size, hessian = self._points.shape[1], self._hessians[level]
        line = self._inwards(level, _LONG * unit_rows(self._rng.standard_normal((1, size))))
        once, twice = self._changes(level, np.vstack([line, 2 * line]))[:, -1]
        # Beside a step with a cost of its own, such as the last, a neighbour's beats a mix.
        rivals = np.array([hessian, *self._hessians[np.array(self._neighbours(level))]])
        errors = np.abs(rivals @ line[0] @ line[0] - (bend := twice - 2 * once))
        hessian[:] = rivals[errors.argmin()]
        if errors.min() > _BEND_ERROR * abs(bend) + 1e-6 * abs(once):
            room = self._inwards(level, np.full(size, _LONG))
            centre = np.where(np.arange(size) < self._rank, 0.0, room)
            costs = self._changes(level, centre + _LONG * stencil(size))
            hessian[:] = hessians_from(costs[:, -1], size, _LONG)
            self._slopes[level] = gradients_from(costs, size, _LONG)
            self._slopes[level, -1] -= hessian @ centre
        else:
            moves = self._inwards(level, np.full(size, _SHORT))
            self._slopes[level] = self._changes(level, np.diag(moves)).T / moves
            self._slopes[level, -1] -= np.diag(hessian) * moves / 2
        self._known[level] = self._measured = True

    def _inwards(self, levels: Array | int, moves: Array) -> Array:
        """The moves, with each input's turned away from a bound that is near."""
        space, controls, moves = self._space, self._path.controls[levels], moves.copy()
        changes, room = moves[..., self._rank :], 2 * _LONG * self._span
        changes[:] = np.where(space.high - controls < room, -np.abs(changes), changes)
        changes[:] = np.where(controls - space.low < room, np.abs(changes), changes)
        return moves

    def _changes(self, level: int, moves: Array) -> Array:
        """What each move does to the next state, in the frame, and to the cost."""
        path, frame, rank = self._path, self._frame, self._rank
        states = path.states[level] + moves[:, :rank] @ frame.directions
        controls = self._space.nearest(path.controls[level] + moves[:, rank:] * frame.span)
        changes, planned = np.zeros((len(moves), rank + 1)), path.states[level + 1]
        for first in range(0, len(moves), _BETWEEN_LOOKS):
            if self._deadline.remaining < 0:
                break
            rows = slice(first, first + _BETWEEN_LOOKS)
            after, costs = self._model.advance(states[rows], controls[rows], path.start + level)
            found = changes[rows]
            found[:, :rank] = (after - planned) @ frame.coordinates
            found[:, rank] = costs - path.costs[level]
            # To end the episode, or to fail to, is no slope.
            found[(after[:, -1] != planned[-1]) | ~np.isfinite(found.sum(axis=1))] = 0.0
        return changes
