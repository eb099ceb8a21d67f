"""A user's linear system, from a file's variables and the command line's options."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from planners.files.archives import Archive, read_bytes
from planners.files.states import STATE_NAMES, read_initial_state
from tsa_gym import Grid, Problem, checks, matrices
from tsa_gym.arrays import Array

_DEFAULT_WEIGHTS = {"Q": 1.0, "R": 1.0, "Qf": 0.0}


class Model(NamedTuple):
    """The problem, and what its owner should know of how the file was read."""

    problem: Problem
    notes: list[str]


def read_model(path: Path, initial_state: Path | None = None, **options: Any) -> Model:
    """`options` are `Problem.linear_quadratic`'s; those that are not None override the file."""
    given = {name: value for name, value in options.items() if value is not None}
    try:
        archive = Archive(read_bytes(path))
        settings, notes = _settings(archive, given, needs_state=initial_state is None)
        problem = Problem.linear_quadratic(**settings)
    except ValueError as error:
        raise ValueError(f"Cannot use the model in {path}: {error}") from None
    if initial_state is not None:
        settings["initial_state"] = read_initial_state(initial_state, problem)
        problem = Problem.linear_quadratic(**settings)
    if archive.unused:
        notes.append(f"Not used: {', '.join(archive.unused)}.")
    return Model(problem, notes)


def _settings(
    archive: Archive, given: dict[str, Any], needs_state: bool
) -> tuple[dict[str, Any], list[str]]:
    def required(value: Any, what: str) -> Any:
        if value is None:
            raise ValueError(f"it has no {what}. {archive.listing()}")
        return value

    A = matrices.square_matrix("A", required(archive.take("A"), "matrix A"))
    size = A.shape[0]
    _refuse_mass_matrix(archive, size)
    settings = {"A": A, "B": required(archive.take("B"), "matrix B"), "grid": _grid(archive, size)}
    notes = []
    for name, default in _DEFAULT_WEIGHTS.items():
        settings[name] = given[name] if name in given else archive.take(name)
        if settings[name] is None:
            settings[name] = default
            notes.append(f"The file has no {name}, so {name} = {default:g}; set it with --{name}.")
    state = archive.take(*STATE_NAMES) if needs_state else np.zeros(size)
    state = required(state, "initial state; add y0, or pass --initial-state")
    settings["initial_state"] = matrices.dense(state)
    bounds = given.get("control_bounds") or _bounds(archive)
    settings["control_bounds"] = required(bounds, "bounds; add umin and umax, or pass --bounds")
    dt, settings["scheme"] = _time_step(archive, given)
    settings["dt"] = required(dt, "time step; add dt, or pass --dt")
    horizon = given["horizon"] if "horizon" in given else _horizon(archive)
    settings["horizon"] = required(horizon, "horizon; add T, or pass --horizon")
    discount = given["discount"] if "discount" in given else _scalar(archive, "discount")
    settings["discount"] = discount or 0.0
    if settings["scheme"] != "discrete" and "scheme" not in given:
        notes.append("Read as dy/dt = Ay + Bu. If it is y' = Ay + Bu, pass --scheme discrete.")
    return settings, notes


def _scalar(archive: Archive, *names: str) -> float | None:
    value = archive.take(*names)
    return None if value is None else float(checks.vector(names[0], matrices.dense(value), 1)[0])


def _horizon(archive: Archive) -> float | None:
    value = archive.take("horizon", "T", "Tf")
    if value is None:
        return None
    times = checks.vector("The horizon T", matrices.dense(value))
    if len(times) > 1 and (times[0] != 0 or (np.diff(times) <= 0).any()):
        raise ValueError("T must be a number, or times that rise from 0. Pass --horizon.")
    return float(times[-1])


def _time_step(archive: Archive, given: dict[str, Any]) -> tuple[float | None, str]:
    """dt and the scheme. As in MATLAB, a sample time Ts other than 0 marks discrete time."""
    dt = given["dt"] if "dt" in given else _scalar(archive, "dt")
    sample_time = _scalar(archive, "Ts")
    scheme = given.get("scheme", "discrete" if sample_time else "implicit_euler")
    if sample_time and sample_time > 0:
        if scheme == "discrete" and dt is not None and not np.isclose(dt, sample_time, atol=0):
            raise ValueError(
                f"it is a discrete-time system with Ts = {sample_time:g}, so dt cannot be {dt:g}. "
                "Drop dt or, if A and B are in continuous time, pass --scheme implicit_euler."
            )
        dt = sample_time if dt is None else dt
    return 1.0 if dt is None and scheme == "discrete" else dt, scheme


def _bounds(archive: Archive) -> tuple[Array, Array] | None:
    low, high = archive.take("umin", "u_min", "lb"), archive.take("umax", "u_max", "ub")
    if low is not None and high is not None:
        return matrices.dense(low), matrices.dense(high)
    pair = archive.take("control_bounds", "bounds")
    if pair is None:
        return None
    rows = np.squeeze(matrices.dense(pair))
    readings = [
        table
        for table in (rows, rows.T)
        if table.shape[:1] == (2,) and (table[0].real <= table[1].real).all()
    ]
    if not readings or not np.array_equal(readings[0], readings[-1]):
        raise ValueError("its bounds are not clearly (low, high). Save them as umin and umax.")
    return readings[0][0], readings[0][1]


def _grid(archive: Archive, size: int) -> Grid | None:
    points = archive.take("grid", "xgrid", "x")
    if points is None or np.prod(points.shape) != size or size < 2:
        return None
    x = checks.finite_array("grid", matrices.dense(points)).ravel()
    if (np.diff(x) <= 0).any():
        return None
    return Grid((x,), float(np.diff(x).mean()), modes=np.zeros((0, size)))


def _refuse_mass_matrix(archive: Archive, size: int) -> None:
    """Ignoring the E of E·dy/dt = Ay + Bu would solve another problem without a word."""
    for name in ("E", "M"):
        if any(path.rpartition(".")[2].upper() == name for path in archive.unused):
            unused, mass = archive.unused, archive.take(name)
            if mass.shape != (size, size):
                archive.unused = unused
            elif abs(sparse.csr_array(mass) - sparse.eye_array(size)).max() > 0:
                raise ValueError(
                    f"{name} looks like a mass matrix, which is not supported. "
                    f"Save {name}\\A and {name}\\B as A and B, and leave {name} out."
                )
