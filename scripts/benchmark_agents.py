"""The manual's comparisons with RL agents, as two Markdown tables. It trains what is missing."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from tsa_gym_command import starting_up

with starting_up():
    import numpy as np

    from planners import compare
    from planners.bench.comparison import TRAINING_SEEDS
    from planners.bench.report.figures import figures
    from planners.bench.report.wording import duration, explanation
    from planners.bench.results import CaseResult
    from planners.bench.rl.agents import checked_budget, trainings
    from planners.bench.scenarios import read_cases
    from planners.bench.summary import Row, half_width, summarise
    from planners.cli.main import without_traceback
    from planners.core.atomic import atomic_write


class Table(NamedTuple):
    """A heading, and the environment and the scenario of each row."""

    heading: str
    cases: list[tuple[str, str]]


_SCENARIOS = ("nominal", "random-start", "process-noise", "on-off")
TABLES = [
    Table("Heat and advection", [(e, s) for e in ("heat", "advection") for s in _SCENARIOS]),
    Table(
        "The noisy rod, and a few sensors",
        [("hot_rod", "nominal"), ("allen_cahn", "sensors"), ("ginzburg_landau", "sensors")],
    ),
]
# LQG stays within ±0.7. At the default ±10, an agent's exploration would drown its signal.
SETTINGS = {"ginzburg_landau": {"control_bounds": (-1, 1)}}
FIGURES = {"heat, nominal": "learning", "heat, random-start": "compute"}
COLUMNS = {
    "TSA's cost": ["tsa"],
    "LQR or LQG": ["lqr"],
    "MPC": ["mpc"],
    "PPO": ["ppo"],
    "SAC or DQN": ["sac", "dqn"],
    "No control": ["zero"],
}
TIMES = {
    "Time to prepare or train": "preparation_cpu_seconds",
    "Median action": "action_median_seconds",
    "99% of actions within": "action_p99_seconds",
}


def measure(environment: str, scenario: str, args: argparse.Namespace) -> CaseResult:
    """Planners and agents go separately, which spares the planners the validation episodes."""
    settings = SETTINGS.get(environment)
    plant = read_cases(environment, scenario, settings)[0].plant
    common = {"scenarios": scenario, "settings": settings, "out": args.out, "agents": args.agents}
    common["episodes"] = args.episodes if plant.is_random else 1
    (case,) = compare(environment, "tsa,lqr,mpc,zero", **common).cases
    for algorithm in ("ppo", "sac", "dqn"):
        wanted = trainings(plant, algorithm, args.training_seeds, args.train_steps)
        stored = [(args.agents / each.file_name).is_file() for each in wanted]
        if seeds := [*stored, False].index(False) if args.no_training else len(wanted):
            budget = {"training_seeds": seeds, "train_steps": args.train_steps}
            (trained,) = compare(environment, algorithm, **common, **budget).cases
            case = replace(case, runs=case.runs + trained.runs)
    return case


def cell(case: CaseResult, names: list[str]) -> str:
    """TSA's mean cost, or another's excess over it in per cent, paired by episode."""
    runs = [run for run in case.runs if run.planner in names]
    tsa = next(run for run in case.runs if run.planner == "tsa")
    if any(run.status == "failed" for run in runs):
        return "failed"
    if not runs or tsa.status == "failed":
        return "–"
    costs, own = np.array([run.costs for run in runs]), np.array(tsa.costs)
    if names == ["tsa"]:
        return f"{own.mean():#.4g}" + (f" ± {half_width(costs):.2g}" if case.random else "")
    gaps = 100 * (costs - own) / abs(own.mean())
    mean, spread = gaps.mean(), half_width(gaps)
    digits = int(np.clip(1 - np.floor(np.log10(max(abs(mean), spread, 1e-3))), 0, 3))
    text = f"{mean:+z,.{digits}f}" + (f" ± {spread:,.{digits}f}" if round(spread, digits) else "")
    return f"{text} (1 seed)" if len(runs) == 1 and runs[0].kind == "agent" else text


def time_range(rows: list[Row], field: str) -> str:
    """From the quickest row to the slowest."""
    times = sorted(time for row in rows if (time := getattr(row, field)) is not None)
    return " to ".join(dict.fromkeys(map(duration, times[:1] + times[-1:]))) or "–"


def markdown(heading: str, cases: list[CaseResult]) -> str:
    """The table, then each row's settings and remarks, and the agents' budgets."""
    rows = [row for case in cases for row in summarise(case)]
    lines = [["Case", *COLUMNS], ["---", *["--:"] * len(COLUMNS)]]
    lines += [[case.title, *(cell(case, names) for names in COLUMNS.values())] for case in cases]
    for title, field in TIMES.items():
        groups = ([row for row in rows if row.planner in names] for names in COLUMNS.values())
        lines.append([title, *(time_range(group, field) for group in groups)])
    remarks = []
    for case in cases:
        facts = [f"{name}={value}" for name, value in case.plant["settings"].items()]
        facts.append(f"episodes: {len(case.seeds)}")
        for row in summarise(case):
            facts += [f"{row.planner} seeds: {row.runs}"] if row.kind == "agent" else []
            facts += [f"{row.planner}: {note}" for note in row.notes]
        remarks.append(f"- {case.title}: {'; '.join(facts)}")
    minutes = sum(r.preparation_cpu_seconds or 0 for c in cases for r in c.runs if r.training) / 60
    caption = (
        "Columns after TSA's cost give the per cent above it on the same episodes, so TSA loses "
        "where they are negative. ± is a 95% interval over episodes and training seeds."
    )
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    closing = f"{explanation(cases)[0]} Training took {minutes:.0f} CPU minutes."
    return "\n\n".join([f"### {heading}", caption, table, "\n".join(remarks), closing])


def run(args: argparse.Namespace) -> int:
    """Print the tables, and redraw the figures. The status is 1 if a run failed."""
    checked_budget(args.training_seeds, args.train_steps)
    measured = []
    for heading, wanted in TABLES:
        cases = []
        for environment, scenario in wanted:
            if args.only is None or environment in args.only:
                print(f"Measuring {environment}, {scenario}", file=sys.stderr)
                cases.append(measure(environment, scenario, args))
        if cases:
            print(markdown(heading, cases), end="\n\n", flush=True)
        measured += cases
    for case in measured:
        name = FIGURES.get(case.title, "") if args.images else ""
        if name and (figure := figures(case).get(name)):
            with atomic_write(args.images / f"heat-{name}.png") as file:
                figure.savefig(file, format="png", dpi=100)
    return int(any(run.status == "failed" for case in measured for run in case.runs))


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    names = list(dict.fromkeys(name for table in TABLES for name, _ in table.cases))
    add("--only", nargs="+", choices=names, metavar="NAME", help=f"of {', '.join(names)}")
    add("--episodes", type=int, metavar="N", help="where they are random; default: 30")
    add("--training-seeds", type=int, default=TRAINING_SEEDS, metavar="N", help="default: 3")
    add("--train-steps", type=int, metavar="N", help="for each agent; default: by algorithm")
    add("--no-training", action="store_true", help="use only the agents that are stored")
    add("--out", type=Path, default="results", metavar="DIR", help="default: %(default)s")
    add("--agents", type=Path, default="results/agents", metavar="DIR", help="default: %(default)s")
    add("--images", type=Path, metavar="DIR", help="redraw the manual's two figures there")
    return without_traceback(run, parser.parse_args(argv))


if __name__ == "__main__":
    raise SystemExit(main())
