"""A constraint with kinks, such as |a| + |b| ≤ 1, restated as the smooth pieces that meet there."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from planners.core.frame import Frame, ScaledModel
from tsa_gym.arrays import Array

_PAIRS = 6  # of opposite sides that a constraint is seen from
_REACH = 0.03  # of those sides, in the frame


def with_facets(scaled: ScaledModel, frame: Frame) -> ScaledModel:
    """The model with more rows for each inequality g: 2·g(x + z) − g(x + 2z), for several z.

    Such a row is the piece of g that holds at x + z, continued back to x. It has no kink where g
    has one, and if g is convex it forbids nothing that g allows.
    """
    model, size = scaled.model, len(scaled.typical)
    draws = np.random.default_rng(0).uniform(-_REACH, _REACH, (_PAIRS, len(frame.joined)))
    sides = np.vstack([draws, -draws]) @ frame.joined
    moves = np.vstack([np.zeros_like(sides[0]), sides, 2 * sides])

    def faceted(function: Callable[..., Array], controlled: bool) -> Callable[..., Array]:
        def rows(states: Array, *rest: Array) -> Array:
            arguments = [(states[:, None] + moves[:, :size]).reshape(-1, size), *rest]
            if controlled:
                controls = (rest[0][:, None] + moves[:, size:]).reshape(len(arguments[0]), -1)
                arguments[1] = scaled.space.nearest(controls)
            values = np.reshape(function(*arguments), (len(states), len(moves), -1))
            own, near, far = np.split(values, [1, 1 + len(sides)], axis=1)
            pieces = 2 * near - far
            pieces = np.where(np.isfinite(pieces), pieces, own)
            return np.concatenate([own, pieces], axis=1).reshape(len(states), -1)

        return rows

    twin = object.__new__(type(model))
    vars(twin).update(vars(model))
    for kind in ("constraint", "control_constraint", "terminal_constraint"):
        if function := getattr(model, kind):
            vars(twin)[kind] = faceted(function, kind == "control_constraint")
    return replace(scaled, model=twin)
