"""A simulator near one path, as the polish needs it: a frame, and derivatives in that frame."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from planners.core.budget import Deadline
from planners.core.controls import ControlSpace
from planners.core.frame import SMALL_STATE, Frame, ScaledModel
from planners.core.model import Wrapped
from planners.core.path import Path
from planners.core.pod import pod, unit_rows
from planners.polish.descent import Accuracy
from planners.polish.expansion import Curvatures, Expansion, Site, Slopes
from planners.polish.polish import Polished, polish
from planners.simulator.derivatives import Derivatives
from planners.simulator.model import SimulatorModel
from tsa_gym.arrays import Array

_NUDGE = 0.01
_MISS = 0.1  # in the frame: how far from its last step a path is taken to miss its ending
_MOST_DIRECTIONS = 24  # in which a cost's Hessian takes about 400 steps


def polished(
    model: SimulatorModel,
    space: ControlSpace,
    frame: Frame,
    path: Path,
    deadline: Deadline,
    accuracy: Accuracy,
) -> Polished | None:
    """The polish of one of the simulator's true paths. Whole inputs stay as they are."""
    local: Any = _Local(model, space, frame, path, deadline)
    scaled = _Framed(local, space, model.layout.typical, frame=frame)
    found = polish(scaled, [path], deadline, accuracy=accuracy)
    if found is None:
        return None
    np.copyto(found.path.controls, path.controls, where=~space.movable)
    # The deadline may have stopped its last derivatives half way.
    return found._replace(quadratic=None) if deadline.remaining < 0 else found


def frame_around(model: SimulatorModel, space: ControlSpace, path: Path) -> Frame:
    """The directions in which nudging the controls moves the relevant real numbers.

    It leaves whole numbers alone, and takes three steps at each level. On a large state,
    `ScaledModel.around` takes six or more.
    """
    rng, count = np.random.default_rng(0), 3
    rows, nudged = np.tile(path.states[0], (count, 1)), []
    real = np.zeros(model.layout.size, bool)
    sizes = np.maximum(np.abs(path.states).max(axis=0), model.layout.typical)
    for level, n in enumerate(path.steps):
        nudges = _NUDGE * space.half_range * rng.uniform(-1, 1, (count, len(space.low)))
        after = model.next_states(rows, space.nearest(path.controls[level] + nudges), n)
        real |= model.layout.numeric & (after % 1 != 0).any(axis=0)
        planned = path.states[level + 1]
        moves = np.where(real & (after[:, -1:] < 1) & (planned[-1] < 1), after - planned, 0.0)
        nudged.append(moves)
        reach = np.abs(moves / np.where(sizes > 0, sizes, np.inf)).max(axis=1, keepdims=True)
        rows = planned + moves / np.maximum(reach / _NUDGE, 1.0)
    moves = np.vstack(nudged)
    columns = np.flatnonzero(moves.any(axis=0))
    units = np.maximum(sizes, np.abs(moves).max(axis=0))[columns]
    if len(columns) <= SMALL_STATE:
        basis = np.eye(len(columns))
    else:
        units = np.maximum(units, 0.1 * units.max())
        basis = pod(unit_rows(moves[:, columns] / units), 1e-3, _MOST_DIRECTIONS)[0]
    directions, coordinates = np.zeros((2, max(len(basis), 1), len(sizes)))
    directions[: len(basis), columns] = basis * units
    coordinates[: len(basis), columns] = basis / units
    return Frame(directions, coordinates.T.copy(), space.half_range)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Framed(ScaledModel):
    """Keeps to one frame, since another would cost steps and void the derivatives."""

    frame: Frame

    def around(self, path: Path) -> Frame:
        return self.frame

    def sizes(self, states: Array) -> Array:
        return np.ones(1)


class _Local(Wrapped):
    """The model around the path that the polish has last asked about."""

    precision = 1e-9  # sets the length of differences at kinks, which float32 actions must survive

    def __init__(
        self, model: Any, space: ControlSpace, frame: Frame, path: Path, deadline: Deadline
    ) -> None:
        super().__init__(model)
        self._first, self._path, self._held = path, path, ~space.movable
        self._derivatives = Derivatives(model, space, frame, deadline)

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
        first, level = self._first, n - self._first.start
        controls = np.where(self._held, first.controls[level], controls)
        if (controls == first.controls[level]).all() and (states == first.states[level]).all():
            after, cost = first.states[level + 1], first.costs[level]
            return np.tile(after, (len(states), 1)), np.full(len(states), cost)
        return self._model.advance(states, controls, n)

    def step_cost(self, states: Array, controls: Array, n: int) -> Array:
        """Undefined where the step ends otherwise than the path's, so that this is no kink."""
        after, costs = self.advance(states, controls, n)
        ended = self._path.states[n + 1 - self._path.start, -1]
        return np.where(after[:, -1] == ended, costs, np.nan)

    def expansion(self, site: Site) -> Expansion:
        """The step's own curvature is left out, as in the Gauss–Newton method."""
        path, rank = site.path, len(site.frame.directions)
        controls = np.where(self._held, self._first.controls, path.controls)
        self._path = replace(path, controls=controls)
        slopes, hessians = self._derivatives.along(self._path)
        hessians += self._keeping_the_end(site.frame)
        return (
            Slopes(slopes[:, :rank].copy(), slopes[:, rank].copy(), np.zeros(rank)),
            Curvatures(hessians, np.zeros_like(hessians[:1]), np.zeros((rank, rank))),
        )

    def _keeping_the_end(self, frame: Frame) -> Array:
        """Curvature that holds the step that ends the episode, if that pays and can be missed.

        Slopes cannot see an ending, so without this every step would save effort by missing it.
        """
        path, size = self._path, len(frame.joined)
        hessians, ended = np.zeros((len(path.controls), size, size)), path.states[1:, -1] == 1
        if ended.any() and (last := int(ended.argmax())):
            # An ending by the clock comes even if the state is put back where it began.
            back = (path.states[0] - path.states[last]) @ frame.coordinates @ frame.directions
            there, n = path.states[None, last] + back, path.start + last
            if self._model.next_states(there, path.controls[None, last], n)[0, -1] < 1:
                worth = ended.sum() * path.costs[:last].mean() - path.costs[last]
                hessians[last] = max(worth, 0.0) / _MISS**2 * np.eye(size)
        return hessians
