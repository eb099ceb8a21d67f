"""Take guesses to the floors of their basins, side by side, and return the best."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planners.core.budget import NEVER, Deadline
from planners.core.frame import ScaledModel
from planners.core.path import Path
from planners.polish.constraints import ConstraintRows
from planners.polish.descent import FULL, MOST_STEPS, Accuracy, Descent
from planners.polish.expansion import expand
from planners.polish.quadratic import Quadratic
from planners.polish.trials import measure, run, try_steps

OUT_OF_TIME = "time_budget ran out"
UNFINISHED = "its steps ran out"
_SAME_BASIN = 0.05  # in the frame
_KINK_CHECKS = 6  # steps between two


class Polished(NamedTuple):
    """A true path, the value near it, and how it was come by."""

    path: Path
    quadratic: Quadratic | None = None
    smooth: bool = False  # whether `path` is a smooth local minimum that `quadratic` describes
    trouble: str = ""  # why the polish did not converge, if it did not
    iterations: int = 0
    minima: int = 1  # how many different ones it found
    origin: int = 0  # which guess it came from
    stage: str = "polish"


def better(*found: Polished | None) -> Polished | None:
    """The first, unless a later one is better by more than the polish's accuracy."""
    leader = None
    for each in filter(None, found):
        violation, cost = each.path.merit
        slack = 1e-7 * each.path.cost_scale if cost < np.inf else 0.0
        if leader is None or (violation, cost + slack) < leader.path.merit:
            leader = each
    return leader


def polish(
    scaled: ScaledModel,
    guesses: list[Path],
    deadline: Deadline = NEVER,
    rival: Polished | None = None,
    distinct: bool = False,
    accuracy: Accuracy = FULL,
) -> Polished | None:
    """The best path that the guesses lead to, or None if all of them overflow.

    A guess's states need not follow from its controls, so nothing is ever replayed in open loop.
    Guesses that come close to one another are merged, unless they are `distinct`. Those that
    cannot catch up with a `rival` in time are dropped, and if all are, the result is None too.
    """
    if rival is not None and deadline.remaining < 0:
        return None
    constraints = ConstraintRows(scaled.model, scaled.space, guesses[0])
    descents = _descend(scaled, constraints, guesses, deadline, rival, distinct, accuracy)
    return _best_true_path(scaled, constraints, descents)


def _descend(
    scaled: ScaledModel,
    constraints: ConstraintRows,
    guesses: list[Path],
    deadline: Deadline,
    rival: Polished | None,
    distinct: bool,
    accuracy: Accuracy,
) -> list[Descent]:
    """All descents take each phase of a step together, in the same calls of the model."""
    model, space, start = scaled.model, scaled.space, guesses[0].start
    states = np.stack([guess.states for guess in guesses], axis=1)
    controls = np.stack([guess.controls for guess in guesses], axis=1)
    measured = measure(model, constraints, start, states, controls)
    descents = [
        Descent(scaled, constraints, start, measured.take(i), accuracy) for i in range(len(guesses))
    ]
    running = descents
    for iteration in range(1, MOST_STEPS + 1):
        sites = [descent.sites() for descent in running]
        expansions = expand(model, space, [site for site, _ in sites])
        rows = constraints.expand([(site.path, site.frame, weights) for site, weights in sites])
        proposals = map(Descent.propose, running, expansions, rows)
        moving = {d: step for d, step in zip(running, proposals, strict=True) if step is not None}
        trials = try_steps(model, space, constraints, list(moving.values()))
        for descent, tried in zip(moving, trials, strict=True):
            descent.accept(tried)
        running = [d for d in running if d.running]
        running = running if distinct else _worth_continuing(descents, running, rival)
        if not running or iteration % _KINK_CHECKS == 0:
            running = _with_kinks_noticed(descents, running)
        stop = iteration >= accuracy.steps and not any(d.kinked for d in running)
        if stop or not running or deadline.remaining < 0:
            break
    for descent in running:
        late = deadline.remaining < 0
        descent.trouble = OUT_OF_TIME if late else UNFINISHED
    return descents


def _with_kinks_noticed(descents: list[Descent], running: list[Descent]) -> list[Descent]:
    """If the cheapest path lies on kinks, it and the running ones go on allowing for them."""
    live = [d for d in descents if (d in running or not d.running) and d.solution is not None]
    cheapest = min(live, key=lambda d: (not d.feasible, d.path.cost), default=None)
    if cheapest is None or not cheapest.on_kinks():
        return running
    running = list(dict.fromkeys([cheapest, *running]))
    for descent in running:
        descent.expect_kinks()
    return running


def _worth_continuing(
    descents: list[Descent], running: list[Descent], rival: Polished | None
) -> list[Descent]:
    """Drop those that have joined a better one's basin, or that cannot catch up with a minimum.

    The latter saves from a fifth to three quarters of the steps, where there are several basins.
    """
    done = [d for d in descents if d.converged and d.feasible]
    minima = [(d.path.cost, d.iterations) for d in done]
    if rival is not None and not rival.trouble and not rival.path.violations.any():
        minima.append((rival.path.cost, rival.iterations))
    lowest, iterations = min(minima, default=(np.inf, 0))
    kept: list[Descent] = []
    for descent in sorted(running, key=lambda d: d.savings[-1]):
        behind, late = descent.path.cost - lowest, descent.iterations > 2 * iterations + 20
        if behind > 0 and (late or behind > 100 * max(descent.savings)):
            continue
        if not any(_same_basin(other, descent) for other in done + kept):
            kept.append(descent)
    return kept


def _same_basin(first: Descent, second: Descent) -> bool:
    every = len(first.path.states) // 8 + 1
    apart = first.path.states[::-every] - second.path.states[::-every]
    return bool(np.abs(apart @ first.frame.coordinates).max() < _SAME_BASIN)


def _best_true_path(
    scaled: ScaledModel, constraints: ConstraintRows, descents: list[Descent]
) -> Polished | None:
    """Close what gaps are left by running the model under each descent's feedback."""
    finished = [d for d in descents if not d.running and d.solution is not None]
    minima = [d for d in finished if d.converged and d.feasible]
    lowest = min(minima, key=lambda d: d.path.cost, default=None)
    finalists = [
        d for d in finished if lowest is None or d is lowest or d.path.cost < lowest.path.cost
    ]
    gappy = [d for d in finalists if not np.abs(d.guess.gaps @ d.frame.coordinates).sum() < 1e-9]
    paths = {d: d.guess for d in finalists}
    if gappy:
        closed = run(
            scaled.model, scaled.space, constraints, [d.step(0.0) for d in gappy], np.zeros(1)
        )
        paths |= {d: closed.take(i) for i, d in enumerate(gappy)}
    results = []
    for descent, true in paths.items():
        assert descent.local is not None
        violations = constraints.violations(true.rows, descent.local.rows.slopes)
        states, controls, costs = map(np.ascontiguousarray, true[:3])
        path = replace(
            descent.path, states=states, controls=controls, costs=costs, violations=violations
        )
        results.append((path, descent))
    if not results or min(path.cost for path, _ in results) == np.inf:
        return None
    path, winner = min(results, key=lambda pair: pair[0].merit)
    assert winner.local is not None
    quadratic = winner.local.quadratic(scaled.space, winner.solution)
    costs = np.sort(
        [d.path.cost for d in descents if d.local and d.savings[-1] < 1e-2 * d.path.cost_scale]
    )
    return Polished(
        path,
        quadratic and replace(quadratic, path=path),
        smooth=winner.converged and not winner.kinked and quadratic is not None,
        trouble=winner.trouble,
        iterations=winner.iterations,
        minima=1 + int((np.diff(costs) > 0.05 * path.cost_scale).sum()),
        origin=descents.index(winner),
    )
