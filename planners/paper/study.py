"""Run every case of the paper's tables."""

from typing import NamedTuple

from tqdm import tqdm

from planners.paper import published
from planners.paper.experiments import Run, run_advection, run_heat

_QUICK_ROWS = 2


class Study(NamedTuple):
    """Our runs, in the order of the published rows."""

    heat_by_step: list[Run]
    heat_by_controls: list[Run]
    advection_2_controls: list[Run]
    advection_5_controls: list[Run]


def run_study(quick: bool = False) -> Study:
    """`quick` runs only the first two rows of each table."""
    rows = _QUICK_ROWS if quick else None
    tables = [
        (run_heat, published.HEAT_BY_STEP[:rows]),
        (run_heat, published.HEAT_BY_CONTROLS[:rows]),
        (run_advection, published.ADVECTION_2_CONTROLS[:rows]),
        (run_advection, published.ADVECTION_5_CONTROLS[:rows]),
    ]
    results: list[list[Run]] = []
    total = sum(len(table) for _, table in tables)
    with tqdm(total=total, unit="tree", leave=False, disable=None) as bar:
        bar.set_description("Compiling")
        run_heat(0.5, 3)  # so that no row's time includes compilation
        run_advection(0.5, 2)
        for run, table in tables:
            results.append([])
            for row in table:
                bar.set_description(f"dt = {row.dt}, {row.controls} controls")
                results[-1].append(run(row.dt, row.controls))
                bar.update()
    return Study(*results)
