"""Where a discretised field's unknowns lie."""

import math
from dataclasses import dataclass

import numpy as np

from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.limits import MAX_UNKNOWNS

_WAVENUMBERS = np.arange(1, 6)[:, None]


@dataclass(frozen=True, eq=False)
class Grid:
    """The layout of a state: each of the `fields` in turn, in C order over `axes`.

    `weight` is a cell's volume, so that the L² norm is sqrt(weight·Σy²). The rows of `modes` are
    the smooth patterns that noise is drawn from.
    """

    axes: tuple[Array, ...]
    weight: float
    modes: Array
    fields: tuple[str, ...] = ("y",)

    def __post_init__(self) -> None:
        axes = tuple(checks.vector("Each of a grid's axes", axis) for axis in self.axes)
        modes = np.atleast_2d(checks.finite_array("modes", self.modes))
        vars(self).update(axes=axes, weight=checks.positive("weight", self.weight), modes=modes)
        if modes.shape[1:] != (self.size,):
            raise ValueError(
                f"modes has shape {modes.shape}; it must be (k, {self.size}), a state in each row."
            )

    @property
    def size(self) -> int:
        """The number of unknowns, in all fields."""
        return len(self.fields) * math.prod(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one field."""
        return tuple(len(axis) for axis in self.axes)

    @property
    def x(self) -> Array:
        """The coordinates along the first axis."""
        return self.axes[0]

    @classmethod
    def interval(cls, points: int, length: float = 1.0, *, right_end: bool = False) -> "Grid":
        """Evenly spaced `points` inside (0, `length`), and at its end too if `right_end`.

        The modes are sin(kπx/length)/k.
        """
        points = checks.count("grid_points", points, most=MAX_UNKNOWNS)
        dx = length / (points if right_end else points + 1)
        x = dx * np.arange(1, points + 1)
        return cls((x,), dx, np.sin(_WAVENUMBERS * np.pi * x / length) / _WAVENUMBERS)

    @classmethod
    def periodic(cls, points: int, length: float = 1.0) -> "Grid":
        """Evenly spaced `points` in [0, `length`); modes sin(2kπx/length)/k, then the cosines."""
        points = checks.count("grid_points", points, most=MAX_UNKNOWNS)
        x = length / points * np.arange(points)
        phases = _WAVENUMBERS * 2 * np.pi * x / length
        modes = np.vstack([np.sin(phases) / _WAVENUMBERS, np.cos(phases) / _WAVENUMBERS])
        return cls((x,), length / points, modes)

    @classmethod
    def square(cls, points: int, length: float = 1.0) -> "Grid":
        """`interval(points, length)` along both axes; the modes are products of its first three."""
        points = checks.count("grid_points", points, most=math.isqrt(MAX_UNKNOWNS))
        side = cls.interval(points, length)
        return cls((side.x, side.x), side.weight**2, np.kron(side.modes[:3], side.modes[:3]))
