"""What a frame shows: the state and its target on the left, the controls so far on the right."""

from typing import Any

import numpy as np
from scipy import sparse

from tsa_gym.arrays import Array, Matrix
from tsa_gym.grid import Mesh
from tsa_gym.problem import Problem

_MOST_LABELS = 4
_AIM = {"colors": "k", "linestyles": "--", "linewidths": 0.8}
_SENSOR_MARK = {"linestyle": "", "marker": "v", "color": "C2", "markeredgecolor": "k"}


class Trace:
    """An episode so far. Only a planar state is kept at every step."""

    def __init__(self, state: Array, first_step: int) -> None:
        self.first_step = first_step
        self.start = self.state = np.array(state)
        self.low = self.high = self.start  # each entry's range, so that axes do not jitter
        self.path = [self.start]
        self.controls: list[Array] = []

    def add(self, state: Array, control: Array) -> None:
        """Add a control and the state that it led to."""
        self.state = np.array(state)
        self.low, self.high = np.minimum(self.low, state), np.maximum(self.high, state)
        self.controls.append(np.array(control))
        if len(state) == 2:
            self.path.append(self.state)


class Picture:
    """Draws a problem's traces on a matplotlib figure, and marks the rows of a sensor matrix."""

    def __init__(self, figure: Any, problem: Problem, sensors: Matrix | None = None) -> None:
        self.figure, self._problem = figure, problem
        grid = problem.grid
        self._names = ("y",) if grid is None else grid.fields
        points = problem.state_dim // len(self._names)
        field, place = np.divmod(_sensor_places(sensors, points), points)
        self._sensors = [place[field == i] for i in range(len(self._names))]
        self._is_complex = self._names == ("real", "imaginary")
        if self._is_complex:
            self._names, self._sensors = ("modulus", "real part"), [place, place[field == 0]]
        cells = figure.add_gridspec(
            len(self._names), 2, width_ratios=(3, 2), left=0.1, right=0.97, bottom=0.15, wspace=0.35
        )
        self._field_axes = [figure.add_subplot(cells[i, 0]) for i in range(len(self._names))]
        self._control_axes = figure.add_subplot(cells[:, 1])
        self._colour_bars: dict[Any, Any] = {}

    def draw(self, trace: Trace) -> None:
        """Replace what is shown. Axes are kept, since making them is most of a frame's cost."""
        problem, grid = self._problem, self._problem.grid
        for axes in (*self._field_axes, self._control_axes):
            for artist in (*axes.lines, *axes.images, *axes.collections):
                artist.remove()
        t = (trace.first_step + len(trace.controls)) * problem.dt
        self.figure.suptitle(f"t = {t:.6g} of {problem.horizon:g}")
        self._draw_controls(trace)
        target = self._target(t)
        if grid is None and problem.state_dim == 2:
            self._draw_plane(trace, target)
            return
        rows = np.array([trace.state, trace.start, target, trace.low, trace.high])
        fields = _modulus_and_real(rows) if self._is_complex else np.hsplit(rows, len(self._names))
        for axes, name, field, sensors in zip(
            self._field_axes, self._names, fields, self._sensors, strict=True
        ):
            if grid.is_planar if isinstance(grid, Mesh) else grid and len(grid.axes) == 2:
                self._draw_surface(axes, name, field, sensors)
            else:
                self._draw_profile(axes, name, field, sensors)

    def _target(self, t: float) -> Array:
        """A quadratic cost aims at zero; NaN, which is not drawn, stands for no known target."""
        problem = self._problem
        if problem.target is not None:
            return np.asarray(problem.target(t), dtype=float)
        aims_at_zero = problem.Q is not None and problem.reference is None
        return np.full(problem.state_dim, 0.0 if aims_at_zero else np.nan)

    def _draw_profile(self, axes: Any, name: str, field: Array, sensors: Array) -> None:
        grid = self._problem.grid
        on_line = grid is not None and len(grid.axes) == 1
        on_line &= not isinstance(grid, Mesh) or grid.points.shape[1] == 1
        x = grid.x if grid is not None and on_line else np.arange(field.shape[1])
        order = np.argsort(x)  # a mesh's points come in any order
        x, (state, start, target), sensors = x[order], field[:3, order], order.argsort()[sensors]
        marker = "" if on_line else "o"
        axes.plot(x, start, marker or "-", color="0.8", label="start")
        if np.isfinite(target).all():
            axes.plot(x, target, "--" if on_line else "x", color="C3", label="target")
        axes.plot(x, state, marker or "-", color="C0", linewidth=2, label="state")
        if len(sensors):
            axes.plot(x[sensors], state[sensors], label="sensors", **_SENSOR_MARK)
        axes.set(xlim=_padded(x), ylim=_padded(field), ylabel=name)
        if axes is self._field_axes[0]:
            _legend(axes)
        if axes is self._field_axes[-1]:
            axes.set_xlabel("x" if on_line else "entry")
        else:
            axes.tick_params(labelbottom=False)

    def _draw_surface(self, axes: Any, name: str, field: Array, sensors: Array) -> None:
        grid = self._problem.grid
        assert grid is not None
        reach = np.nanmax(np.abs(field)) or 1.0
        state, target = field[0], field[2]
        middle = [(target.min() + target.max()) / 2]  # more lines would hide the state
        if isinstance(grid, Mesh):
            mesh = draw_on_mesh(axes, grid, state, reach)
            if np.ptp(target) > 0:
                axes.tricontour(*grid.points.T, grid.cells, grid.everywhere(target), middle, **_AIM)
            places = grid.points[grid.free[sensors]].T
        else:
            state, target = state.reshape(grid.shape).T, target.reshape(grid.shape).T
            mesh = axes.pcolormesh(*grid.axes, state, cmap="RdBu_r", vmin=-reach, vmax=reach)
            if np.ptp(target) > 0:
                axes.contour(*grid.axes, target, middle, **_AIM)
            along, across = np.unravel_index(sensors, grid.shape)
            places = np.array([grid.axes[0][along], grid.axes[1][across]])
        axes.plot(*places, scalex=False, scaley=False, **_SENSOR_MARK)
        if axes not in self._colour_bars:
            self._colour_bars[axes] = self.figure.colorbar(mesh, ax=axes)
        self._colour_bars[axes].update_normal(mesh)
        axes.set(xlabel="x₁", ylabel="x₂", title=name, aspect="equal")

    def _draw_plane(self, trace: Trace, target: Array) -> None:
        (axes,) = self._field_axes
        reach = 1.2 * np.nanmax(np.abs([trace.low, trace.high, target])) or 1.0
        if self._problem.constraint is not None:
            side = np.linspace(-reach, reach, 150)
            points = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
            with np.errstate(all="ignore"):
                n = trace.first_step + len(trace.controls)
                depth = self._problem.constraint_values(points, n).max(axis=1)
            axes.contourf(side, side, depth.reshape(len(side), -1), [0, np.inf], colors="0.75")
        axes.plot(*np.transpose(trace.path), color="C0", linewidth=1)
        if np.isfinite(target).all():
            axes.plot(*target, "x", color="C3", label="target")
        axes.plot(*trace.state, "o", color="C0", label="state")
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xlabel="y₁", ylabel="y₂")
        for entry in self._sensors[0]:  # what is read is one coordinate, so mark it on its axis
            foot = np.where(np.arange(2) == entry, trace.state, -reach)
            axes.plot(*foot, clip_on=False, **_SENSOR_MARK)
        axes.set_aspect("equal")
        _legend(axes)

    def _draw_controls(self, trace: Trace) -> None:
        problem, axes = self._problem, self._control_axes
        # The last control twice, so that its step has a width.
        held = np.reshape(trace.controls + trace.controls[-1:], (-1, problem.control_dim))
        times = problem.dt * (trace.first_step + np.arange(len(held)))
        bounds = np.array([problem.control_bounds[0].min(), problem.control_bounds[1].max()])
        bounds = bounds[np.isfinite(bounds)]
        for bound in bounds:
            axes.axhline(bound, color="0.6", linestyle=":")
        for j, values in enumerate(held.T):
            axes.step(times, values, where="post", color=f"C{j}", label=f"u{j + 1}")
        limits = _padded(np.concatenate([bounds, held.ravel(), [] if len(bounds) == 2 else [0.0]]))
        axes.set(xlim=(0, problem.horizon), ylim=limits, xlabel="t", ylabel="control")
        if 1 < problem.control_dim <= _MOST_LABELS:
            _legend(axes)


def draw_on_mesh(axes: Any, mesh: Mesh, values: Array, reach: float) -> Any:
    """Colour a planar mesh by one field's values, from −reach to reach; for a colour bar."""
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, "shading": "gouraud"}
    return axes.tripcolor(*mesh.points.T, mesh.cells, mesh.everywhere(values), **colours)


def _sensor_places(sensors: Matrix | None, points: int) -> Array:
    """The entry that each sensor weighs most. One that is spread over its field has no place."""
    if sensors is None:
        return np.zeros(0, dtype=int)
    weights = abs(sparse.csr_array(sensors))
    # (Σw)²/Σw² counts the entries that share the weight; interpolation in a plane takes four.
    local = weights.sum(axis=1) ** 2 < max(4.5, points / 4) * (weights * weights).sum(axis=1)
    return np.ravel(weights.argmax(axis=1))[local]


def _modulus_and_real(rows: Array) -> list[Array]:
    """The two panels of a complex field. A target's phase is free, so only its modulus is shown."""
    real, imaginary = np.hsplit(rows, 2)
    modulus = np.hypot(real, imaginary)
    real[2] = np.nan
    return [modulus, real]


def _padded(values: Array) -> tuple[float, float]:
    low, high = np.nanmin(values), np.nanmax(values)
    margin = 0.06 * ((high - low) or abs(high) or 1.0)
    return low - margin, high + margin


def _legend(axes: Any) -> None:
    """One row above the axes, where it hides nothing."""
    axes.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=_MOST_LABELS,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1,
        handlelength=1.5,
    )
