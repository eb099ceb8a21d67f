"""The narrow tree around a plan, which shows how far from it the plan's quadratic holds."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from planners.core.frame import ScaledModel
from planners.feedback.minimise import quadratic_minimisers
from planners.polish.quadratic import Quadratic, steering
from planners.tree.bounded import by_distance, grow
from tsa_gym.arrays import Array

WIDTH = 24
# How far nodes may be from the path, of the state's size. Values that jump from one node to the
# next need closer nodes.
EXTENTS = {"rbf": 0.2, "nearest": 0.05}
_KICK = 0.25  # of the extent: what one step's change of control moves the state by
_TRUSTED = 0.3  # the largest error, as a share of the quadratic's second-order part


@dataclass(frozen=True, eq=False)
class NarrowTree:
    """Nodes as deviations δ from the path, and their values less the path's, at levels 0 … H.

    Node 0 of each level is the path's own; short levels are filled up with it.
    """

    nodes: Array  # (H + 1, w, r)
    values: Array  # (H + 1, w)
    quadratic_alone: ClassVar[bool] = True  # whether `smooth` is just that

    @property
    def n_nodes(self) -> int:
        """The number of nodes, not counting the filling."""
        return len(self.nodes) + int(self.nodes.any(axis=2).sum())

    def smooth(self, quadratic: Quadratic, level: int, states: Array) -> Array:
        """The values of states. So near a smooth minimum, the quadratic leaves nothing to fit."""
        return quadratic.excess(level, states)

    def nearest(self, quadratic: Quadratic, level: int, states: Array) -> Array:
        """The values of states: each that of its nearest node."""
        nodes, points = self.nodes[level], quadratic.deviations(level, states)
        return self.values[level, ((nodes**2).sum(axis=1) - 2 * points @ nodes.T).argmin(axis=1)]


def grow_narrow(
    scaled: ScaledModel, quadratic: Quadratic, width: int, extent: float
) -> tuple[NarrowTree, float]:
    """Kick the path's feedback at every step, and sweep the values of what that reaches back.

    Also returns how far from the path the tree can be trusted: up to its furthest node, or to where
    the quadratic begins to fail.
    """
    space, path, frame = scaled.space, quadratic.path, quadratic.frame
    depth, rank, width = len(path.controls), len(frame.directions), min(width, WIDTH)
    kicks = frame.span * np.fmin(_KICK * extent / _input_effects(scaled, quadratic), 2.5 * extent)
    branch = space.around(steering(path, quadratic, space), path.start, kicks)

    def closeness(level: int, states: Array) -> Array:
        distances = np.linalg.norm(quadratic.deviations(level, states), axis=1)
        return np.where(distances <= extent, distances, np.inf)

    select = by_distance(frame.coordinates, 0.0)
    reached = grow(
        scaled.model, space, path.states[0], path.steps, branch, select,
        max(width - 1, 1), guide=closeness, keep_trails=True,
    ).states  # fmt: skip
    tree = NarrowTree(np.zeros((depth + 1, width, rank)), np.zeros((depth + 1, width)))
    failures: list[float] = []
    for level in range(len(reached), 0, -1):
        states = np.vstack([path.states[level], reached[level - 1]])[:width]
        failures.extend(_fill_level(tree, scaled, quadratic, level, states))
    reach = float(np.linalg.norm(tree.nodes, axis=2).max())
    # A few failures are allowed, since the second-order part can vanish by chance.
    return tree, min([reach, *sorted(failures)[tree.n_nodes // 50 :][:1]])


def _input_effects(scaled: ScaledModel, quadratic: Quadratic) -> Array:
    """How far one span of each input moves the state in one step."""
    path, frame = quadratic.path, quadratic.frame
    effects = scaled.input_effects(path)
    return (
        np.linalg.norm(effects @ frame.coordinates, axis=1) * frame.span / scaled.space.half_range
    )


def _fill_level(
    tree: NarrowTree, scaled: ScaledModel, quadratic: Quadratic, level: int, states: Array
) -> Array:
    """Value a level's nodes from the next level. Returns how far off the distrusted ones are."""
    model, path = scaled.model, quadratic.path
    deviations = quadratic.deviations(level, states)
    if level == len(path.controls):
        values = model.final_cost(states)
    else:
        controls = quadratic_minimisers(quadratic, scaled.space, level, deviations)
        after, costs = model.advance(states, controls, path.start + level)
        values = costs + path.discount * quadratic.excess(level + 1, after)
    values = values - values[0]
    finite = np.flatnonzero(np.isfinite(values))
    tree.nodes[level, : len(finite)] = deviations[finite]
    tree.values[level, : len(finite)] = values[finite]
    residuals = values - quadratic.excess(level, states)
    bends = np.einsum("ij,ij->i", deviations @ quadratic.terms.hessian[level], deviations) / 2
    negligible = 1e-7 * path.cost_scale
    trusted = np.abs(residuals) <= _TRUSTED * np.abs(bends) + negligible
    return np.linalg.norm(deviations[~trusted], axis=1)
