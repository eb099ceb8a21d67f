"""Digests that tell one configuration from another, so that stored work is reused safely."""

import hashlib
import json
import os
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from planners.core.fingerprint import OPTIONAL_PARTS, checksum, fingerprint
from tsa_gym import Problem, source

_LIBRARIES = ("tsa-gym", "gymnasium", "numba", "numpy", "scikit-learn", "scipy")
_EXTRAS = ("daqp", "stable-baselines3", "torch")
_FOLDER = Path(__file__).parents[1]
_HASH_AT_IMPORT = source.hash_source(_FOLDER)


def plain(value: Any) -> Any:
    """`value` as it would come back from JSON: lists for tuples and arrays."""

    def as_list(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        if sparse.issparse(item):
            entries = item.tocoo()
            return {"shape": item.shape, "entries": [entries.row, entries.col, entries.data]}
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        raise ValueError(f"A setting must be a number, text or an array, got {item!r:.60}.")

    # JSON has no infinity, and a bound may be one.
    return json.loads(json.dumps(value, default=as_list), parse_constant=str)


def digest(value: Any) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def problem_digest(problem: Problem) -> str:
    """A hash of the problem's fingerprint, to nine digits, and of the shapes of its noise."""
    found = fingerprint(problem, problem.control_set)
    parts = [*found["course in time"], found["terminal cost"], found["initial state"]]
    parts += [*found["control bounds"], found["dt"], found["number of steps"], found["discount"]]
    parts += [found["control set"], np.zeros(0) if problem.grid is None else problem.grid.modes]
    # What came later counts only where it is present, so that stored agents keep their names.
    unbounded = np.sign(found["control bounds"]) * np.isinf(found["control bounds"])
    later = {name: found[name] for name in OPTIONAL_PARTS if found[name].size}
    later |= {"unbounded": unbounded} if unbounded.any() else {}
    sums = [f"{checksum(part):.8e}" for part in (*parts, *later.values())]
    return digest([*sums, *later])


@cache
def versions() -> dict[str, str]:
    """The installed versions of everything that a cost can depend on."""
    found = {}
    for name in (*_LIBRARIES, *_EXTRAS):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found


def source_digest() -> str:
    """A hash of this library's source as it was imported, which is the code that runs."""
    return digest([source.HASH_AT_IMPORT, _HASH_AT_IMPORT])


def source_is_edited() -> bool:
    """Whether files have changed since. Later imports and other processes then run other code."""
    now = [source.hash_source(source.FOLDER), source.hash_source(_FOLDER)]
    return now != [source.HASH_AT_IMPORT, _HASH_AT_IMPORT]
