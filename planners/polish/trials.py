"""Try several lengths of a Newton step, for several paths in the same calls of the model.

On a small or linear model the states move as the step predicts, and later steps close the gaps
that this leaves. That is multiple shooting, and it takes one call for the whole horizon. A large
model is run under the step's feedback instead. That leaves no gaps, which a frame of a few
directions could not hold, and it costs little beside the derivatives.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.frame import SMALL_STATE, Frame
from planners.core.model import Model, advance_finite
from planners.core.path import Path
from planners.polish.constraints import ConstraintRows
from planners.polish.expansion import outputs
from planners.polish.probes import across
from tsa_gym.arrays import Array

LENGTHS = np.array([1.0, 0.5, 0.2, 0.05, 0.01])


def leaves_gaps(model: Model, frame: Frame) -> bool:
    """Whether trials in this frame move the states as predicted."""
    return frame.complete and (model.matrices is not None or len(frame.directions) <= SMALL_STATE)


class Step(NamedTuple):
    """A change to a path, in a frame."""

    path: Path
    frame: Frame
    states: Array  # (H + 1, r)
    controls: Array  # (H, m)
    gains: Array  # (H, m, r)


class Trials(NamedTuple):
    """k guesses, side by side on the second axis."""

    states: Array  # (H + 1, k, d)
    controls: Array  # (H, k, m)
    costs: Array  # (H + 1, k)
    gaps: Array  # (H, k, d): where each step leads, less the next state
    rows: Array  # (H + 1, k, c)

    def take(self, columns: int | slice) -> "Trials":
        """Some of the guesses; one alone loses the second axis."""
        return Trials(*(array[:, columns] for array in self))


def measure(
    model: Model, constraints: ConstraintRows, start: int, states: Array, controls: Array
) -> Trials:
    """The costs, gaps and constraints of guesses."""
    values = across(partial(outputs, model), model.autonomous, start, states[:-1], controls)
    costs = np.vstack([values[..., -1], model.final_cost(states[-1])])
    gaps = values[..., :-1] - states[1:]
    return Trials(states, controls, costs, gaps, constraints.values(states, controls))


def try_steps(
    model: Model, space: ControlSpace, constraints: ConstraintRows, steps: list[Step]
) -> list[Trials]:
    """The trials of each step, one for each of `LENGTHS`."""
    if model.expansion is not None:
        return [_first_to_gain(model, space, constraints, step) for step in steps]
    found: dict[int, Trials] = {}
    for gaps in (True, False):
        chosen = [i for i, step in enumerate(steps) if leaves_gaps(model, step.frame) == gaps]
        if chosen:
            way = _predicted if gaps else run
            trials = way(model, space, constraints, [steps[i] for i in chosen], LENGTHS)
            for place, i in enumerate(chosen):
                found[i] = trials.take(slice(place * len(LENGTHS), (place + 1) * len(LENGTHS)))
    return [found[i] for i in range(len(steps))]


def _first_to_gain(
    model: Model, space: ControlSpace, constraints: ConstraintRows, step: Step
) -> Trials:
    """Where every row is dear, a length is tried only if the longer ones have failed."""
    tried = []
    for length in LENGTHS[:, None]:
        tried.append(run(model, space, constraints, [step], length))
        if step.path.discounts @ tried[-1].costs[:, 0] < step.path.cost:
            break
    untried = tried[-1]._replace(costs=np.full_like(tried[-1].costs, np.inf))
    columns = zip(*tried, *[untried] * (len(LENGTHS) - len(tried)), strict=True)
    return Trials(*(np.concatenate(each, axis=1) for each in columns))


def _predicted(
    model: Model,
    space: ControlSpace,
    constraints: ConstraintRows,
    steps: list[Step],
    lengths: Array,
) -> Trials:
    states = [_along(s.path.states, s.states @ s.frame.directions, lengths) for s in steps]
    controls = [_along(s.path.controls, s.controls * s.frame.span, lengths) for s in steps]
    clipped = space.nearest(np.concatenate(controls, axis=1))
    return measure(model, constraints, steps[0].path.start, np.concatenate(states, axis=1), clipped)


def run(
    model: Model,
    space: ControlSpace,
    constraints: ConstraintRows,
    steps: list[Step],
    lengths: Array,
) -> Trials:
    """True paths, each steered towards what a length of a step predicts."""
    first, count = steps[0].path, len(lengths)
    plans = []
    for place, step in enumerate(steps):
        gains = step.gains.transpose(0, 2, 1) * step.frame.span
        shift = step.controls * step.frame.span - (step.states[:-1, None] @ gains)[:, 0]
        planned = _along(step.path.controls, shift, lengths)
        columns = slice(place * count, (place + 1) * count)
        plans.append((columns, planned, step.path.states, step.frame.coordinates, gains))
    states = np.empty((len(first.states), count * len(steps), first.states.shape[1]))
    controls = np.empty((len(first.controls), states.shape[1], first.controls.shape[1]))
    costs, states[0] = np.empty(states.shape[:2]), first.states[0]
    for i, n in enumerate(first.steps):
        for columns, planned, centres, coordinates, gains in plans:
            deviations = (states[i, columns] - centres[i]) @ coordinates
            controls[i, columns] = planned[i] + deviations @ gains[i]
        np.fmin(np.fmax(controls[i], space.low), space.high, out=controls[i])
        states[i + 1], costs[i] = advance_finite(model, states[i], controls[i], n)
    costs[-1] = model.final_cost(states[-1])
    gaps = np.broadcast_to(0.0, states[1:].shape)
    return Trials(states, controls, costs, gaps, constraints.values(states, controls))


def _along(origin: Array, move: Array, lengths: Array) -> Array:
    return origin[:, None] + lengths[:, None] * move[:, None]
