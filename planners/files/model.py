"""A user's linear system, from a file's variables and the command line's options."""

import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from planners.files.archives import Archive, read_variables
from planners.files.dynamics import read_dynamics
from planners.files.missing import require_complete
from planners.files.roles import Roles
from planners.files.states import StateLayout, read_state
from planners.files.variables import blamed_on
from tsa_gym import Grid, Problem, checks, matrices

_DEFAULT_WEIGHTS = {"Q": 1.0, "R": 1.0, "Qf": 0.0}


class Model(NamedTuple):
    """The problem, and what its owner should know of how the file was read."""

    problem: Problem
    notes: list[str]


def read_model(
    path: Path,
    initial_state: Path | None = None,
    *,
    use: Sequence[str] = (),
    output_cost: bool = False,
    command: str | None = None,
    **options: Any,
) -> Model:
    """`options` are `Problem.linear_quadratic`'s; those that are not None override the file.

    `use` and `output_cost` are the command's options, and `command` is how it was typed.
    """
    given = {name: value for name, value in options.items() if value is not None}
    with blamed_on(subject := f"the model in {path}"):
        archive = Archive(read_variables(path))
        roles, notes = Roles(archive, use), list[str]()
        with roles.explained():
            settings = read_dynamics(roles, output_cost or roles.chosen.get("C") is not None, notes)
            settings["initial_state"] = initial_state or roles.take("y0")
            settings["dt"], settings["scheme"] = _time_step(roles, given)
            settings["horizon"] = given["horizon"] if "horizon" in given else _horizon(roles)
        require_complete(settings, archive, command or shlex.join(["tsa-gym", "solve", str(path)]))
    with blamed_on(subject), roles.explained():
        size, positions = settings["A"].shape[0], settings.pop("size")
        settings |= _costs(roles, given, settings, positions, notes)
        settings["control_bounds"] = given.get("control_bounds") or _bounds(roles)
        settings["grid"] = _grid(roles, size)
    if initial_state is None:
        start = matrices.dense(settings["initial_state"])
    else:
        layouts = [StateLayout(size, settings["grid"]), StateLayout(positions, None)]
        start = _given_state(initial_state, layouts[: 1 + (positions < size)])
    at_rest = start.size == positions < size  # a second-order model's positions alone
    settings["initial_state"] = np.append(start, np.zeros(positions)) if at_rest else start
    with blamed_on(subject), roles.explained():
        problem = Problem.linear_quadratic(**settings)
    if settings["control_bounds"] is None:
        notes.append("The file has no bounds, so the controls have none; set them with --bounds.")
    if settings["scheme"] != "discrete" and "scheme" not in given and positions == size:
        left = "" if problem.E is None else "E "
        notes.append(
            f"Read as {left}dy/dt = Ay + Bu. If it is {left}y' = Ay + Bu, pass --scheme discrete."
        )
    notes += [*archive.remarks, *roles.account()]
    if archive.unused:
        notes.append(f"Not used: {', '.join(archive.unused)}.")
    return Model(problem, notes)


def _given_state(source: Path, layouts: list[StateLayout]) -> Any:
    """The state in a file or, if there is no such file, a number for every unknown."""
    try:
        value = None if source.exists() else float(str(source))
    except ValueError:
        value = None
    return read_state(source, layouts) if value is None else np.full(layouts[-1].state_dim, value)


def _costs(
    roles: Roles, given: dict[str, Any], system: dict[str, Any], positions: int, notes: list[str]
) -> dict[str, Any]:
    size, inputs = system["B"].shape
    costs: dict[str, Any] = {}

    def weighs_controls(shape: tuple[int, ...]) -> bool:
        return shape == (inputs, inputs) or math.prod(shape) == max(shape, default=1) in (1, inputs)

    for name, default in _DEFAULT_WEIGHTS.items():
        fits = weighs_controls if name == "R" else None
        costs[name] = given[name] if name in given else roles.take(name, fits)
        if costs[name] is None:
            costs[name], cause = default, f"The file has no {name}"
            if shapes := roles.shapes(name):
                cause = f"The file's R, of shape {shapes[0]}, cannot weigh {inputs} input(s)"
            notes.append(f"{cause}, so {name} = {default:g}; set it with --{name}.")
    # Files use these names for other things too, so they change the cost only on request.
    costs["N"] = roles.chosen.get("N")
    costs["reference"] = given.get("reference", roles.chosen.get("reference"))
    if "C" not in system and any({size, positions} & set(shape) for shape in roles.shapes("C")):
        notes.append("Q weighs the whole state. To weigh the outputs Cy, pass --output-cost.")
    if any(math.prod(shape) == size * inputs and size in shape for shape in roles.shapes("N")):
        notes.append("To add the file's N to the cost, as 2 y'Nu, pass --use N.")
    if roles.shapes("reference") and costs["reference"] is None:
        notes.append("To track the file's reference, pass --use reference.")
    discount = given["discount"] if "discount" in given else _scalar(roles, "discount")
    return costs | {"discount": discount or 0.0}


def _scalar(roles: Roles, role: str) -> float | None:
    value = roles.take(role)
    return None if value is None else float(checks.vector(role, matrices.dense(value), 1)[0])


def _horizon(roles: Roles) -> float | None:
    value = roles.take("T")
    if value is None:
        return None
    times = checks.vector("The horizon T", matrices.dense(value))
    if len(times) > 1 and (times[0] != 0 or (np.diff(times) <= 0).any()):
        raise ValueError("T must be a number, or times that rise from 0. Pass --horizon.")
    return float(times[-1])


def _time_step(roles: Roles, given: dict[str, Any]) -> tuple[float | None, str]:
    """dt and the scheme. As in MATLAB, a sample time Ts other than 0 marks discrete time."""
    dt = given["dt"] if "dt" in given else _scalar(roles, "dt")
    sample_time = _scalar(roles, "Ts")
    scheme = given.get("scheme", "discrete" if sample_time else "implicit_euler")
    if sample_time and sample_time > 0:
        if scheme == "discrete" and dt is not None and not np.isclose(dt, sample_time, atol=0):
            raise ValueError(
                f"it is a discrete-time system with Ts = {sample_time:g}, so dt cannot be {dt:g}. "
                "Drop dt or, if A and B are in continuous time, pass --scheme implicit_euler."
            )
        dt = sample_time if dt is None else dt
    return 1.0 if dt is None and scheme == "discrete" else dt, scheme


def _bounds(roles: Roles) -> tuple[Any, Any] | None:
    low, high = roles.take("umin"), roles.take("umax")
    sides = [None if side is None else matrices.dense(side) for side in (low, high)]
    if low is not None and high is not None:
        return sides[0], sides[1]
    pair = roles.take("bounds")
    if pair is None:
        return None if low is None and high is None else (sides[0], sides[1])
    rows = np.squeeze(matrices.dense(pair))
    readings = [
        table
        for table in (rows, rows.T)
        if table.shape[:1] == (2,) and (table[0].real <= table[1].real).all()
    ]
    if not readings or not np.array_equal(readings[0], readings[-1]):
        raise ValueError("its bounds are not clearly (low, high). Save them as umin and umax.")
    return readings[0][0], readings[0][1]


def _grid(roles: Roles, size: int) -> Grid | None:
    def fits(shape: tuple[int, ...]) -> bool:
        return math.prod(shape) == size > 1

    if "grid" not in roles.chosen and not any(map(fits, roles.shapes("grid"))):
        return None
    if (points := roles.peek("grid")) is None or not fits(points.shape):
        return None
    x = checks.finite_array("grid", matrices.dense(points)).ravel()
    if (np.diff(x) <= 0).any():
        return None
    roles.take("grid")
    return Grid((x,), float(np.diff(x).mean()), modes=np.zeros((0, size)))
