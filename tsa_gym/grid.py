"""Where a discretised field's unknowns lie."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.limits import MAX_UNKNOWNS
from tsa_gym.mesh import point_volumes, read_mesh, smooth_modes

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

    @staticmethod
    def mesh(
        points: ArrayLike, cells: ArrayLike, free: Any = None, *, fields: tuple[str, ...] = ("y",)
    ) -> "Grid":
        """A finite-element mesh: (n, 1 to 3) `points`, and (c, 2 to 4) `cells` that index them.

        The state is the values at the points `free`, a list or a mask, and the rest are zero. With
        several `fields` it is each of them in turn. Sensors interpolate linearly in a cell.
        """
        points, cells, free = read_mesh(points, cells, free)
        volumes = point_volumes(points, cells)
        modes = np.kron(np.eye(len(fields)), smooth_modes(points, free, volumes))
        axis = points[free, 0] if points.shape[1] == 1 else np.arange(len(free))
        parts = {"points": points, "cells": cells, "free": free, "volumes": volumes[free]}
        return Mesh((axis,), volumes[free].mean(), modes, tuple(fields), **parts)


@dataclass(frozen=True, eq=False, kw_only=True)
class Mesh(Grid):
    """What `Grid.mesh` makes. Its one axis numbers the free points, or on a line is their places.

    `volumes` are the free points' shares of the domain, and `weight` is their mean.
    """

    points: Array
    cells: Array
    free: Array
    volumes: Array

    @property
    def is_planar(self) -> bool:
        """Whether its cells are triangles in a plane."""
        return self.points.shape[1] == 2 and self.cells.shape[1] == 3

    def everywhere(self, values: Array) -> Array:
        """One field's values at the free points, (…, f), as those at all the points."""
        whole = np.zeros((*values.shape[:-1], len(self.points)))
        whole[..., self.free] = values
        return whole
