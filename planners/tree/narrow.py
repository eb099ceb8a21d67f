"""The narrow tree around a plan, whose values give the feedback."""

from dataclasses import dataclass

import numpy as np

from planners.tree.beam import grow_beam
from planners.tree.frame import Framing
from planners.tree.interpolate import Interpolant, fit
from planners.tree.minimise import quadratic_minimisers
from planners.tree.quadratic import Quadratic
from tsa_gym.arrays import Array

WIDTH = 24
import os

_KICK = float(os.environ.get("KICK", 0.5))  # of each input's span


@dataclass(frozen=True, eq=False)
class NarrowTree:
    """Nodes as deviations δ from the path, and their values less the path's, at levels 0 … H.

    Node 0 of each level is the path's own; short levels are filled up with it. `corrections`
    interpolates what the values differ from the path's quadratic by: the effect of nonlinearity,
    and of bounds that start or cease to bind.
    """

    nodes: Array  # (H + 1, w, r)
    values: Array  # (H + 1, w)
    corrections: Interpolant  # each part stacked over the levels

    @property
    def reach(self) -> float:
        """The furthest that a node is from the path."""
        return float(np.linalg.norm(self.nodes, axis=2).max())

    @property
    def n_nodes(self) -> int:
        """The number of nodes, not counting the filling."""
        return len(self.nodes) + int(self.nodes.any(axis=2).sum())

    def correction(self, level: int) -> Interpolant:
        """One level's interpolant."""
        return Interpolant(*(part[level] for part in self.corrections))

    def rbf(self, quadratic: Quadratic, level: int, states: Array) -> Array:
        """The values of states: the quadratic plus the interpolated correction."""
        correction = self.correction(level)(quadratic.deviations(level, states))
        return quadratic.excess(level, states) + correction

    def nearest(self, quadratic: Quadratic, level: int, states: Array) -> Array:
        """The values of states: each that of its nearest node."""
        nodes, points = self.nodes[level], quadratic.deviations(level, states)
        return self.values[level, ((nodes**2).sum(axis=1) - 2 * points @ nodes.T).argmin(axis=1)]


def grow_narrow(framing: Framing, quadratic: Quadratic, width: int) -> NarrowTree:
    """Kick the path's feedback at every step, and sweep the values of what that reaches back."""
    model, space = framing.model, framing.space
    path, span = quadratic.path, quadratic.frame.span
    depth, rank, width = len(path.controls), len(quadratic.frame.directions), min(width, WIDTH)
    branch = space.around(lambda level, y: space.nearest(quadratic.steer(level, y)), _KICK * span)
    beam = grow_beam(
        model, path.states[0], path.steps, branch, space.rest, max(width - 1, 1),
        guide=quadratic.excess, elite=0.0, mixed_units=framing.mixed_units, keep_states=True,
    )  # fmt: skip
    tree = NarrowTree(
        np.zeros((depth + 1, width, rank)),
        np.zeros((depth + 1, width)),
        Interpolant.zero(width, rank, depth + 1),
    )
    to_go = path.costs_to_go()
    for level in range(len(beam.states), 0, -1):
        states = np.vstack([path.states[level], beam.states[level - 1]])[:width]
        deviations = quadratic.deviations(level, states)
        if level == depth:
            values = model.final_cost(states)
        else:
            controls = quadratic_minimisers(quadratic, space, level, deviations)
            after, costs = model.advance(states, controls, path.start + level)
            values = costs + path.discount * (
                to_go[level + 1] + tree.rbf(quadratic, level + 1, after)
            )
        values = values - values[0]
        residuals = values - quadratic.excess(level, states)
        kept = np.flatnonzero(np.isfinite(residuals))
        tree.nodes[level, : len(kept)], tree.values[level, : len(kept)] = (
            deviations[kept],
            values[kept],
        )
        # Residuals that would move no control, as on a linear problem off its bounds, need no fit.
        if np.abs(residuals[kept]).max(initial=0.0) > 1e-7 * path.cost_scale / depth:
            for stacked, part in zip(
                tree.corrections, fit(deviations[kept], residuals[kept]), strict=True
            ):
                stacked[level, : len(part)] = part
    return tree
