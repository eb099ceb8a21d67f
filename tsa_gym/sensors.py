"""Turn a count, positions or a matrix into the matrix that maps a state to its readings."""

import math
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from tsa_gym import checks
from tsa_gym.arrays import Array, Matrix
from tsa_gym.grid import Mesh
from tsa_gym.mesh import evenly_spread, interpolation
from tsa_gym.problem import Problem


def sensor_matrix(problem: Problem, sensors: Any) -> Matrix:
    """The sparse (p, d) matrix of `ControlEnv`'s `sensors`.

    A count or positions make point sensors on the grid's first field, which interpolate linearly.
    Without a grid, a position is the index of an entry.
    """
    size, grid = problem.state_dim, problem.grid
    axes = (np.arange(size),) if grid is None else grid.axes
    shape = tuple(len(axis) for axis in axes)
    dimensions = grid.points.shape[1] if isinstance(grid, Mesh) else len(axes)
    if sparse.issparse(sensors):
        if sensors.ndim != 2 or sensors.shape[1] != size:
            raise _wrong_shape(sensors.shape, size, dimensions)
        matrix = sparse.csr_array(sensors, copy=True)
        matrix.data = checks.finite_array("sensors", matrix.data)
        return _without_blind_rows(matrix)
    given = checks.finite_array("sensors", sensors)
    if given.ndim == 0:
        count = checks.count(
            "sensors, as a count,", np.asarray(sensors).item(), most=math.prod(shape)
        )
        if isinstance(grid, Mesh):
            chosen = evenly_spread(grid.points[grid.free], grid.volumes, count)
            return _point_sensors(chosen[:, None], shape, size)
        places = (_evenly(count, len(shape)) * shape - 0.5).clip(0, np.subtract(shape, 1))
        return _point_sensors(np.floor(places) if grid is None else places, shape, size)
    if given.ndim == 2 and given.shape[1] == size:
        return _without_blind_rows(sparse.csr_array(given))
    positions = given[:, None] if given.ndim == 1 else given
    if isinstance(grid, Mesh) and positions.ndim == 2 and positions.shape[1] == 3 > dimensions:
        positions = positions[:, :dimensions]  # as the points of a flat mesh were cut
    if positions.shape[1:] != (dimensions,) or not len(positions):
        raise _wrong_shape(given.shape, size, dimensions)
    if isinstance(grid, Mesh):
        return _mesh_sensors(grid, positions)
    if grid is None and (positions % 1).any():
        raise ValueError(
            "The problem has no grid, so the positions of sensors are indices of the state's "
            f"entries, and must be whole numbers; got {given.tolist()!r:.60}."
        )
    places = np.column_stack([_indices(*pair) for pair in zip(positions.T, axes, strict=True)])
    return _point_sensors(places, shape, size)


def _mesh_sensors(mesh: Mesh, positions: Array) -> Matrix:
    matrix = sparse.csr_array(interpolation(mesh.points, mesh.cells, positions)[:, mesh.free])
    matrix.eliminate_zeros()
    if (blind := np.diff(matrix.indptr) == 0).any():
        raise ValueError(
            f"A sensor at {positions[blind][0].tolist()} is where the mesh is held at zero, so it "
            "would read nothing. Move it inside."
        )
    matrix.resize((len(positions), mesh.size))
    return matrix


def _evenly(count: int, dimensions: int) -> Array:
    """Points of the unit cube: the centres of equal slabs, each divided in the same way."""
    if dimensions == 1:
        return (np.arange(count)[:, None] + 0.5) / count
    slabs = np.array_split(np.arange(count), round(count ** (1 / dimensions)))
    inside = [_evenly(len(slab), dimensions - 1) for slab in slabs]
    centres = np.repeat(_evenly(len(slabs), 1), [len(slab) for slab in slabs], axis=0)
    return np.hstack([centres, np.vstack(inside)])


def _indices(positions: Array, axis: Array) -> Array:
    """Coordinates as fractional indices along an axis."""
    order = np.argsort(axis)
    low, high = axis.min(), axis.max()
    outside = np.abs(positions - positions.clip(low, high)) > 1e-9 * (high - low)
    if outside.any():
        raise ValueError(
            f"A sensor at {positions[outside][0]:g} is outside the unknowns, which lie from "
            f"{low:g} to {high:g}. Move it, or give sensors as a matrix."
        )
    return np.interp(positions, axis[order], order)


def _point_sensors(places: Array, shape: tuple[int, ...], size: int) -> Matrix:
    """Each row is the product of hat functions around a point, given in fractional indices."""
    rows = []
    for place in places:
        below = np.floor(place).astype(int)
        pairs = [np.array([i, min(i + 1, n - 1)]) for i, n in zip(below, shape, strict=True)]
        weights = reduce(np.multiply.outer, [np.array([1 - part, part]) for part in place - below])
        rows.append((weights.ravel(), np.ravel_multi_index(np.ix_(*pairs), shape).ravel()))
    weights, columns = map(np.concatenate, zip(*rows, strict=True))
    owners = np.repeat(np.arange(len(places)), 2 ** len(shape))
    return _without_blind_rows(sparse.csr_array((weights, (owners, columns)), (len(places), size)))


def _without_blind_rows(matrix: Matrix) -> Matrix:
    matrix.eliminate_zeros()
    if not matrix.shape[0] or not np.diff(matrix.indptr).all():
        raise ValueError(
            "sensors has no rows, or a row of zeros. Each row must weigh some entry of the state."
        )
    return matrix


def _wrong_shape(shape: tuple[int, ...], size: int, dimensions: int) -> ValueError:
    positions = "(p,)" if dimensions == 1 else f"(p, {dimensions})"
    return ValueError(
        f"sensors has shape {shape}. Give a count, positions of shape {positions}, or a matrix "
        f"of shape (p, {size}) with one sensor in each row."
    )
