"""The five tables as Markdown: our numbers, the published ones, and how they differ."""

import math
from collections.abc import Sequence

from planners.paper import published
from planners.paper.experiments import Run, final_norms
from planners.paper.published import Row
from planners.paper.study import Study

_HEAT_NOTE = (
    "The cause of the gap in the errors is not known. Node counts turn on ties and rounding, which "
    "move them by about 10%; that does not explain a larger gap."
)


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Padded, so that it reads well in a terminal too."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(
        "| " + " | ".join(cell.ljust(w) for cell, w in zip(line, widths, strict=True)) + " |"
        for line in lines
    )


def report(study: Study, timings: bool = True) -> str:
    """All five tables, each followed by its differences."""
    sections = [
        f"Each pair is ours / published, from {published.CITATION}.",
        "## Table 1. Heat: 100 controls, tolerance 2·dt²",
        _errors(study.heat_by_step, published.HEAT_BY_STEP, timings, published.HEAT_NODE_RATIOS),
        _HEAT_NOTE,
        "## Table 2. Heat: dt = 0.025, more and more controls",
        _errors(study.heat_by_controls, published.HEAT_BY_CONTROLS, timings),
        "The cause of the gap in the errors is not known.",
        "## Table 3. Advection: 2 controls, tolerance dt²",
        _errors(study.advection_2_controls, published.ADVECTION_2_CONTROLS, timings),
        "## Table 4. Advection: norms of the final state",
        _norms(study.advection_2_controls[-1]),
        "## Table 5. Advection: 5 controls, tolerance dt²",
        _errors(study.advection_5_controls, published.ADVECTION_5_CONTROLS, timings),
        "The published 3041 at dt = 0.0125 is a misprint: growth by 4 nodes a level gives 13041.",
    ]
    if timings:
        sections.append("The published times are for MATLAB on one core of a laptop.")
    return "\n\n".join(sections) + "\n"


def _errors(runs: list[Run], rows: Sequence[Row], timings: bool, ratios: Sequence[str] = ()) -> str:
    by_step = rows[0].dt != rows[1].dt
    lines = []
    for i, (run, row) in enumerate(zip(runs, rows, strict=False)):
        before = runs[i - 1]
        line = {"dt": f"{row.dt}"} if by_step else {"Controls": f"{row.controls}"}
        line["Nodes"] = f"{run.nodes} / {row.nodes}"
        if ratios:
            line["Growth"] = f"{run.nodes / before.nodes:.2f} / {ratios[i]}" if i else ""
        line["V₀"] = f"{run.values[0]:#.5g}"
        line["Err₂"] = f"{run.error_2:#.3g} / {row.error_2}"
        line["Err∞"] = f"{run.error_max:#.3g} / {row.error_max}"
        # From row to row, dt or the spacing of the controls halves.
        order_2 = math.log2(before.error_2 / run.error_2)
        order_max = math.log2(before.error_max / run.error_max)
        line["Order₂"] = f"{order_2:.2f} / {row.order_2}" if i else ""
        line["Order∞"] = f"{order_max:.2f} / {row.order_max}" if i else ""
        if timings:
            line["Seconds"] = f"{run.seconds:.3f} / {row.seconds:g}"
        lines.append(line)
    table = markdown_table(list(lines[0]), [list(line.values()) for line in lines])
    return f"{table}\n\n{_differences(runs, rows)}"


def _differences(runs: list[Run], rows: Sequence[Row]) -> str:
    pairs = list(zip(runs, rows, strict=False))
    gaps = [
        f"{run.nodes / row.nodes - 1:+.0%}" if run.nodes != row.nodes else "equal"
        for run, row in pairs
    ]
    nodes = "equal the published ones" if set(gaps) == {"equal"} else f"by row: {', '.join(gaps)}"
    errors = [
        pair
        for run, row in pairs
        for pair in ((run.error_2, row.error_2), (run.error_max, row.error_max))
    ]
    return f"Our node counts {nodes}. {_agreement('errors', errors)}"


def _agreement(what: str, pairs: list[tuple[float, str]]) -> str:
    gaps = [ours - float(printed) for ours, printed in pairs]
    units = [10.0 ** -len(printed.partition(".")[2]) for _, printed in pairs]
    if all(abs(gap) <= unit for gap, unit in zip(gaps, units, strict=True)):
        return f"The {what} agree to within one unit of the last published digit."
    return f"Our {what} minus the published ones run from {min(gaps):+.3f} to {max(gaps):+.3f}."


def _norms(run: Run) -> str:
    pairs = {
        name: list(zip(ours, published.ADVECTION_NORMS[name], strict=True))
        for name, ours in final_norms(run).items()
    }
    rows = [[name, *(f"{a:.4f} / {b}" for a, b in row)] for name, row in pairs.items()]
    steps = run.problem.dt, published.ADVECTION_2_CONTROLS[-1].dt
    remark = _agreement("norms", [pair for row in pairs.values() for pair in row])
    if steps[0] != steps[1]:
        remark = f"These are not comparable: ours are at dt = {steps[0]}, and theirs at {steps[1]}."
    return f"{markdown_table([f'dt = {steps[0]}', 'L∞', 'L²'], rows)}\n\n{remark}"
