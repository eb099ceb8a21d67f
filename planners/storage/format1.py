"""What only files of format 1 hold: radial basis functions that correct a plan's quadratic.

They changed costs by less than 0.01%, and new plans have none. They are still evaluated, so that
such a file gives the very actions that it gave when it was written.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from planners.feedback.narrow import NarrowTree
from planners.polish.quadratic import Quadratic
from tsa_gym.arrays import Array

_FADE = 4.0


class Corrections(NamedTuple):
    """At each level, |x|²·(Σ weightsᵢ·|x − centresᵢ|³ + a quadratic in x), where x = axes·δ.

    x is held within `box`, and beyond the box or off the axes the function fades to zero.
    """

    axes: Array  # (H + 1, 3, r)
    box: Array  # (H + 1, 2, 3)
    centres: Array  # (H + 1, w, 3)
    weights: Array  # (H + 1, w)
    tail: Array  # (H + 1, 10): 1, then x, then xᵢxⱼ for i ≤ j

    def __call__(self, level: int, deviations: Array) -> Array:
        axes, box, centres, weights, tail = (part[level] for part in self)
        stretches, along = (axes**2).sum(axis=1), deviations @ axes.T
        x, used, pairs = np.clip(along, *box), stretches > 0, np.tril_indices(3)
        outside = stretches[0] * (deviations**2).sum(axis=1)
        outside += ((along - x)[:, used] ** 2).sum(axis=1)
        outside -= along[:, used] ** 2 @ (stretches[0] / stretches[used])
        total = tail[0] + x @ tail[1:4] + (x[:, pairs[0]] * x[:, pairs[1]]) @ tail[4:]
        total += np.linalg.norm(x[:, None] - centres, axis=2) ** 3 @ weights
        return (x**2).sum(axis=1) * total / (1 + _FADE * outside)


@dataclass(frozen=True, eq=False)
class CorrectedTree(NarrowTree):
    """A narrow tree of format 1."""

    corrections: Corrections
    quadratic_alone: ClassVar[bool] = False

    def smooth(self, quadratic: Quadratic, level: int, states: Array) -> Array:
        correction = self.corrections(level, quadratic.deviations(level, states))
        return quadratic.excess(level, states) + correction
