"""Where the logged states and controls lie, and how far beyond that a point is."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from tsa_gym.arrays import Array
from tsa_gym.fitting.surface import GAUSSIAN, Kernel

_LANDMARKS = 128
_COVERED = 0.99  # the share of held-out states that lie within the radius
_TOLERATED = 0.01  # the relative error of a step at the radius
_WIDEST = 0.5  # of the states' spread: the most that accuracy alone can earn
_CONTROL_MARGIN = 0.1  # of the logged range: the distance that counts as one radius


@dataclass(frozen=True, eq=False)
class Support:
    """States within `radius` of a landmark, and controls from `low` to `high`."""

    landmarks: Array
    radius: float
    low: Array
    high: Array

    @classmethod
    def of(cls, states: Array, controls: Array, groups: Array, linear: bool, miss: float) -> Self:
        """The radius is how far an episode strays from the others, which is what was validated.

        It is wider for a fit whose relative `miss` is small. A linear fit is the same everywhere,
        so it is trusted for as far again as the states spread.
        """
        chosen, squares = [0], np.sum((states - states[0]) ** 2, axis=1)
        while len(chosen) < _LANDMARKS and squares.any():  # each is the farthest from the rest
            chosen.append(int(squares.argmax()))
            squares = np.minimum(squares, np.sum((states - states[chosen[-1]]) ** 2, axis=1))
        apart = -2 * Kernel(states[chosen], GAUSSIAN).inner(states)
        apart[groups[:, None] == groups[chosen]] = np.inf
        strayed = np.quantile(apart.min(axis=1).clip(0.0, 1.0), _COVERED)
        radius = float(np.sqrt(max(strayed, squares.max())))
        # A smooth fit's error grows about as the fourth power of the distance from its data.
        wider = min(radius * (_TOLERATED / max(miss, 1e-12)) ** 0.25, _WIDEST)
        radius = 1.0 if linear else max(radius, wider)
        return cls(states[chosen], radius, controls.min(axis=0), controls.max(axis=0))

    def state_excess(self, states: Array) -> Array:
        """(k, r): the part of each state's offset from the data that is beyond it, in radii."""
        nearest = self._nearness.inner(states).argmax(axis=1)
        offsets = (states - self.landmarks[nearest]) / self.radius
        lengths = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))[:, None]
        return offsets * (1 - 1 / np.maximum(lengths, 1.0))

    def control_excess(self, controls: Array) -> Array:
        """(k, m): the same for controls."""
        within = np.minimum(np.maximum(controls, self.low), self.high)  # quicker than `clip`
        return (controls - within) / self.control_radius

    @cached_property
    def control_radius(self) -> Array:
        """For each input."""
        return _CONTROL_MARGIN * np.where(self.high > self.low, self.high - self.low, 1.0)

    @cached_property
    def _nearness(self) -> Kernel:
        return Kernel(self.landmarks, GAUSSIAN)
