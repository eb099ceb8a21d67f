"""A simulator's derivatives along a path, measured again only where the path has moved."""

import numpy as np

from planners.core.budget import Deadline
from planners.core.controls import ControlSpace
from planners.core.frame import Frame
from planners.core.path import Path
from planners.polish.expansion import Slopes
from planners.simulator.model import SimulatorModel
from tsa_gym.arrays import Array

_INCREMENT = 3e-3  # of differences, in the frame: simulators often round to float32
_BETWEEN_LOOKS = 32  # simulator steps between two looks at the clock


class Derivatives:
    """The step's Jacobians, and the cost's gradients and Hessians, by the frame's (δ, ν)."""

    def __init__(
        self,
        model: SimulatorModel,
        space: ControlSpace,
        frame: Frame,
        path: Path,
        deadline: Deadline,
    ) -> None:
        self._model, self._space, self._frame, self._deadline = model, space, frame, deadline
        depth, rank = len(path.controls), len(frame.directions)
        size = rank + len(frame.span)
        self._slopes = np.zeros((depth, rank + 1, size))  # the last row is the cost's
        self._hessians = np.zeros((depth, size, size))
        self._sloped_at, self._bent_at = np.full((2, depth, size), np.inf)
        axes, self._pairs = np.eye(size), np.triu_indices(size, 1)
        mixed = axes[self._pairs[0]] + axes[self._pairs[1]]
        self._probes = _INCREMENT * np.vstack([np.zeros(size), axes, -axes, mixed])

    def along(self, path: Path, curvature: bool) -> tuple[Slopes, Array]:
        """The slopes and the convex Hessians. Without `curvature`, the latter are the last ones.

        They are of no use if the deadline has passed, since measuring stops there.
        """
        space, frame, rank = self._space, self._frame, len(self._frame.directions)
        # An environment may refuse actions beyond its bounds, so probes centre a little inside.
        margin = _INCREMENT * (space.box[1] - space.box[0]) / 2
        inside = np.clip(path.controls, space.low + margin, space.high - margin)
        states = path.states[:-1] @ frame.coordinates
        centres, running = np.hstack([states, inside / frame.span]), path.states[:-1, -1] == 0
        known = self._bent_at if curvature else self._sloped_at
        levels = np.flatnonzero(running & (np.abs(centres - known).max(axis=1) > _INCREMENT))
        if levels.size:
            self._measure(path, inside, levels, curvature)
            self._sloped_at[levels] = known[levels] = centres[levels]
        offsets = np.nan_to_num(
            np.hstack([states, path.controls / frame.span]) - self._sloped_at, neginf=0.0
        )
        slopes, hessians = (a * running[:, None, None] for a in (self._slopes, self._hessians))
        gradients = slopes[:, rank] + np.einsum("lij,lj->li", hessians, offsets)
        return Slopes(slopes[:, :rank].copy(), gradients, np.zeros(rank)), hessians

    def _measure(self, path: Path, controls: Array, levels: Array, curvature: bool) -> None:
        frame, (size, rank) = self._frame, (self._probes.shape[1], len(self._frame.directions))
        probes = self._probes if curvature else self._probes[: 1 + 2 * size]
        moves, nudges = probes[:, :rank] @ frame.directions, probes[:, rank:] * frame.span
        tried = self._space.nearest(controls[levels, None] + nudges)
        values = np.zeros((len(levels), len(probes), rank + 2))
        for i, level in enumerate(levels.tolist()):
            for row in range(0, len(probes), _BETWEEN_LOOKS):
                if self._deadline.remaining < 0:
                    return
                rows = slice(row, row + _BETWEEN_LOOKS)
                states, n = path.states[level] + moves[rows], path.start + level
                after, costs = self._model.advance(states, tried[i, rows], n)
                values[i, rows, :rank] = after @ frame.coordinates
                values[i, rows, rank], values[i, rows, -1] = costs, after[:, -1]
        values = np.nan_to_num(values - values[:, :1], posinf=0.0, neginf=0.0)
        values[values[:, :, -1] != 0] = 0.0  # ending the episode, or failing to, is no slope
        up, down = values[:, 1 : 1 + size, :-1], values[:, 1 + size : 1 + 2 * size, :-1]
        self._slopes[levels] = (up - down).transpose(0, 2, 1) / (2 * _INCREMENT)
        if curvature:
            (first, second), hessians = self._pairs, (up + down)[:, :, rank, None] * np.eye(size)
            mixed = values[:, 1 + 2 * size :, rank] - up[:, first, rank] - up[:, second, rank]
            hessians[:, first, second] = hessians[:, second, first] = mixed
            bends, axes = np.linalg.eigh(hessians / _INCREMENT**2)
            self._hessians[levels] = (axes * np.abs(bends)[:, None]) @ axes.transpose(0, 2, 1)
