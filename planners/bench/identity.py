"""Digests that tell one configuration from another, so that stored work is reused safely."""

import hashlib
import json
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import tsa_gym
from planners.core.fingerprint import checksum, fingerprint
from tsa_gym import Problem

_LIBRARIES = ("tsa-gym", "gymnasium", "numba", "numpy", "scikit-learn", "scipy")
_EXTRAS = ("osqp", "stable-baselines3", "torch")


def plain(value: Any) -> Any:
    """`value` as it would come back from JSON: lists for tuples and arrays."""

    def as_list(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        raise ValueError(f"A setting must be a number, text or an array, got {item!r:.60}.")

    return json.loads(json.dumps(value, default=as_list))


def digest(value: Any) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def problem_digest(problem: Problem) -> str:
    """A hash of the problem's fingerprint, to nine digits, and of the shapes of its noise."""
    found = fingerprint(problem, problem.control_set)
    parts = [*found["course in time"], found["terminal cost"], found["initial state"]]
    parts += [*found["control bounds"], found["dt"], found["number of steps"], found["discount"]]
    parts += [found["control set"], np.zeros(0) if problem.grid is None else problem.grid.modes]
    return digest([f"{checksum(part):.8e}" for part in parts])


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


@cache
def source_digest() -> str:
    """A hash of this library's source, which an editable install changes under one version."""
    hashed = hashlib.sha256()
    for package in (Path(tsa_gym.__file__).parent, Path(__file__).parents[1]):
        for path in sorted(package.rglob("*.py")):
            hashed.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return hashed.hexdigest()[:16]
