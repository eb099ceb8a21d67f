"""Coordinates around a path, in which both states and controls are of size one.

Everything downstream works in them, which is why the units of a problem do not matter.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.model import Model
from planners.core.path import Path
from planners.core.pod import pod, unit_rows
from planners.core.units import relative_units
from tsa_gym.arrays import Array

SMALL_STATE = 16  # up to this many unknowns, all are coordinates, each in its own units
_TOLERANCE = 1e-3  # of the POD; the cost's error is of the order of its square
_NUDGE = 0.01
_OFFSET, _MOST_OFFSET = 4, 1e3  # times its motion, a size is an offset; and how far it may shrink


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

    @property
    def complete(self) -> bool:
        """Whether δ can stand for every change in the state."""
        return len(self.directions) == len(self.coordinates)

    def coarseness(self, states: Array) -> float:
        """By how much an offset makes the states' rounding to float32 larger in this frame."""
        return max(float((np.abs(states).max(axis=0) @ np.abs(self.coordinates)).max()), 1.0)

    @cached_property
    def joined(self) -> Array:
        """(r + m, d + m): the change in (state, control) for each coordinate of (δ, ν)."""
        (rank, size), inputs = self.directions.shape, len(self.span)
        joined = np.zeros((rank + inputs, size + inputs))
        joined[:rank, :size], joined[rank:, size:] = self.directions, np.diag(self.span)
        return joined


@dataclass(frozen=True, eq=False)
class ScaledModel:
    """A model with its controls and the size of its states, from which frames are chosen."""

    model: Model
    space: ControlSpace
    typical: Array  # a state of ordinary size, in case the path is near zero
    reduced: bool = False  # the state is already a few coordinates of one kind

    @cached_property
    def mixed_units(self) -> bool:
        """Whether the state's entries may be different kinds of quantity."""
        matrices = self.model.matrices
        return self.small or (matrices is not None and matrices.mixed_units)

    @property
    def gauge(self) -> Array | None:
        """For `chart_of`: entries of one kind are compared as they are."""
        return None if self.mixed_units else np.ones(len(self.typical))

    @property
    def one_field(self) -> bool:
        """Whether the state's entries are known to share a unit."""
        return self.reduced or self.model.grid is not None

    @property
    def small(self) -> bool:
        """Whether the state has so few entries that calls cost more than their rows."""
        return not self.reduced and len(self.typical) <= SMALL_STATE

    def around(self, path: Path) -> Frame:
        """The frame that holds what small changes of the controls do to the path."""
        if self.mixed_units:
            span = self.scales(path)[1]
            units = self._units(path, span)
            return Frame(np.diag(units), np.diag(1 / units), span)
        units = self.relative_units(path)
        size, span = self.scales(path, units)
        if self.reduced:
            basis = np.eye(len(self.typical))
        else:
            snapshots = self._deviations(path, size, units, span)
            # Second differences cost r²/2 evaluations, but only r given Jacobians.
            max_rank = 40 if self.model.jacobians is None else 96
            basis = pod(unit_rows(snapshots / units), _TOLERANCE / 4, max_rank)[0]
            if 3 * len(basis) > 2 * len(self.typical):  # too little is saved to give up the rest
                basis = np.eye(len(self.typical))
        return Frame(basis * units * size, np.ascontiguousarray((basis / units).T) / size, span)

    def relative_units(self, path: Path) -> Array:
        """What to divide the state's entries by before they are compared."""
        if self.reduced:
            return np.ones(len(self.typical))
        return relative_units(self.model, path, self.typical)

    def sizes(self, states: Array) -> Array:
        """How large the states get: each entry if their units differ, else their length.

        A size that is far more than the states move is only an offset, as in kelvin.
        """
        moves = np.abs(states - states[0])
        if self.mixed_units:
            sizes, moved = (
                np.maximum(np.abs(states).max(axis=0), np.abs(self.typical)),
                moves.max(0),
            )
        else:
            longest = np.sqrt(np.einsum("ij,ij->i", states, states).max())
            sizes = np.array([max(longest, np.linalg.norm(self.typical))])
            moved = np.sqrt(np.einsum("ij,ij->i", moves, moves).max(keepdims=True))
        moved = np.maximum(moved, self._drift)
        still = moved < sizes / _MOST_OFFSET**2  # and so it tells nothing of its scale
        return np.where(still, sizes, np.clip(_OFFSET * moved, sizes / _MOST_OFFSET, sizes))

    @cached_property
    def _drift(self) -> Array:
        """How far the start would move over the horizon, at its first pace under no control."""
        after = self.model.next_states(self.typical[None], self.space.rest[None], 0)[0]
        moved = np.abs(np.nan_to_num(after - self.typical, posinf=0.0, neginf=0.0))
        moved *= self.model.n_steps
        return moved if self.mixed_units else np.array([np.linalg.norm(moved)])

    def scales(self, path: Path, units: Array | float = 1.0) -> tuple[float, Array]:
        """The state's size, and for each input the change that moves it that far in one step.

        The latter matters where wide bounds stand in for none; it never exceeds half the range.
        """
        size, leverage = self.leverage(path, units)
        span = self.space.half_range / np.clip(leverage, 1.0, 1e6)
        return size, span * self._linear_share(path, span) if self.small else span

    def leverage(self, path: Path, units: Array | float = 1.0) -> tuple[float, Array]:
        """The state's size, and by how many of them half of each input's range moves it a step."""
        sizes = self.sizes(path.states)
        size = float(np.linalg.norm(sizes))
        if not self.space.relaxable:
            return size or 1.0, np.zeros(len(self.space.low))
        effects = np.abs(self.input_effects(path))
        if self.mixed_units and size:
            # The middle entry decides, so that one that happens to be near zero does not.
            ratios = [np.sort(row[row > 0]) for row in effects[:, sizes > 0] / sizes[sizes > 0]]
            return size, np.array([row[(len(row) - 1) // 2] if len(row) else 0.0 for row in ratios])
        effects = np.linalg.norm(effects / units, axis=1)
        size = float(max(size, 1e-4 * effects.max()) if size else effects.max()) or 1.0
        return size, effects / size

    def input_effects(self, path: Path) -> Array:
        """(m, d): to first order, what half of each input's range does to the first step."""
        space, centre = self.space, path.controls[0]
        moves = np.vstack([space.inward(centre, 1e-4 * space.half_range), np.zeros_like(centre)])
        states = np.tile(path.states[0], (len(moves), 1))
        after = self.model.next_states(states, space.relaxed.nearest(centre + moves), path.start)
        return np.nan_to_num((after[:-1] - after[-1]) / 1e-4, posinf=0.0, neginf=0.0)

    def _linear_share(self, path: Path, span: Array) -> Array:
        """The share of each span over which the input's effect grows; an angle's soon stops."""
        space, shares = self.space, 0.25 ** np.arange(8)
        if not space.relaxable or self.model.matrices is not None:
            return np.ones_like(span)
        centre = path.controls[0]
        moves = space.inward(centre, span)
        controls = np.vstack([*(centre + shares[:, None, None] * moves), centre])
        after = self.model.next_states(
            np.tile(path.states[0], (len(controls), 1)), controls, path.start
        )
        effects = np.abs(after[:-1] - after[-1]).sum(axis=1).reshape(len(shares), -1)
        return shares[(effects / shares[:, None] >= effects[-1] / shares[-1] / 3).argmax(axis=0)]

    def _units(self, path: Path, span: Array) -> Array:
        """Each entry's size, or a share of what the rest does to it, or of a guess's gaps in it."""
        units, size = self.sizes(path.states), len(self.typical)
        levels = np.repeat(np.linspace(0, len(path.controls) - 1, 3).astype(int), 4)
        signs = _signs(len(levels), size + len(span))
        controls = self.space.nearest(path.controls[levels] + _NUDGE * span * signs[:, size:])
        for _ in range(size):  # an entry may be reached only through others
            states = path.states[levels] + _NUDGE * units * signs[:, :size]
            after = self.model.next_states(states, controls, path.start).reshape(3, 4, size)
            moves = np.abs(after[:, 1:] - after[:, :1]) / _NUDGE
            gaps = len(path.controls) * np.abs(after[0, 0] - path.states[1])
            wanted = 0.1 * np.nan_to_num(moves + gaps, False, 0, 0).max(axis=(0, 1))
            settled, units = (wanted <= 10 * units).all(), np.maximum(units, wanted)
            if settled:
                break
        return np.where(units > 1e-100, units, units.max() if units.max() > 1e-100 else 1.0)

    def _deviations(self, path: Path, size: float, units: Array, span: Array) -> Array:
        """How a bundle of randomly nudged paths differs from the path, at every level."""
        rng, inputs = np.random.default_rng(0), len(span)
        count = min(4 + inputs, 12)
        deviations, found = np.zeros((count, len(self.typical))), []
        draws = rng.uniform(-1, 1, (len(path.controls), count, inputs))
        reach = _NUDGE * span if self.space.relaxable else 2 * self.space.half_range
        space = self.space.relaxed if self.space.relaxable else self.space
        tried = space.nearest(path.controls[:, None] + reach * draws)
        still = np.zeros(len(self.typical))
        for level, n in enumerate(path.steps):
            states = path.states[level] + np.vstack([deviations, still])
            after = self.model.next_states(
                states, np.vstack([tried[level], path.controls[level]]), n
            )
            deviations = after[:-1] - after[-1]
            lengths = np.linalg.norm(deviations / units, axis=1)
            deviations[~((lengths > 1e-12 * size) & (lengths < np.inf))] = 0.0
            deviations /= np.fmax(lengths / (_NUDGE * size), 1.0)[:, None]
            found.append(deviations)
        return np.vstack(found)


@cache
def _signs(rows: int, columns: int) -> Array:
    """Fixed draws of ±1 in which every fourth row, from the first, is zero."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (rows, columns))
    signs[1::4], signs[::4] = -signs[2::4], 0.0
    return signs
