"""Find the slips in a user's functions that would give a wrong answer in silence."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tsa_gym.arrays import Array
from tsa_gym.functions import DERIVATIVES, arguments, signature
from tsa_gym.probes import Probes, as_rows

PROMISES: tuple[str, ...] = ("rows", "repeats", "autonomous", "jacobians")

# Shares of how much a result varies between probes. An inner solver that is warm-started stays
# below the first, and one that chooses its steps for the whole batch below the second.
_SAME, _SAME_ALONE = 1e-4, 1e-2
_ROUGH, _WRONG = 0.02, 0.2  # a derivative's relative error, from which it is named, and refused
_TIMES = 24


class Fault(NamedTuple):
    """A broken promise, or None for one that is only bent."""

    promise: str | None
    message: str


def faults(probes: Probes, precision: float) -> Iterator[Fault]:
    """At most one for each function."""
    problem, broken = probes.problem, set()
    for name in probes.functions:
        if fault := _Trial(probes, name, precision).fault():
            broken.add(name)
            yield fault
    for name, of in DERIVATIVES.items():
        if name in probes.functions and not broken & {name, of}:
            error, by = max(_derivative_errors(probes, name, precision))
            if error > _ROUGH:
                given = "jacobians" if problem.A is None else name
                yield Fault(
                    "jacobians" if error > _WRONG else None,
                    f"{name} does not agree with {of}: its derivative by the {by} is off by "
                    f"{error:.0%}. Look for a sign, a factor such as dt, or a transpose; or drop "
                    f"{given}, and planners take differences.",
                )


class _Trial:
    """One function, called in several ways that must all give the same."""

    def __init__(self, probes: Probes, name: str, precision: float) -> None:
        self._probes, self._name, self._precision = probes, name, precision
        self._timed = "t" in signature(probes.problem, name).lower()

    def fault(self) -> Fault | None:
        problem, name, count = self._probes.problem, self._name, len(self._probes.states)
        for n in sorted({0, (problem.n_steps - 1) * self._timed}):
            first = self._answer(n)
            if self._differ(first, [self._answer(n)], _SAME):
                return Fault(
                    "repeats",
                    f"{name} gave two answers for the same arguments, so it is random or keeps a "
                    "memory. Take the noise out of it and give its size as the environment's "
                    "process_noise; put anything that it remembers in the state.",
                )
            shuffled = self._answer(n, slice(None, None, -1))[::-1]
            alone = [self._answer(n, slice(i, i + 1)) for i in range(0, count, 2)]
            if self._differ(first, [shuffled], _SAME) or self._differ(
                first, [np.vstack(alone)], _SAME_ALONE, slice(None, None, 2)
            ):
                return Fault(
                    "rows",
                    f"{name} mixes the rows of a batch: one state's result depends on the others. "
                    "Look for u[0] or y[0] where u[:, 0] or y[:, 0] is meant, or for a sum, norm "
                    "or maximum without axis=1. If it takes one state, pass batched=False.",
                )
        if problem.autonomous and self._timed:
            steps = np.unique(np.linspace(0, problem.n_steps - 1, _TIMES).astype(int)).tolist()
            if self._differ(first, [self._answer(n) for n in steps[:-1]], _SAME):
                return Fault(
                    "autonomous",
                    f"The problem is declared autonomous, but {name} depends on t. "
                    "Drop autonomous=True.",
                )
        return None

    def _answer(self, n: int, rows: slice = slice(None)) -> Array:
        probes = self._probes
        return probes.answer(self._name, probes.states[rows], probes.controls[rows], n)

    def _differ(
        self, first: Array, others: list[Array], share: float, rows: slice = slice(None)
    ) -> bool:
        """Entries that are undefined on either side say nothing."""
        if any(other.shape != first[rows].shape for other in others):
            return True
        finite = np.where(np.isfinite(first), first, np.nan)
        spread = np.fmax.reduce(finite) - np.fmin.reduce(finite)
        rounding = 100 * self._precision * np.fmax.reduce(np.abs(finite), axis=None, initial=0.0)
        allowed = np.fmax(share * spread, rounding)
        return bool((np.abs(np.array(others) - first[rows]) > allowed).any())


def _derivative_errors(probes: Probes, name: str, precision: float) -> Iterator[tuple[float, str]]:
    """The median relative error along random directions, by the states and by the controls."""
    problem, of, states, controls = (
        probes.problem,
        DERIVATIVES[name],
        probes.states,
        probes.controls,
    )
    function, n = probes.functions.get(of) or getattr(problem, of), problem.n_steps // 2
    costates = probes.costates if "p" in signature(problem, name) else np.ones((len(states), 1))
    given = as_rows(
        probes.functions[name](*arguments(problem, name, states, controls, n, costates))
    )
    point, size, nudge = np.hstack([states, controls]), states.shape[1], precision**0.2
    by_state, by_control = np.zeros((2, *point.shape))
    travel = np.minimum(problem.n_steps * probes.moves, probes.sizes)
    by_state[:, :size] = travel * probes.directions
    turns = np.random.default_rng(0).uniform(-1, 1, controls.shape)
    by_control[:, size:] = probes.control_ranges * turns
    for by, moves in [("states", by_state), ("controls", by_control)][
        : 1 + (given.shape[1] > size)
    ]:
        rows = np.vstack([point + nudge * moves, point, point - nudge * moves])
        found = as_rows(function(*arguments(problem, of, rows[:, :size], rows[:, size:], n)))
        terms = found.reshape(3, len(point), -1) * costates / nudge
        ahead, here, behind = terms.sum(axis=2)
        true = (ahead - behind) / 2
        # A kink, or rounding, leaves the difference itself in doubt.
        doubt = np.abs(ahead + behind - 2 * here) + 10 * precision * np.abs(terms[1]).sum(axis=1)
        claimed = (given * moves[:, : given.shape[1]]).sum(axis=1)
        misses = np.maximum(np.abs(claimed - true) - doubt, 0.0)
        if not (known := np.isfinite(misses)).any():
            yield 0.0, by
            continue
        # A short step is nearly the identity, which would hide an error in all the rest.
        kept = (costates * moves[:, :size]).sum(axis=1) if of == "step" else 0 * true
        scale = min(
            np.median(np.maximum(np.abs(true - part), np.abs(claimed - part))[known])
            for part in (0 * true, kept)
        )
        yield float(np.median(misses[known]) / (scale or 1.0)), by
