"""Tell a problem from another, or from its earlier self, by what its functions give at probes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tsa_gym.arrays import Array
from tsa_gym.functions import DERIVATIVES, arguments, signature
from tsa_gym.probes import as_rows
from tsa_gym.problem import Problem

Fingerprint = dict[str, Array]

OPTIONAL_PARTS = (
    "control constraint",
    "terminal constraint",
    "terminal equality",
    "reference",
    "until",
    "forcing",
)
_CHECKED = 8  # steps at each action; they take turns, so a change at any step is soon seen
_SAME = 1e-9  # of a function's largest answer: above an inner solver's jitter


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
            if values.shape != was.shape or not _agree(values, was, floor + 1e-8 * sizes):
                return name
        return None

    # The known probes fit the problem only if its settings are the same.
    probes = known["probe states"], known["probe controls"]
    return first(_settings(problem, control_set)) or first(_answers(problem, *probes))


def checksum(values: ArrayLike) -> float:
    """One number that moves with every entry, and in which rounding errors do not cancel."""
    flat = np.nan_to_num(np.ravel(values), posinf=0.0, neginf=0.0)
    return float(np.abs(flat) @ (2 + _pattern(flat.size)) + flat.sum() / 2)


def _agree(first: Array, other: Array, allowed: Array) -> bool:
    """`allclose`, which under NumPy 1.26 fails on an infinity if its tolerance is an array."""
    with np.errstate(invalid="ignore"):
        near = (np.abs(first - other) <= allowed) | (first == other)
    return bool((near | (np.isnan(first) & np.isnan(other))).all())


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
    problem = problem.guarded()  # the probes may be outside a function's domain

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
        forced = range(0 if problem.forcing is None else last + 1)
        first = states[:1], controls[:1]
        ends = [] if problem.until is None else steps
        return answers | {
            "terminal cost": problem.final_cost(states),
            "course in time": course,
            "control constraint": np.array(list(limits)),
            "terminal constraint": problem.terminal_constraint_values(states),
            "terminal equality": problem.terminal_equality_values(states),
            "until": np.array([problem.ending_values(states, n + 1) for n in ends]),
            "reference": np.array([checksum(problem.reference_at(t)) for t in times]),
            "forcing": np.array([checksum(problem.next_states(*first, n)) for n in forced]),
        }


class Snapshot:
    """What the user's functions answer now, to notice when a forecast or a setpoint changes.

    They are tried on and beside a path from step `first`, whose `states` have a row more than its
    `controls`. By default it stays at the start. A `fixed` problem is never called.
    """

    def __init__(
        self,
        problem: Problem,
        states: Array | None = None,
        controls: Array | None = None,
        first: int = 0,
    ) -> None:
        self._problem, self._first, self._latest, self._turn = problem.guarded(), first, first, 0
        self._steps = range(first, problem.n_steps if controls is None else first + len(controls))
        self._calls: dict[int | None, list[_Call]] = {}  # under None, those that no step owns
        self._forecasts: dict[int, int] = {}
        if not problem.fixed:
            with np.errstate(all="ignore"):
                self._record(states, controls)

    def changed(self, n: int) -> bool:
        """Whether any answer from step n on is another now.

        It tries every step at an episode's start, which is when n is `first` or has gone back.
        """
        if not self._forecasts:
            return False
        steps: Iterable[int] = (left := range(max(n, self._first), self._steps.stop))
        if self._first < n and self._latest <= n and len(left) > _CHECKED:
            stride, self._turn = -(-(len(left) - 1) // (_CHECKED - 1)), self._turn + 1
            # Counted from the end, which stays where it is as n moves on.
            steps = [n, *left[len(left) - 1 - self._turn % stride : 0 : -stride]]
        self._latest, problem = n, self._problem
        with np.errstate(all="ignore"):
            return any(call.differs() for k in (None, *steps) for call in self._calls[k]) or any(
                forecast_key(problem, k) != self._forecasts[k] for k in (*steps, problem.n_steps)
            )

    def _record(self, states: Array | None, controls: Array | None) -> None:
        problem, steps, samples = self._problem, self._steps, self._problem.sample_controls()
        if states is None or controls is None:
            states = np.broadcast_to(problem.initial_state, (len(steps) + 1, problem.state_dim))
            controls = np.broadcast_to(samples[2], (len(steps), problem.control_dim))
        # Beside the path too: a setpoint that flips about the state leaves its cost the same.
        sizes = np.abs(states).max(axis=0)
        shift = np.where(sizes > 0, sizes, sizes.max() or problem.state_scale)
        shift = shift * np.random.default_rng(0).uniform(0.02, 0.05, len(shift))

        def call(name: str, levels: Array, n: int) -> _Call:
            on = states[levels + ("T" in signature(problem, name))]
            inputs = np.vstack([controls[levels], np.tile(samples[1], (len(levels), 1))])
            if name.startswith("terminal"):
                on = np.vstack([on[1:], states[-1]])
            given = arguments(problem, name, np.vstack([on, on + shift]), inputs, n)
            return _Call(functions[name], given, max(_SAME, 100 * problem.precision))

        functions = {name: f for name, f in problem.functions.items() if name not in DERIVATIVES}
        timed = [name for name in functions if "t" in signature(problem, name).lower()]
        timed = [] if problem.autonomous else timed
        spread = np.unique(np.linspace(0, len(steps) - 1, _CHECKED).astype(int))
        self._calls[None] = [call(name, spread, 0) for name in functions if name not in timed]
        for level, n in enumerate(steps):
            self._calls[n] = [call(name, np.array([level]), n) for name in timed]
        self._forecasts = {n: forecast_key(problem, n) for n in (*steps, problem.n_steps)}


def forecast_key(problem: Problem, n: int) -> int:
    """A hash of what step n reads from the user's reference and forcing."""
    return hash(tuple(each.tobytes() for each in problem.forecast(n)))


class _Call:
    """A guarded function, which leaves its arguments alone, and what it first gave for them."""

    def __init__(self, function: Any, given: list[Any], share: float) -> None:
        self._function, self._given, self._share = function, given, share
        self._answer = as_rows(function(*given))

    def differs(self) -> bool:
        now, then = np.asarray(self._function(*self._given)), self._answer
        if now.size != then.size:
            return True
        if now.tobytes() == then.tobytes():
            return False
        allowed = self._share * np.where(np.isfinite(then), np.abs(then), 0.0).max(axis=0)
        return not _agree(as_rows(now), then, allowed)
