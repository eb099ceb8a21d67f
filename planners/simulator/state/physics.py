"""MuJoCo's data, through MuJoCo's own functions. Nothing here imports it before the user has."""

import sys
from functools import cache
from typing import Any

import numpy as np

from tsa_gym.arrays import Array


def is_mujoco_data(value: Any) -> bool:
    """Whether the value is an `MjData`."""
    return type(value).__name__ == "MjData"


@cache
def components() -> dict[str, int]:
    """The parts of the state that MuJoCo integrates, such as qpos, each with its bit."""
    flags = sys.modules["mujoco"].mjtState.__members__
    return {
        name.removeprefix("mjSTATE_").lower(): int(flag)
        for name, flag in flags.items()
        if name.startswith("mjSTATE_") and int(flag).bit_count() == 1
    }


def get_part(data: Any, name: str) -> Any:
    """A component of the state, or else the field of that name."""
    if (bit := components().get(name)) is None:
        return getattr(data, name)
    mujoco, model = sys.modules["mujoco"], data.model
    state = np.empty(mujoco.mj_stateSize(model, bit))
    mujoco.mj_getState(model, data, state, bit)
    return state


def set_part(data: Any, name: str, value: Array) -> None:
    """The reverse of `get_part`."""
    if (bit := components().get(name)) is None:
        getattr(data, name)[...] = value
    else:
        sys.modules["mujoco"].mj_setState(data.model, data, value, bit)


def copy_data(target: Any, source: Any) -> None:
    """Give `target` all that `source` holds, contacts included."""
    sys.modules["mujoco"].mj_copyData(target, target.model, source)


def arrays(data: Any) -> dict[str, Array]:
    """The fields that are views of the data's memory."""
    fields = {name: getattr(data, name) for name in dir(data) if name[0] != "_"}
    return {
        name: field
        for name, field in fields.items()
        if isinstance(field, np.ndarray) and field.size and field.base is not None
    }


def derived_fields(data: Any) -> list[str]:
    """The real arrays of a fixed size that MuJoCo computes from the state, such as xpos."""
    blank = type(data)(data.model)  # which has no contacts, and none of their arrays
    for name in components():
        set_part(blank, name, np.full_like(get_part(blank, name), np.nan))
    return [
        name
        for name, field in arrays(blank).items()
        if field.dtype.kind == "f" and not np.isnan(field).any()
    ]
