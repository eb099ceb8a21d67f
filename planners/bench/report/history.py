"""What a report keeps of a run's first episode, for its figures."""

from typing import Any

import numpy as np

from planners.episode import Episode
from tsa_gym import Problem
from tsa_gym.arrays import Array
from tsa_gym.grid import Mesh

_MOST_SAMPLES = 100  # of a state history, along each axis
_PIXELS, _SNAPSHOTS = 64, 4  # of a mesh in a plane: along its longer side, and in time


def history(episode: Episode, problem: Problem) -> dict[str, Any]:
    """The first field of the state; on a regular plane, along the line where it starts largest."""
    grid, entries, x = problem.grid, np.arange(problem.state_dim), None
    if grid is not None:
        lines = entries.reshape(len(grid.fields), len(grid.x), -1)[0]
        order = np.argsort(grid.x, kind="stable")  # a mesh's points come in any order
        entries = lines[order, np.abs(episode.states[0][lines]).max(axis=0).argmax()]
        x = None if isinstance(grid, Mesh) and grid.points.shape[1] > 1 else grid.x[order]
    steps, points = _thinned(len(episode.states)), _thinned(len(entries))
    fields = {"states": episode.states, "estimates": episode.estimates, "spreads": episode.spreads}
    kept = {
        "dt": problem.dt,
        "steps": steps.tolist(),
        "x": None if x is None else digits(x[points], 6),
        "controls": digits(episode.controls, 6),
        "costs": digits(episode.costs, 6),
    } | {
        name: digits(np.nan_to_num(values[np.ix_(steps, entries[points])]), 4)
        for name, values in fields.items()
        if values is not None
    }
    if isinstance(grid, Mesh) and grid.is_planar:
        kept["snapshots"] = _snapshots(grid, episode.states)
    return kept


def digits(values: Array, count: int) -> list[Any]:
    """Nested lists, rounded to so many significant digits."""
    rounded = [float(f"{value:.{count}g}") for value in values.ravel()]
    return np.reshape(rounded, values.shape).tolist()


def _thinned(count: int, most: int = _MOST_SAMPLES) -> Array:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _snapshots(mesh: Mesh, states: Array) -> dict[str, Any]:
    """The field at the centres of pixels, so that a report's size does not grow with the mesh."""
    low, sides = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0)
    shape = np.maximum(np.round(_PIXELS * sides / sides.max()), _PIXELS // 4).astype(int)
    pixels, corners, weights = _covered(
        (mesh.points - low) / sides * shape - 0.5, mesh.cells, shape
    )
    steps = _thinned(len(states), _SNAPSHOTS)
    fields = mesh.everywhere(states[steps, : len(mesh.free)])
    return {
        "low": low.tolist(),
        "high": (low + sides).tolist(),
        "shape": shape.tolist(),
        "pixels": pixels.tolist(),
        "steps": steps.tolist(),
        "values": digits(np.nan_to_num((fields[:, corners] * weights).sum(axis=2)), 3),
    }


def _covered(points: Array, cells: Array, shape: Array) -> tuple[Array, Array, Array]:
    """The whole-numbered places inside the triangles: their flat indices, corners and weights."""
    corners = points[cells]
    first = np.ceil(corners.min(axis=1)).astype(int)
    counts = np.floor(corners.max(axis=1)).astype(int) - first + 1  # in each bounding box
    cell = np.arange(len(cells)).repeat(counts.prod(axis=1))
    rank = np.arange(len(cell)) - np.searchsorted(cell, cell)
    places = first[cell] + np.column_stack(np.divmod(rank, counts[cell, 1]))
    edges = (corners[cell, 1:] - corners[cell, :1]).transpose(0, 2, 1)
    shares = np.linalg.solve(edges, (places - corners[cell, 0])[..., None])[..., 0]
    weights = np.column_stack([1 - shares.sum(axis=1), shares])
    inside = np.flatnonzero(weights.min(axis=1) >= -1e-9)
    pixels, once = np.unique(places[inside] @ [shape[1], 1], return_index=True)
    return pixels, cells[cell[inside[once]]], weights[inside[once]]
