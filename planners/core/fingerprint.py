"""Tell one problem from another, by its settings and by what its functions return at probes."""

import numpy as np
from numpy.typing import ArrayLike

from tsa_gym.arrays import Array
from tsa_gym.problem import Problem

Fingerprint = dict[str, Array]

OPTIONAL_PARTS = (
    "control constraint",
    "terminal constraint",
    "terminal equality",
    "reference",
    "until",
)


def fingerprint(problem: Problem, control_set: Array | None = None) -> Fingerprint:
    """Settings, probes and answers. `control_set` is the environment's, if it has one."""
    start, (low, high) = problem.initial_state, problem.working_bounds
    sizes = (np.abs(start).max() or 1.0) * np.array([0.0, 0.1, 0.3, 1.0, 3.0])[:, None]
    states = np.vstack([start + sizes * _pattern(5, len(start)), np.outer([0.5, 0, -1], start)])
    controls = low + (high - low) * (1 + _pattern(len(states), len(low))) / 2
    probes = {"probe states": states, "probe controls": controls}
    return _settings(problem, control_set) | probes | _answers(problem, states, controls)


def difference(
    known: Fingerprint, problem: Problem, control_set: Array | None = None
) -> str | None:
    """The first thing in which `problem` differs from the known one, if any."""

    def first(found: Fingerprint) -> str | None:
        for name, values in found.items():
            # Planner files of the first release have no course in time, and none of these parts.
            unrecorded = {"course in time": values}
            if name in OPTIONAL_PARTS:
                unrecorded[name] = values[..., :0]
            was = (unrecorded | known)[name]
            sizes = np.where(np.isfinite(values), np.abs(values), 0.0)
            floor = 1e-11 * sizes.max(axis=-1, keepdims=True, initial=0)
            if values.shape != was.shape or not np.allclose(values, was, 1e-8, floor, True):
                return name
        return None

    # The known probes fit the problem only if its settings are the same.
    probes = known["probe states"], known["probe controls"]
    return first(_settings(problem, control_set)) or first(_answers(problem, *probes))


def checksum(values: ArrayLike) -> float:
    """One number that moves with every entry, and in which rounding errors do not cancel."""
    flat = np.nan_to_num(np.ravel(values), posinf=0.0, neginf=0.0)
    return float(np.abs(flat) @ (2 + _pattern(flat.size)) + flat.sum() / 2)


def _pattern(*shape: int) -> Array:
    return np.sin(np.arange(1.0, np.prod(shape) + 1) * 2.4).reshape(shape)


def _settings(problem: Problem, control_set: Array | None) -> Fingerprint:
    settings = {
        "state size": problem.state_dim,
        "dt": problem.dt,
        "number of steps": problem.n_steps,
        "discount": problem.discount,
        "control bounds": problem.control_bounds,
        "control set": [] if control_set is None else control_set,
        "initial state": problem.initial_state,
    }
    return {name: np.array(value, dtype=float) for name, value in settings.items()}


def _answers(problem: Problem, states: Array, controls: Array) -> Fingerprint:
    def at(n: int) -> tuple[Array, ...]:
        return *problem.advance(states, controls, n), problem.constraint_values(states, n + 1)

    last = problem.n_steps - 1
    steps = np.unique(np.linspace(0, last, 50).astype(int)).tolist()
    with np.errstate(all="ignore"):
        whole = map(np.array, zip(at(0), at(problem.n_steps // 2), at(last), strict=True))
        answers = dict(zip(("dynamics", "running cost", "constraint"), whole, strict=True))
        course = np.array([list(map(checksum, at(n))) for n in steps]).T
        limits = (problem.control_constraint_values(states, controls, n) for n in steps)
        times = problem.dt * np.arange(0 if problem.reference is None else last + 2)
        ends = [] if problem.until is None else steps
        return answers | {
            "terminal cost": problem.final_cost(states),
            "course in time": course,
            "control constraint": np.array(list(limits)),
            "terminal constraint": problem.terminal_constraint_values(states),
            "terminal equality": problem.terminal_equality_values(states),
            "until": np.array([problem.ending_values(states, n + 1) for n in ends]),
            "reference": np.array([checksum(problem.reference_at(t)) for t in times]),
        }
