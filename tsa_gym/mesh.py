"""The geometry of a mesh of simplices: reading it, its smooth modes, and places in it."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from tsa_gym import checks
from tsa_gym.arrays import Array, Matrix
from tsa_gym.limits import MAX_UNKNOWNS

_MODES = {1: 5, 2: 9, 3: 11}  # as on an interval and a square; on a cube, whole shells of waves
_SLACK = 1e-6  # of the mesh's size: a sensor on an edge may have been rounded to float32


def read_mesh(points: Any, cells: Any, free: Any) -> tuple[Array, Array, Array]:
    """`Grid.mesh`'s arguments, checked. A flat mesh loses its unused last coordinates."""
    points = checks.finite_array("points", points)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or len(points) < 2:
        raise ValueError(
            f"points has shape {points.shape}; it must be (n, 1 to 3), with a point in each row. "
            "From scikit-fem, pass mesh.p.T and mesh.t.T."
        )
    cells = _indices("cells", cells, len(points))
    if cells.ndim != 2 or not len(cells) or not 2 <= cells.shape[1] <= 4:
        raise ValueError(
            f"cells has shape {cells.shape}; it must be (c, 2 to 4), with a segment, triangle or "
            "tetrahedron in each row. From scikit-fem, pass mesh.t.T."
        )
    while points.shape[1] > 1 and not np.ptp(points[:, -1]):
        points = points[:, :-1]
    if cells.shape[1] > points.shape[1] + 1:
        raise ValueError(
            f"cells has {cells.shape[1]} corners each, but a simplex in {points.shape[1]} "
            f"dimension(s) has {points.shape[1] + 1}. Split quadrilaterals into triangles."
        )
    if free is None or (np.asarray(free).dtype == bool and np.shape(free) == (len(points),)):
        free = np.arange(len(points)) if free is None else np.flatnonzero(free)
    free = _indices("free", free, len(points))
    if free.ndim != 1 or not len(free) or np.bincount(free).max() > 1:
        raise ValueError("free must list at least one point, and each at most once.")
    checks.count("The number of free points", len(free), most=MAX_UNKNOWNS)
    return points, cells, free


def _indices(name: str, value: Any, count: int) -> Array:
    numbers = checks.finite_array(name, value)
    if np.asarray(value).dtype == bool:
        raise ValueError(f"{name} has {numbers.size} booleans; a mask needs one for each point.")
    if (wrong := (numbers < 0) | (numbers >= count) | (numbers != np.floor(numbers))).any():
        raise ValueError(
            f"{name} names the point {numbers[wrong][0]:g}, but the {count} points are numbered "
            f"from 0 to {count - 1}. Subtract 1 from numbers that start at 1."
        )
    return numbers.astype(np.intp)


def point_volumes(points: Array, cells: Array) -> Array:
    """Each point's share of the cells around it."""
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    if edges.shape[1] == edges.shape[2]:
        volumes = np.abs(np.linalg.det(edges))
    else:  # a curve or a surface
        volumes = np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))) ** 0.5
    if not volumes.all():
        raise ValueError(
            f"The cell {volumes.argmin()} is flat: its corners {cells[volumes.argmin()].tolist()} "
            "enclose nothing. Check the order of the points, or remove that cell."
        )
    corners = cells.shape[1]
    return np.bincount(cells.ravel(), volumes.repeat(corners), len(points)) / math.factorial(
        corners
    )


def smooth_modes(points: Array, free: Array, volumes: Array) -> Array:
    """The longest cosine waves of the bounding box, which fade to zero towards the held points.

    They depend on the domain and not on its cells, so they are the same on a finer mesh.
    """
    held = volumes > 0
    low, sides = points[held].min(axis=0), np.ptp(points[held], axis=0)
    held[free] = False
    inside, spans = points[free], np.flatnonzero(sides)
    count = _MODES[len(spans)]
    waves = np.array(list(itertools.product(range(count), repeat=len(spans))))
    rates = np.linalg.norm(waves * sides.max() / sides[spans], axis=1)
    longest = np.argsort(rates.round(9), kind="stable")[:count]
    modes = np.ones((count, len(free))) / (1 + rates[longest, None])
    for axis, numbers in zip(spans, waves[longest].T, strict=True):
        angles = np.pi * (inside[:, axis] - low[axis]) / sides[axis]
        modes *= np.cos(np.arange(numbers.max() + 1)[:, None] * angles)[numbers]
    if held.any():
        depths = KDTree(points[held], leafsize=32).query(inside)[0]
        modes *= np.sin(np.pi / 2 * depths / (depths.max() or 1.0))
    return modes


def interpolation(points: Array, cells: Array, places: Array) -> Matrix:
    """(p, n): each row has a place's barycentric weights in the cell that holds it."""
    slack = _SLACK * np.ptp(points, axis=0).max()
    along = points[:, 0][cells.T]
    left, right = along.min(axis=0) - slack, along.max(axis=0) + slack
    weights, columns = [], []
    for place in places:
        near = cells[(left <= place[0]) & (place[0] <= right)]
        corners = points[near]
        boxed = (corners.min(axis=1) - slack <= place) & (place <= corners.max(axis=1) + slack)
        near, corners = near[boxed.all(axis=1)], corners[boxed.all(axis=1)]
        edges = corners[:, 1:] - corners[:, :1]
        shares = ((place - corners[:, :1]) @ np.linalg.pinv(edges))[:, 0]
        shares = np.column_stack([1 - shares.sum(axis=1), shares])
        shares = np.where(shares > 1e-12, shares, 0.0)
        shares /= shares.sum(axis=1, keepdims=True)
        misses = np.linalg.norm((shares[:, None] @ corners)[:, 0] - place, axis=1)
        if not misses.min(initial=np.inf) <= slack:
            raise ValueError(
                f"A sensor at {place.tolist()} is outside the mesh. Move it, or give sensors as "
                "a matrix."
            )
        weights.append(shares[misses.argmin()])
        columns.append(near[misses.argmin()])
    owners = np.arange(len(places)).repeat(cells.shape[1])
    return sparse.csr_array(
        (np.ravel(weights), (owners, np.ravel(columns))), (len(places), len(points))
    )


def evenly_spread(points: Array, volumes: Array, count: int) -> Array:
    """The indices of the points at the centres of `count` compact parts of equal volume."""

    def centres(part: Array, count: int) -> Iterator[int]:
        places, weights = points[part], volumes[part] + 1e-9 * volumes.max()
        if count == 1:
            centre = np.average(places, axis=0, weights=weights)
            yield part[np.linalg.norm(places - centre, axis=1).argmin()]
            return
        order, first = (
            np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable"),
            count // 2,
        )
        cut = np.searchsorted(weights[order].cumsum(), weights.sum() * first / count)
        cut = np.clip(cut, first, len(part) - count + first)
        yield from centres(part[order[:cut]], first)
        yield from centres(part[order[cut:]], count - first)

    return np.array(list(centres(np.arange(len(points)), count)))
