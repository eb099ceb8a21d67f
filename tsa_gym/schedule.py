"""A vector that is given for every time: a reference or a forcing."""

from typing import Any

import numpy as np

from tsa_gym import checks, matrices
from tsa_gym.arrays import Array


class Table:
    """Straight lines between rows, one for each time 0, dt, … T."""

    def __init__(self, rows: Array, dt: float) -> None:
        self._rows, self._dt = rows, dt

    def __call__(self, t: float) -> Array:
        rows, n = self._rows, min(int(t / self._dt), len(self._rows) - 2)
        return rows[n] + (t / self._dt - n) * (rows[n + 1] - rows[n])


def read_schedule(name: str, value: Any, size: int, dt: float, steps: int) -> Any:
    """None, a (size,) array, or a function of t; a table with a row for each time becomes one."""
    if value is None or callable(value):
        return value
    table = checks.finite_array(name, matrices.dense(value))
    if table.size in (1, size):
        return _of_size(name, table, size)
    shape = (steps + 1, size)
    if table.squeeze().shape != np.broadcast_to(0, shape).squeeze().shape:
        raise ValueError(
            f"{name} has shape {table.shape}; it must be a number, ({size},), a function of "
            f"t, or {shape} with a row for each time from 0 to the horizon."
        )
    return Table(table.reshape(shape), dt)


def value_at(name: str, schedule: Any, size: int, t: float) -> Array:
    """What `read_schedule`'s result is at time t; None is zero."""
    if callable(schedule):
        return _of_size(f"What {name} returned", schedule(t), size)
    return np.zeros(size) if schedule is None else schedule


def padded(name: str, value: Any, size: int, dt: float, steps: int) -> Any:
    """A schedule of `size` entries as one of twice as many, whose first half is zero."""
    if (schedule := read_schedule(name, value, size, dt, steps)) is None:
        return None

    def whole(t: float) -> Array:
        return np.append(np.zeros(size), value_at(name, schedule, size, t))

    if isinstance(schedule, Table):
        return np.array([whole(n * dt) for n in range(steps + 1)])
    return whole if callable(schedule) else whole(0.0)


def can_change(schedule: Any) -> bool:
    """Whether it is a user's function, which may read data that the user later changes."""
    return callable(schedule) and not isinstance(schedule, Table)


def _of_size(name: str, value: Any, size: int) -> Array:
    vector = checks.vector(name, value)
    if vector.size in (1, size):
        return vector if vector.size == size else np.full(size, vector[0])
    return checks.vector(name, value, size)
