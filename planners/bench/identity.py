"""Digests that tell one configuration from another, so that stored work is reused safely."""

import hashlib
import json
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import tsa_gym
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
    """A hash of what the problem's functions return at fixed probes, to nine digits."""

    def pattern(*shape: int) -> Any:
        return np.sin(np.arange(1.0, np.prod(shape) + 1) * 2.4).reshape(shape)

    def weigh(values: Any) -> float:
        values = np.nan_to_num(np.ravel(values), posinf=0.0, neginf=0.0)
        return float(np.abs(values) @ (2 + pattern(values.size)) + values.sum() / 2)

    start, (low, high) = problem.initial_state, problem.control_bounds
    sizes = (np.abs(start).max() or 1.0) * np.array([0.0, 0.1, 0.3, 1.0, 3.0])[:, None]
    states = np.vstack([start + sizes * pattern(5, len(start)), np.outer([0.5, 0, -1], start)])
    controls = low + (high - low) * (1 + pattern(len(states), len(low))) / 2
    steps = np.unique(np.linspace(0, problem.n_steps - 1, 50).astype(int)).tolist()
    with np.errstate(all="ignore"):
        answers = (
            (*problem.advance(states, controls, n), problem.constraint_values(states, n + 1))
            for n in steps
        )
        by_step = np.array([[weigh(part) for part in answer] for answer in answers])
        parts = [*by_step.T, problem.final_cost(states), start, low, high]
    parts += [problem.dt, problem.n_steps, problem.discount]
    parts += [0.0 if problem.control_set is None else problem.control_set]
    parts += [0.0 if problem.grid is None else problem.grid.modes]
    return digest([f"{weigh(part):.8e}" for part in parts])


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
