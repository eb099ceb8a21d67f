"""The report for a terminal, as Markdown, and as CSV."""

import csv
import io
import json
import re
import textwrap
from dataclasses import asdict, fields
from typing import Any

from planners.bench.report.wording import all_tables, explanation
from planners.bench.results import FORMAT, CaseResult
from planners.bench.summary import Row, summarise

_WIDTH = 100


def terminal(cases: list[CaseResult]) -> str:
    """Aligned columns."""
    blocks = []
    for title, caption, cells, notes in all_tables(cases):
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [title, textwrap.fill(caption, _WIDTH), ""]
        for name, *figures in cells:
            padded = [name.ljust(widths[0]), *map(str.rjust, figures, widths[1:])]
            lines.append("  ".join(padded).rstrip())
        blocks.append("\n".join([*lines, *([""] if notes else []), *notes]))
    closing = "\n".join(textwrap.fill(text, _WIDTH) for text in explanation(cases))
    return "\n\n".join([*blocks, closing])


def markdown(cases: list[CaseResult]) -> str:
    """A heading and a pipe table for each case."""

    def text(plain: str) -> str:
        # An underscore inside a word is not emphasis, and names are easier to read unescaped.
        return re.sub(r"[\\`*<>\[\]|&$~]|\b_|_\b", r"\\\g<0>", plain)

    blocks = []
    for title, caption, (header, *cells), notes in all_tables(cases):
        rule = ["---", *["--:"] * (len(header) - 1)]
        lines = (f"| {' | '.join(map(text, line))} |" for line in (header, rule, *cells))
        blocks += [f"### {title}", text(caption), "\n".join(lines)]
        blocks += ["\n".join(f"- {text(note)}" for note in notes)] if notes else []
    return "\n\n".join([*blocks, *map(text, explanation(cases))]) + "\n"


def as_csv(cases: list[CaseResult], versions: dict[str, str]) -> str:
    """A line for each `Row`, with what it takes to repeat it."""
    output = io.StringIO()
    context = ["model_settings", "first_seed", "training_seeds", "versions", "format"]
    writer = csv.writer(output)
    writer.writerow([*(each.name for each in fields(Row)), *context])
    for case in cases:
        model = json.dumps(case.model["settings"])
        for row in summarise(case):
            seeds = [r.seed for r in case.runs if r.planner == row.planner and r.seed is not None]
            cells = asdict(row) | {
                "notes": "; ".join(row.notes),
                "settings": json.dumps(row.settings),
            }
            rest = [model, case.seeds[0], json.dumps(seeds), json.dumps(versions), FORMAT]
            writer.writerow(map(_not_a_formula, [*cells.values(), *rest]))
    return output.getvalue()


def _not_a_formula(cell: Any) -> Any:
    """Spreadsheets run text that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
