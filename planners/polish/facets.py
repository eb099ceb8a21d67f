"""A constraint with kinks, such as |a| + |b| ≤ 1, restated as the smooth pieces that meet there."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from planners.core.budget import Deadline
from planners.core.frame import ScaledModel
from planners.core.model import altered
from planners.core.path import Path
from planners.polish.polish import Polished, better, polish
from tsa_gym.arrays import Array

_PAIRS = 6  # of opposite sides that a constraint is seen from
# Of those sides, in the frame, for each polish in turn: a kink may be a whole Newton step away.
_REACHES = (0.03, 1.0, 0.03)


def along_facets(scaled: ScaledModel, found: Polished, deadline: Deadline) -> Polished:
    """Polish again, in case it was a kink in a constraint that stopped the polish."""
    for reach in _REACHES:
        if not found.trouble or deadline.remaining < 0:
            break
        if pieces := with_facets(scaled, found.path, reach):
            latest = polish(pieces, [found.path], deadline)
            found = better(found, latest and latest._replace(stage=found.stage)) or found
    return found


def with_facets(scaled: ScaledModel, path: Path, reach: float = _REACHES[0]) -> ScaledModel | None:
    """The model with more rows for each inequality g: 2·g(x + z) − g(x + 2z), for several z.

    Such a row is the piece of g that holds at x + z, continued back to x. It has no kink where g
    has one, and if g is convex it forbids nothing that g allows. Inequalities that are affine
    around the path get none, and if all are, the result is None.
    """
    model, joined, rng = scaled.model, scaled.around(path).joined, np.random.default_rng(0)
    draws = rng.uniform(-reach, reach, (_PAIRS, len(joined)))
    sides = np.vstack([draws, -draws]) @ joined
    points = np.hstack([path.states, np.vstack([path.controls, path.controls[-1]])])
    # Chords from beside each point of the path to beside its own, and to beside another.
    starts, ends = np.vstack([points, points]), np.vstack([points, rng.permutation(points)])
    first, second = np.array([starts, ends]) + rng.choice(sides, (2, len(starts)))
    last = path.steps[-1] * model.dt
    changes = {}
    inequalities = {
        "constraint": model.constraint,
        "control_constraint": model.control_constraint,
        "terminal_constraint": model.terminal_constraint,
    }
    for kind, function in inequalities.items():
        if function:
            rows = _Facets(scaled, function, kind == "control_constraint", sides)
            time = () if kind == "terminal_constraint" else (last,)
            a, b, between = (rows.at(x, *time) for x in (first, second, (first + second) / 2))
            bent = (np.abs(a + b - 2 * between) > 1e-9 * (np.abs(a) + np.abs(b)).max(0)).any(0)
            if bent.any():
                changes[kind] = replace(rows, bent=bent)
    return replace(scaled, model=altered(model, **changes)) if changes else None


@dataclass(frozen=True, eq=False)
class _Facets:
    """Stands in for a constraint's function: its own columns, then the `bent` ones' pieces."""

    scaled: ScaledModel
    function: Callable[..., Array]
    controlled: bool  # whether it takes controls
    sides: Array  # (s, d + m)
    bent: Array | None = None

    def at(self, points: Array, *time: float) -> Array:
        """The function's (k, c) values at rows of (state, control)."""
        states, controls = np.split(points, [len(self.scaled.typical)], axis=1)
        rest = (self.scaled.space.nearest(controls), *time) if self.controlled else time
        return np.reshape(self.function(states.copy(), *rest), (len(points), -1))

    def __call__(self, states: Array, *rest: Any) -> Array:
        points = np.hstack([states, rest[0]]) if self.controlled else states
        moves = np.vstack([0 * self.sides[0], self.sides, 2 * self.sides])[:, : points.shape[1]]
        around = (points[:, None] + moves).reshape(-1, points.shape[1])
        values = self.at(around, *rest[self.controlled :]).reshape(len(points), len(moves), -1)
        own, near, far = np.split(values[..., self.bent], [1, 1 + len(self.sides)], axis=1)
        pieces = np.where(np.isfinite(near + far), 2 * near - far, own)
        return np.hstack([values[:, 0], pieces.reshape(len(points), -1)])
