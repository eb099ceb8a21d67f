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
_SOFTNESS = 0.25  # of the radius; two landmarks that are equally near then seem 4% nearer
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

    def state_excess(self, states: Array) -> tuple[Array, Array]:
        """How far each state is beyond the data, in radii, and the gradient of that.

        The distance is a soft minimum over the landmarks, since the polish is slow on creases.
        """
        excess, slopes = np.zeros(len(states)), np.zeros_like(states)
        offsets = states - self.landmarks[self._nearness.nearest(states)]
        far = np.flatnonzero(np.einsum("ij,ij->i", offsets, offsets) > self.radius**2)
        if len(far):
            softness = (_SOFTNESS * self.radius) ** 2
            logs = self._nearness.inner(states[far]) / softness
            highest = logs.max(axis=1, keepdims=True)
            shares = np.exp(np.maximum(logs - highest, -200.0))
            total = shares.sum(axis=1, keepdims=True)
            squares = -2 * softness * (highest + np.log(total))
            lengths = np.sqrt(np.maximum(squares, self.radius**2))
            excess[far] = lengths[:, 0] / self.radius - 1
            slopes[far] = (states[far] - shares @ self.landmarks / total) / (lengths * self.radius)
        return excess, slopes

    def control_excess(self, controls: Array) -> Array:
        """(k, m): the part of each control that is beyond the data, in radii."""
        within = np.minimum(np.maximum(controls, self.low), self.high)  # quicker than `clip`
        return (controls - within) / self.control_radius

    @cached_property
    def control_radius(self) -> Array:
        """For each input."""
        return _CONTROL_MARGIN * np.where(self.high > self.low, self.high - self.low, 1.0)

    @cached_property
    def _nearness(self) -> Kernel:
        return Kernel(self.landmarks, GAUSSIAN)
