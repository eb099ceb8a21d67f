"""Decide what feedback a searched path can carry, and how far from it that holds."""

import numpy as np

from planners.core.budget import Deadline
from planners.core.frame import Frame, ScaledModel
from planners.core.model import Model
from planners.core.path import Path
from planners.core.pod import unit_rows
from planners.feedback.narrow import EXTENTS, WIDTH, grow_narrow
from planners.horizon.endings import ending, expiry
from planners.planning.plan import ON_PATH, Plan
from planners.polish.constraints import MARGIN
from planners.polish.polish import Polished
from tsa_gym.arrays import Array

_LEAST_RADIUS = 1e-4  # like all distances here, of the state's size
_POD_SLACK = 0.02
_SWITCH_SHARE = 0.05
_NUDGE = 1e-4  # a deviation that is small, yet far above float32's rounding
_SAMPLED_STEPS = 8


def assemble(
    scaled: ScaledModel,
    basis: Array | None,
    found: Polished,
    width: int | None,
    deadline: Deadline,
    feedback: str | None,
) -> Plan:
    """The plan for a search's result.

    Interpolation is trusted only around a smooth minimum with no constraint or `until`. It could
    carry a state across a boundary, and the value under finite controls is too rough for it. Such
    plans answer for their own path and little else, and every other state gets a plan of its own.
    """
    model, space, path = scaled.model, scaled.space, found.path
    quadratic = found.quadratic
    frame = scaled.around(path) if quadratic is None else quadratic.frame
    coarseness, linear = frame.coarseness(path.states), model.matrices is not None
    bounded = model.is_constrained or model.until is not None
    tree, radius = None, coarseness * (MARGIN / 2 if bounded else ON_PATH)
    if not bounded and space.members is not None:
        # A deviation changes no decision if it stays far below what a switch of the controls does.
        switch = _switch_effect(scaled, path, frame.coordinates)
        radius = max(_SWITCH_SHARE * switch / _growth(model, path, frame), radius)
    elif not bounded and found.smooth and quadratic and feedback and deadline.remaining > 0:
        # A linear model's quadratic fails only where bounds begin or cease to bind, which shows.
        extent = 1.0 if linear and feedback == "rbf" else EXTENTS[feedback]
        tree, reach = grow_narrow(scaled, quadratic, width or WIDTH, extent)
        radius = max(reach, _LEAST_RADIUS, radius)
    elif not bounded and not found.smooth:
        radius = max(radius, _rounding_drift(scaled, path, frame.coordinates))
    slack = max(radius / 4, min(radius, coarseness * ON_PATH))
    if linear:
        slack = slack if bounded else np.inf
    elif basis is not None:
        radius, slack = max(radius, _POD_SLACK / 2), _POD_SLACK
    expires = min(expiry(path.steps, model.n_steps), ending(model, path))
    terms = None if quadratic is None else quadratic.terms
    return Plan(model, space, basis, path, frame, terms, tree, radius, slack, expires)


def _rounding_drift(scaled: ScaledModel, path: Path, coordinates: Array) -> float:
    """How far rounding to float32 may carry a state from the path, if the model is rough.

    It is what rounding does to a typical step, so not to one at a jump, taken for every step.
    """
    every = len(path.controls) // _SAMPLED_STEPS + 1
    drifts = []
    for level in range(0, len(path.controls), every):
        state, control = (
            a[level, None].astype(np.float32).astype(float) for a in (path.states, path.controls)
        )
        after = scaled.model.next_states(state, scaled.space.nearest(control), path.start + level)
        drifts.append(np.linalg.norm((after - path.states[level + 1]) @ coordinates))
    drift = len(path.controls) * float(np.median(drifts))
    return drift if drift < np.inf else 0.0


def _switch_effect(scaled: ScaledModel, path: Path, coordinates: Array) -> float:
    """The least that changing the first control to a neighbouring one moves the state."""
    space = scaled.space
    moves = np.diag(space.spacing)
    others = space.nearest(path.controls[0] + np.vstack([moves, -moves]))
    after = scaled.model.next_states(np.tile(path.states[0], (len(others), 1)), others, path.start)
    effects = np.linalg.norm((after - path.states[1]) @ coordinates, axis=1)
    effects = effects[(effects > ON_PATH) & (effects < np.inf)]
    return float(effects.min()) if effects.size else 0.0


def _growth(model: Model, path: Path, frame: Frame) -> float:
    """The most that any stretch of the path magnifies a small deviation, under its own controls.

    The best path may run along the very edge of what the controls can hold.
    """
    change, since, most = np.random.default_rng(0).normal(size=len(frame.directions)), 1.0, 1.0
    for level, n in enumerate(path.steps):
        change = _NUDGE * unit_rows(change)
        beside = path.states[level, None] + change @ frame.directions
        after = model.next_states(beside, path.controls[level, None], n)[0]
        change = (after - path.states[level + 1]) @ frame.coordinates
        if not (factor := float(np.linalg.norm(change)) / _NUDGE) < np.inf:
            return np.inf
        since = max(since * factor, 1.0)
        most = max(most, since)
    return most
