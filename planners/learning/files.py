"""A learned planner's file: its models as plain arrays, in the planners' archive."""

import os
import pickle
from dataclasses import fields, is_dataclass
from typing import Any

import cloudpickle
import numpy as np

from planners.learning.policy import Knowledge
from planners.learning.spaces import Clock
from planners.storage.archive import damaged, read_archive, write_archive
from tsa_gym.arrays import Array
from tsa_gym.fitting.basis import Basis
from tsa_gym.fitting.model import Costs, Inputs, Model
from tsa_gym.fitting.support import Support
from tsa_gym.fitting.surface import Regressed, Surface

Path = str | os.PathLike[str]

_VERSION = 2  # of the parts' fields, which the file names; 1 has no `Costs.least`
_PARTS = {
    part.__name__: part
    for part in (Knowledge, Clock, Model, Basis, Inputs, Costs, Support, Surface, Regressed)
}


def is_learned(path: Path) -> bool:
    """Whether the saved planner is a learned one."""
    return "learned" in read_archive(path)[0]


def write(path: Path, contents: dict[str, Any]) -> None:
    """`contents` holds numbers, arrays, lists and the parts of a `Knowledge`."""
    arrays: dict[str, Array] = {}

    def stored(array: Array, kind: str) -> dict[str, str]:
        arrays[name := f"array{len(arrays)}"] = array
        return {kind: name}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return stored(value, "array")
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        if is_dataclass(value) and type(value).__name__ in _PARTS:
            parts = {each.name: plain(getattr(value, each.name)) for each in fields(value)}
            return {"part": type(value).__name__, "fields": parts}
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, np.generic):
            return value.item()
        return stored(np.frombuffer(cloudpickle.dumps(value), np.uint8), "pickle")

    learned = {name: plain(value) for name, value in contents.items()}
    write_archive(path, {"learned": learned, "learned_version": _VERSION}, arrays)


def read(path: Path, allow_pickle: bool) -> dict[str, Any]:
    """What `write` was given."""
    header, arrays = read_archive(path)
    if "learned" not in header:
        raise ValueError(f"{path} holds a planner that was not learned. Use TSAPlanner.load.")
    if header.get("learned_version") not in range(1, _VERSION + 1):
        raise ValueError(f"{path} was learned by a newer release. Upgrade tsa-gym.")

    def restored(value: Any) -> Any:
        if isinstance(value, list):
            return [restored(each) for each in value]
        if not isinstance(value, dict):
            return value
        if "pickle" in value:
            if not allow_pickle:
                raise PermissionError
            return pickle.loads(arrays[value["pickle"]].tobytes())
        if "array" in value:
            return arrays[value["array"]].astype(float, casting="safe")
        return _PARTS[value["part"]](**{k: restored(v) for k, v in value["fields"].items()})

    try:
        return {name: restored(value) for name, value in header["learned"].items()}
    except PermissionError:
        raise ValueError(
            f"{path} holds a scikit-learn regressor as a pickle, and opening that can run any "
            "code. If you trust the file, pass allow_pickle=True."
        ) from None
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged(path) from error
