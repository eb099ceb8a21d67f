"""Read an initial state from a file, and fit it to a problem's grid."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from planners.files.archives import Archive, opener, read_archive
from planners.files.market import is_market, read_market
from planners.files.matlab import is_matlab
from planners.files.text import Table, read_tables
from planners.files.variables import blamed_on, damage_reported, excess
from tsa_gym import Grid, Problem, checks
from tsa_gym.arrays import Array
from tsa_gym.claims import npy_header
from tsa_gym.grid import Mesh
from tsa_gym.matrices import dense

STATE_NAMES = ("y0", "x0", "initial_state")
_DAMAGED_NPY = "it is damaged, or not a plain array of numbers ({})."


class StateLayout(NamedTuple):
    """What a state has to fit, for a problem that is not yet made."""

    state_dim: int
    grid: Grid | None


def read_initial_state(path: str | os.PathLike[str], problem: Problem | StateLayout) -> Array:
    """The state in a .npy, .npz, .mat, Matrix Market or text file: a row, a column, or x and y.

    Raises ValueError, naming the cause, if the file is unreadable, ambiguous or does not fit.
    """
    return read_state(Path(path), [problem])


def read_state(path: Path, layouts: Sequence[Problem | StateLayout]) -> Array:
    """`read_initial_state` for the first of the layouts that the file fits."""
    with blamed_on(f"the initial state in {path}"):
        tables, refusals = _read(path), []
        for layout in layouts:
            try:
                return _only_reading(tables, layout)
            except ValueError as error:
                refusals.append(error)
        raise refusals[0]


def _only_reading(tables: list[Table], problem: Problem | StateLayout) -> Array:
    states, errors = [], []
    for table in tables:
        try:
            states.append(_fit(table, problem))
        except ValueError as error:
            errors.append(error)
    if not states:
        raise errors[0] if len(errors) == 1 else _neither_reading(errors)
    if not np.array_equal(states[0], states[-1]):
        raise ValueError(
            "its commas are ambiguous: they may be decimal marks or separate columns. "
            "Write the numbers with decimal points."
        )
    return states[0]


def _neither_reading(errors: list[ValueError]) -> ValueError:
    return ValueError(f"with commas as separators, {errors[0]} As decimal marks, {errors[1]}")


def _read(path: Path) -> list[Table]:
    opened, head, size = opener(path)
    if head.startswith(b"\x93NUMPY"):
        with damage_reported(_DAMAGED_NPY, size), opened() as file:
            npy_header(file, size)
            file.seek(0)
            array = np.load(file, allow_pickle=False)
    elif head.startswith(b"PK\x03") or is_matlab(head):
        archive = Archive(read_archive(opened, head, size))
        only = archive.unused if len(archive.unused) == 1 else []
        array = archive.take(only or archive.find(*STATE_NAMES), is_vector=True)
        if array is None:
            raise ValueError(f"it has no variable named y0 or x0. {archive.listing()}")
    else:
        with opened() as file:
            if not is_market(head):
                return read_tables(file.read())
            array = read_market(file.read())
    if reason := excess(array.shape, is_sparse=False, is_vector=True):
        raise ValueError(f"it {reason}")
    values = checks.finite_array("it", dense(array)).squeeze()
    if values.ndim > 2 or values.size == 0:
        raise ValueError(f"it has shape {array.shape}. Save one state, as a vector.")
    return [Table(np.atleast_2d(values), [])]


def _fit(table: Table, problem: Problem | StateLayout) -> Array:
    (values, names), size, grid = table, problem.state_dim, problem.grid
    named = [j for j, name in enumerate(names) if re.fullmatch(r"x(\W.*)?", name)]
    if 1 in values.shape:
        if named and len(values) > 2 and (np.diff(values[:, 0]) > 0).all():
            raise ValueError(
                "its one column looks like positions, x. Add a y column, or rename it."
            )
        if values.size != size:
            raise ValueError(
                f"it has {values.size} values, but the state has {size}. "
                "Give one for each unknown, or x and y columns to be resampled."
            )
        return values.ravel()
    if grid is not None and values.shape == grid.shape and values.size == size:
        return values.ravel()
    fields = 1 if grid is None else len(grid.fields)
    if len(values) == 1 + fields < values.shape[1] and not names:
        values = values.T
    numbered = values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all() and named != [0]
    if numbered and values.shape[1] == 2 + fields:
        values, named = values[:, 1:], [j - 1 for j in named]
    elif numbered and values.shape == (size, 2) and not _spans(values[:, 0], grid):
        return values[:, 1]
    if values.shape[1] != 1 + fields:
        raise ValueError(
            f"it has {len(values)} rows and {values.shape[1]} columns. Give one row or column of "
            f"{size} values, or the columns x, {', '.join(grid.fields) if grid else 'y'}."
        )
    where = named[0] if named else 0
    return _resample(values[:, where], np.delete(values, where, axis=1), problem)


def _is_line(grid: Grid) -> bool:
    """Whether `grid.x` has the places of all its points. On a mesh they come in any order."""
    return grid.points.shape[1] == 1 if isinstance(grid, Mesh) else len(grid.axes) == 1


def _spans(x: Array, grid: Grid | None) -> bool:
    """Whether the points reach both ends of the grid, without running far past (other units)."""
    if grid is None or (isinstance(grid, Mesh) and not _is_line(grid)):
        return False
    x, places = np.sort(x), np.sort(grid.x)
    ends = places[[0, -1]]
    gaps = np.array([x[0] - ends[0], ends[1] - x[-1]])
    spacings = np.array([x[1] - x[0], x[-1] - x[-2]])
    overhang = max(0.1 * np.ptp(ends), 1.01 * np.diff(places).max(initial=grid.weight))
    return bool((gaps <= 1.01 * spacings).all() and (-gaps <= overhang).all())


def _resample(x: Array, columns: Array, problem: Problem | StateLayout) -> Array:
    grid, size = problem.grid, problem.state_dim
    if grid is None or not _is_line(grid):
        if grid is None and len(x) == size and (np.diff(x) > 0).all():
            return columns.ravel()
        raise ValueError(
            "it has x and y columns, but the problem has no one-dimensional grid to resample to. "
            f"Give one row or column of {size} values, or add the points to a model file as `grid`."
        )
    points = np.unique(np.column_stack([x, columns]), axis=0)  # sorted, without repeated rows
    x, columns = points[:, 0], points[:, 1:]
    if len(x) < 2 or (np.diff(x) == 0).any():
        raise ValueError(
            f"x = {x[np.diff(x, append=np.inf).argmin()]:g} appears more than once. "
            "The first column must be x, with one row for each position."
        )
    if not _spans(x, grid):
        raise ValueError(
            f"x runs from {x[0]:g} to {x[-1]:g}, but the grid runs from {grid.x.min():g} to "
            f"{grid.x.max():g}. Put x first, in the grid's units, and cover the whole grid."
        )
    return make_interp_spline(x, columns, k=1)(grid.x).T.ravel()
