"""Coordinates around a path, in which both states and controls are of size one.

Everything downstream works in them, which is why the units of a problem do not matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.model import Model
from planners.core.path import Path
from planners.core.pod import quick_pod, unit_rows
from tsa_gym.arrays import Array

SMALL_STATE = 16  # up to this many unknowns, all are coordinates, each in its own units
_TOLERANCE = 1e-3  # of the POD; the cost's error is of the order of its square
_NUDGE = 0.01


@dataclass(frozen=True, eq=False)
class Frame:
    """δ stands for the change δ·directions in the state, and ν for ν·span in the control."""

    directions: Array  # (r, d)
    coordinates: Array  # (d, r): δ = (change in the state)·coordinates
    span: Array  # (m,)

    @property
    def size(self) -> float:
        """The length of the longest direction."""
        return float(np.linalg.norm(self.directions, axis=1).max())


@dataclass(frozen=True, eq=False)
class ScaledModel:
    """A model with its controls and the size of its states, from which frames are chosen."""

    model: Model
    space: ControlSpace
    typical: Array  # a state of ordinary size, in case the path is near zero
    reduced: bool = False  # the state is already a few coordinates of one kind
    disturbances: Sequence[Array] = ()  # directions to include besides those the controls reach
    whole_numbers: bool = False  # the model has no states between those that it reaches

    @property
    def mixed_units(self) -> bool:
        """Whether the state's entries may be different kinds of quantity."""
        return not self.reduced and len(self.typical) <= SMALL_STATE

    def around(self, path: Path) -> Frame:
        """The frame that holds what small changes of the controls do to the path."""
        size, span = self.scales(path)
        if self.reduced or self.whole_numbers:
            basis = np.eye(len(self.typical))
        elif self.mixed_units:
            moves = np.abs(self._deviations(path, size, span)).max(axis=0) / _NUDGE
            units = np.max([np.abs(path.states).max(axis=0), np.abs(self.typical), moves], axis=0)
            units = np.maximum(units, 1e-6 * size)
            return Frame(np.diag(units), np.diag(1 / units), span)
        else:
            snapshots = np.vstack([self._deviations(path, size, span), *self.disturbances])
            # Second differences cost r²/2 evaluations, but only r given Jacobians.
            max_rank = 40 if self.model.jacobians is None else 96
            basis = quick_pod(unit_rows(snapshots), _TOLERANCE / 4, max_rank)
        return Frame(basis * size, np.ascontiguousarray(basis.T) / size, span)

    def scales(self, path: Path) -> tuple[float, Array]:
        """The state's size, and for each input the change that moves it that far in one step.

        The latter matters where wide bounds stand in for none; it never exceeds half the range.
        """
        space = self.space
        size = max(np.linalg.norm(path.states, axis=1).max(), np.linalg.norm(self.typical))
        if not space.relaxable:
            return float(size) or 1.0, space.half_range
        effects = np.linalg.norm(self.input_effects(path), axis=1)
        size = float(max(size, 1e-4 * effects.max()) if size else effects.max()) or 1.0
        return size, space.half_range * (size / np.maximum(effects, size))

    def input_effects(self, path: Path) -> Array:
        """(m, d): to first order, what half of each input's range does to the first step."""
        space, centre = self.space, path.controls[0]
        signs = np.where(centre > (space.low + space.high) / 2, -1.0, 1.0)
        moves = np.vstack([np.diag(1e-4 * signs * space.half_range), np.zeros_like(centre)])
        states = np.tile(path.states[0], (len(moves), 1))
        after = self.model.next_states(states, space.relaxed.nearest(centre + moves), path.start)
        return np.nan_to_num((after[:-1] - after[-1]) / 1e-4, posinf=0.0, neginf=0.0)

    def _deviations(self, path: Path, size: float, span: Array) -> Array:
        """How a bundle of randomly nudged paths differs from the path, at every level."""
        rng, inputs = np.random.default_rng(0), len(span)
        count = min(4 + inputs, 12)
        starts = np.vstack([np.zeros((count, len(self.typical))), *self.disturbances])
        deviations, found = _NUDGE * size * unit_rows(starts), []
        # Some rows are nudged all the time and some seldom, so that both new and aged effects show.
        rates = np.append(np.geomspace(1, 0.1, count), np.full(len(self.disturbances), 0.05))
        draws = rng.uniform(-1, 1, (len(path.controls), len(starts), inputs))
        nudged = rng.random(draws.shape[:2]) < rates
        if self.space.relaxable:
            tried = path.controls[:, None] + _NUDGE * span * draws * nudged[..., None]
            tried = self.space.relaxed.nearest(tried)
        else:
            tried = path.controls[:, None] + 2 * self.space.half_range * draws * nudged[..., None]
            tried = self.space.nearest(tried)
        for level, n in enumerate(path.steps):
            after = self.model.next_states(path.states[level] + deviations, tried[level], n)
            deviations = after - path.states[level + 1]
            lengths = np.sqrt(np.einsum("ij,ij->i", deviations, deviations))
            deviations[~((lengths > 1e-12 * size) & (lengths < np.inf))] = 0.0
            deviations /= np.fmax(lengths / (_NUDGE * size), 1.0)[:, None]
            found.append(deviations)
        return np.vstack(found)
