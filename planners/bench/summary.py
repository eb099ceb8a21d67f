"""From runs to rows: means, intervals, and paired gaps."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from planners.bench.results import CaseResult, Run
from tsa_gym.arrays import Array

_FEASIBLE = 1e-6  # a violation below this is rounding: actions and observations are float32


@dataclass
class Row:
    """One planner in one case. An interval is the half-width at 95%; None stands for unknown."""

    environment: str
    scenario: str
    planner: str
    kind: str
    status: str
    episodes: int
    runs: int
    cost: float | None = None
    cost_interval: float | None = None
    gap_percent: float | None = None
    gap_interval: float | None = None
    reference: str | None = None
    preparation_cpu_seconds: float | None = None
    environment_steps: int | None = None
    action_median_seconds: float | None = None
    action_p99_seconds: float | None = None
    episode_seconds: float | None = None
    violation: float | None = None
    notes: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)  # the environment's keywords


def half_width(values: Array) -> float:
    """Of the 95% interval for the mean of a (seeds, episodes) table.

    Every seed meets the same episodes, so the entries are not independent. The variances of the
    row means and the column means are added, with Welch's degrees of freedom.
    """
    unit = np.abs(values).max() or 1.0  # a divergence charge would overflow when squared
    parts = []
    for axis in (0, 1):
        means = (values / unit).mean(axis=axis)
        if np.ptp(means) > 0:
            parts.append((means.var(ddof=1) / len(means), len(means) - 1))
    variance = sum(part for part, _ in parts)
    if variance == 0:
        return 0.0
    freedom = 1 / sum((part / variance) ** 2 / count for part, count in parts)
    return float(unit * special.stdtrit(freedom, 0.975) * np.sqrt(variance))


def summarise(case: CaseResult) -> list[Row]:
    """A row for each planner, in the order given."""
    groups: dict[str, list[Run]] = {}
    for run in case.runs:
        groups.setdefault(run.planner, []).append(run)
    return [_row(case, runs) for runs in groups.values()]


def _reference(case: CaseResult) -> tuple[str, Array]:
    """The best known costs: exact, or else the best run's. Breaking a constraint does not win."""
    if case.optimum is not None:
        return "exact optimum", np.array(case.optimum)
    finished = (run for run in case.runs if run.status == "ok")
    best = min(finished, key=lambda run: (max(run.violations) > _FEASIBLE, np.mean(run.costs)))
    name = best.planner if best.seed is None else f"{best.planner}, seed {best.seed}"
    return f"best run ({name})", np.array(best.costs)


def _row(case: CaseResult, runs: list[Run]) -> Row:
    first, finished = runs[0], [run for run in runs if run.status == "ok"]
    status = "failed" if any(run.status == "failed" for run in runs) else first.status
    row = Row(
        case.environment,
        case.scenario,
        first.planner,
        first.kind,
        status,
        episodes=len(case.seeds),
        runs=len(finished),
        notes=list(dict.fromkeys(note for run in runs for note in run.notes)),
        settings=case.plant["settings"] | case.swept,
    )
    if finished:
        if len(finished) < len(runs):
            row.notes.append(f"the figures are of the {len(finished)} of {len(runs)} runs that ran")
        _add_costs(row, case, finished)
        _add_effort(row, finished)
    return row


def _add_costs(row: Row, case: CaseResult, runs: list[Run]) -> None:
    costs = np.array([run.costs for run in runs])
    one_seed = len(runs) == 1 and runs[0].seed is not None
    one_sample = len(case.seeds) == 1 if case.random else one_seed
    if one_seed and not one_sample:
        row.notes.append("one seed, so the interval leaves out the spread between seeds")

    def interval(values: Array) -> float | None:
        return None if one_sample else half_width(values)

    row.cost, row.cost_interval = float(costs.mean()), interval(costs)
    row.reference, best = _reference(case)
    with np.errstate(all="ignore"):
        gaps = 100 * (costs - best) / abs(best.mean())
        if np.isfinite(gaps.mean()):  # not so where the best cost is 0
            row.gap_percent, row.gap_interval = float(gaps.mean()), interval(gaps)
    row.violation = max(max(run.violations) for run in runs)
    if row.violation > _FEASIBLE:
        broken = sum(violation > _FEASIBLE for run in runs for violation in run.violations)
        share = f", in {broken} of {costs.size} episodes" if costs.size > 1 else ""
        row.notes.append(f"violates the constraint by up to {row.violation:.2g}{share}")
    if diverged := sum(sum(run.diverged) for run in runs):
        row.notes.append(f"diverged in {diverged} of {costs.size} episodes")


def _add_effort(row: Row, runs: list[Run]) -> None:
    if row.kind != "supplied":
        row.preparation_cpu_seconds = float(np.mean([r.preparation_cpu_seconds or 0 for r in runs]))
        row.environment_steps = round(np.mean([run.environment_steps or 0 for run in runs]))
    seconds = np.concatenate([episode for run in runs for episode in run.action_seconds])
    row.episode_seconds = float(seconds.sum() / (len(runs) * row.episodes))
    if seconds.size:
        row.action_median_seconds, row.action_p99_seconds = np.percentile(
            seconds, [50, 99]
        ).tolist()
