"""Improve a path by iterated linear-quadratic steps, with as few simulator steps as will do."""

from dataclasses import dataclass

import numpy as np

from planners.core.budget import Deadline
from planners.core.controls import ControlSpace
from planners.core.frame import SMALL_STATE, Frame
from planners.core.path import Path, follow
from planners.core.pod import quick_pod, unit_rows
from planners.polish.quadratic import LocalProblem, Quadratic
from planners.simulator.derivatives import Derivatives
from planners.simulator.model import SimulatorModel
from tsa_gym.arrays import Array

_NUDGE = 0.01
_MISS = 0.1  # in the frame: how far from its last step a path is taken to miss its ending
_MOST_DIRECTIONS = 24
_ITERATIONS = 40
_LENGTHS = (1.0, 0.5, 0.2, 0.05)


@dataclass(frozen=True, eq=False)
class Refined:
    """A path, with the feedback around it if there is any."""

    path: Path
    quadratic: Quadratic | None = None
    converged: bool = False


def refine(
    model: SimulatorModel, space: ControlSpace, path: Path, tolerance: float, deadline: Deadline
) -> Refined:
    """Descend until a step promises less than `tolerance` of the cost.

    Only the cost's curvature is used, and it is measured again only after a step that had to be
    shortened, since it takes the square of the simulator steps that slopes take.
    """
    if deadline.remaining < 0:
        return Refined(path)
    frame, quadratic, fresh = _frame(model, space, path), None, True
    derivatives = Derivatives(model, space, frame, path, deadline)
    damping, failures = 1e-6, 0
    for _ in range(_ITERATIONS):
        slopes, hessians = derivatives.along(path, fresh)
        if deadline.remaining < 0:
            break
        unit, rank = path.cost_scale / len(path.controls), len(frame.directions)
        hessians = hessians + _keeping_the_end(model, frame, path)
        local = LocalProblem(path, frame, slopes, hessians, np.zeros((rank, rank)), damping * unit)
        swept = local.sweep(*local.room(space))
        found, length = path, 0.0
        if swept is not None:
            quadratic, terms = swept, swept.terms
            if -np.sum(terms.control_gradient * terms.shift) / 2 <= tolerance * path.cost_scale:
                return Refined(path, quadratic, not failures)
            found, length = _line_search(model, space, swept)
        if found is path:
            damping, failures = max(30 * damping, 0.1), failures + 1
            if failures == 3:
                break
        else:
            gain = path.cost - found.cost
            path, damping, failures = found, damping / 10 if length == 1 else damping, 0
            if gain <= tolerance * path.cost_scale:
                return Refined(path, quadratic, True)
        fresh = length < 1
    return Refined(path, quadratic, False)


def _keeping_the_end(model: SimulatorModel, frame: Frame, path: Path) -> Array:
    """Curvature that holds the step that ends the episode, if that ending pays and can be missed.

    Slopes cannot see an ending, so without this every step would save effort by missing it.
    """
    size, ended = len(frame.joined), path.states[1:, -1] == 1
    hessians = np.zeros((len(path.controls), size, size))
    if ended.any() and (last := int(ended.argmax())):
        # An ending by the clock comes even if the state is put back where it began.
        back = (path.states[0] - path.states[last]) @ frame.coordinates @ frame.directions
        there, n = path.states[None, last] + back, path.start + last
        if not model.next_states(there, path.controls[None, last], n)[0, -1]:
            worth = ended.sum() * path.costs[:last].mean() - path.costs[last]
            hessians[last] = max(worth, 0.0) / _MISS**2 * np.eye(size)
    return hessians


def _line_search(
    model: SimulatorModel, space: ControlSpace, swept: Quadratic
) -> tuple[Path, float]:
    """The first path that is better, and the share of the full step that gave it."""
    path, shifts = swept.path, swept.frame.span * swept.terms.shift
    for length in _LENGTHS:

        def policy(level: int, rows: Array, length: float = length) -> Array:
            return space.nearest(np.nan_to_num(swept.steer(level, rows)) + length * shifts[level])

        found = follow(model, path.states[0], path.steps, policy)[0]
        if found.cost < path.cost:
            return found, length
    return path, 0.0


def _frame(model: SimulatorModel, space: ControlSpace, path: Path) -> Frame:
    """The directions in which nudging the controls moves the relevant real numbers."""
    rng, count = np.random.default_rng(0), 3
    rows, nudged = np.tile(path.states[0], (count, 1)), []
    real = np.zeros(model.layout.size, bool)
    sizes = np.maximum(np.abs(path.states).max(axis=0), model.layout.typical)
    for level, n in enumerate(path.steps):
        nudges = _NUDGE * space.half_range * rng.uniform(-1, 1, (count, len(space.low)))
        after = model.next_states(rows, space.nearest(path.controls[level] + nudges), n)
        real |= model.layout.numeric & (after % 1 != 0).any(axis=0)
        planned = path.states[level + 1]
        moves = np.where(real & (after[:, -1:] == 0) & (planned[-1] == 0), after - planned, 0.0)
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
        basis = quick_pod(unit_rows(moves[:, columns] / units), 1e-3, _MOST_DIRECTIONS)
    directions, coordinates = np.zeros((2, max(len(basis), 1), len(sizes)))
    directions[: len(basis), columns], coordinates[: len(basis), columns] = (
        basis * units,
        basis / units,
    )
    return Frame(directions, coordinates.T.copy(), space.half_range)
