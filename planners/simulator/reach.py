"""A finite range for each unbounded action, from what the simulator does with it."""

import numpy as np

from planners.core.controls import ControlSpace
from planners.simulator.actions import as_actions, within
from planners.simulator.state.codec import is_storable, numbers_in
from planners.simulator.state.rehearsal import kept
from planners.simulator.state.twin import Original, Outcome, StepError, Still, Twin
from tsa_gym.arrays import Array

_HELD = 25  # steps for which an action is tried
_RATIO, _MOST_ROUNDS = 2.0, 40  # sizes from 1e-12 to 1e12 can be found
_GENEROUS = 2  # a best action peaks above a constant one; a wider box makes the trees too coarse


def with_working_box(
    space: ControlSpace, original: Original, still: Still, steps: range
) -> ControlSpace:
    """The space, with a multiple of a telling action in place of each infinite bound.

    A telling action is one that, held, changes the rewards or the observations of resting by as
    much as their own size, or changes when the episode ends. So it follows the action's units.
    """
    free = np.isinf(space.low) | np.isinf(space.high)
    if not free.any():
        return space
    rest, actions = space.rest, original.env.action_space

    def held(control: Array) -> list[Outcome]:
        twin, outcomes = Twin(original, still), []
        for n in steps[:_HELD]:
            outcomes.append(kept(twin.step(as_actions(actions, control[None])[0], n)))
            if outcomes[-1].ended:
                break
        twin.note_draws()
        return outcomes

    held(rest)  # which finds the random streams, so that every run after it has the same noise
    resting, reach = held(rest), np.zeros_like(rest)

    def tells(axis: int, size: float) -> bool:
        move = size * (np.arange(len(rest)) == axis)
        tried = [
            c for c in (rest + move, rest - move) if ((space.low <= c) & (c <= space.high)).all()
        ]
        try:
            return any(_differ(resting, held(control)) for control in tried)
        except StepError:  # its solver may refuse a huge action
            return True

    for axis in np.flatnonzero(free).tolist():
        too_large = tells(axis, 1.0)
        sizes = _RATIO ** (np.arange(1, _MOST_ROUNDS) * (-1 if too_large else 1))
        turn = next((size for size in sizes if tells(axis, size) != too_large), 1.0)
        reach[axis] = _GENEROUS * turn * (_RATIO if too_large else 1.0)
    ends = np.where(
        np.isinf([space.low, space.high]), rest + np.outer([-1, 1], reach), [space.low, space.high]
    )
    return within(space, *ends)


def _differ(resting: list[Outcome], moved: list[Outcome]) -> bool:
    """Whether they differ by the size of the first, in rewards or in observations."""
    if len(moved) != len(resting) or moved[-1].ended != resting[-1].ended:
        return True
    for before, after in zip(_records(resting), _records(moved), strict=True):
        if before.shape != after.shape:
            return True
        size = np.abs(before).sum()
        if size > 0 and not np.abs(after - before).sum() < size:
            return True
    return False


def _records(outcomes: list[Outcome]) -> tuple[Array, Array]:
    seen = [outcome.obs for outcome in outcomes]
    return (
        np.array([outcome.reward for outcome in outcomes]),
        numbers_in(seen) if is_storable(seen) else np.zeros(0),
    )
