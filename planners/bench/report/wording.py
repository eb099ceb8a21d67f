"""What every form of the report says, as plain text."""

import re
from typing import Any, NamedTuple

from planners.bench.report.sweeps import Series, series
from planners.bench.results import CaseResult, assignments, briefly
from planners.bench.summary import Row, summarise

HEADER = ["planner", "cost", "gap %", "prepare", "env steps", "act median", "act p99", "episode"]
_KINDS = {
    "planner": "Planners are given the model: the dynamics and the cost.",
    "agent": "Agents are not: they learn from the plant's observations and rewards alone.",
    "supplied": "What a supplied policy was given, and what making it cost, is not known here.",
}
_COLUMNS = (
    "± is a 95% interval over episodes and training seeds; gaps are paired by episode. "
    "prepare is the CPU time of training, or of planning up to the first action. "
    "act and episode are wall times after that, replanning included."
)


class Table(NamedTuple):
    """One case, or one line through a sweep. The first row of `cells` is the header."""

    title: str
    caption: str
    cells: list[list[str]]
    notes: list[str]


def table(case: CaseResult) -> Table:
    """A case's rows, formatted."""
    rows, changed = summarise(case), case.plant["settings"]
    facts = [f"{_settings(changed)}."] if changed else []
    if wrong := {k: v for k, v in case.model["settings"].items() if changed.get(k) != v}:
        facts.append(f"The planners' model has {_settings(wrong)}.")
    first, last = case.seeds[0], case.seeds[-1]
    span = f"{len(case.seeds)} episodes, seeds {first} to {last}"
    facts.append(f"{span if last > first else f'1 episode, seed {first}'}.")
    if measured := next((row for row in rows if row.reference), None):
        exact = f", {sum(case.optimum) / len(case.optimum):.6g}" if case.optimum else ""
        facts.append(f"Gaps are to the {measured.reference}{exact}.")
    notes = [f"{row.planner}: {note}" for row in rows for note in row.notes]
    return Table(case.title, " ".join(facts), [HEADER, *map(_cells, rows)], notes)


def sweep_table(line: Series) -> Table:
    """Each planner's cost at each value."""
    rows = [summarise(case) for case in line.cases]
    cells = [[briefly(v), *map(_cost, each)] for v, each in zip(line.values, rows, strict=True)]
    header = [line.keyword, *(row.planner for row in rows[0])]
    return Table(line.title, "The tables above have the gaps and the notes.", [header, *cells], [])


def all_tables(cases: list[CaseResult]) -> list[Table]:
    """One for each case, and then those of a sweep."""
    return [*map(table, cases), *map(sweep_table, series(cases))]


def explanation(cases: list[CaseResult]) -> list[str]:
    """The paragraphs under the tables."""
    runs = [run for case in cases for run in case.runs]
    kinds = {run.kind for run in runs}
    access = [text for kind, text in _KINDS.items() if kind in kinds]
    if "planner" not in kinds and "agent" in kinds:
        access.insert(0, _KINDS["planner"])
    budgets: dict[tuple[str, int], set[int | None]] = {}
    memories = set()
    for run in runs:
        if run.training is not None:
            steps = run.training["configuration"]["recipe"]["steps"]
            budgets.setdefault((run.planner, steps), set()).add(run.seed)
            memories.add(run.training["configuration"].get("memory", 1))
    trained = [f"{name} {len(seeds)} × {steps:,}" for (name, steps), seeds in budgets.items()]
    if trained:
        access.append(f"Training seeds × steps: {'; '.join(trained)}. env steps adds validation.")
    if counts := " or ".join(map(str, sorted(memories - {1}))):
        access.append(f"With sensors, an agent sees its last {counts} observations.")
    return [" ".join(access), _COLUMNS]


def _settings(settings: dict[str, Any]) -> str:
    """Checksums only tell stored work apart."""
    return re.sub(r" \(checksum [^)]*\)", "", ", ".join(assignments(settings)))


def _cost(row: Row) -> str:
    if row.cost is None:
        return row.status
    if row.cost_interval == 0:
        return f"{row.cost:#.6g}"
    return f"{row.cost:#.6g} ± " + (
        "?" if row.cost_interval is None else f"{row.cost_interval:.2g}"
    )


def _cells(row: Row) -> list[str]:
    name = row.planner + (" (partly failed)" if row.status == "failed" and row.runs else "")
    if row.cost is None:
        return [name, row.status, *[""] * (len(HEADER) - 2)]
    return [
        name,
        _cost(row),
        "–" if row.gap_percent is None else _gap(row.gap_percent, row.gap_interval or 0.0),
        duration(row.preparation_cpu_seconds),
        "–" if row.environment_steps is None else f"{row.environment_steps:,}",
        duration(row.action_median_seconds),
        duration(row.action_p99_seconds),
        duration(row.episode_seconds),
    ]


def _gap(percent: float, interval: float) -> str:
    style = "z.3f" if abs(percent) < 10 else ".1f" if abs(percent) < 1e5 else ".2g"
    spread = format(interval, style)
    return format(percent, style) + (f" ± {spread}" if float(spread) else "")


def duration(seconds: float | None) -> str:
    """A time in the unit that suits it."""
    if seconds is None:
        return "–"
    unit, size = ("s", 1.0) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    value = seconds / size
    return f"{value:.{0 if value >= 10 else 1}f} {unit}"
