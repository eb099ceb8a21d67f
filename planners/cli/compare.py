"""Compare planners and RL agents on the same episodes, and write a report."""

import argparse
from pathlib import Path
from typing import Any

from planners.adapters.sb3_files import model_path
from planners.bench.comparison import compare
from planners.bench.schedule import RANDOM_EPISODES
from planners.cli.options import add_sweep_arguments, case_arguments

_PLANNERS = "tsa,tree-only,lqr,zero"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of `tsa-gym compare`."""
    add = parser.add_argument
    add("--planners", default=_PLANNERS, metavar="A,B", help="default: %(default)s")
    add(
        "--model",
        action="append",
        default=[],
        metavar="[LABEL=]FILE[,STATS]",
        help="add a saved stable-baselines3 model, with its VecNormalize file if it has one; "
        "loading them runs their code",
    )
    add(
        "--episodes",
        type=int,
        metavar="N",
        help=f"default: {RANDOM_EPISODES}, or 1 where all are alike",
    )
    add("--seed", type=int, default=0, metavar="N", help="the first episode's; default: 0")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: %(default)s")
    add("--agents", type=Path, metavar="DIR", help="trained agents; default: agents in --out")
    add_sweep_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Print the tables. The status is 1 if any run failed."""
    planners: dict[str, Any] = {n.strip(): n.strip() for n in args.planners.split(",") if n.strip()}
    for label, files in map(_saved_model, args.model):
        if label in planners:
            raise ValueError(f"Two planners are labelled {label!r}. Use --model LABEL={files[0]}.")
        planners[label] = files
    comparison = compare(
        **case_arguments(args),
        planners=planners,
        episodes=args.episodes,
        seed=args.seed,
        training_seeds=args.training_seeds,
        train_steps=args.train_steps,
        out=args.out,
        agents=args.agents,
        jobs=args.jobs,
        scheduler=args.scheduler,
        worker_timeout=args.worker_timeout,
        fresh=args.fresh,
    )
    print(f"{comparison}\n\nFigures, CSV, JSON and report.html are in {comparison.folder}")
    return int(comparison.failed)


def _saved_model(text: str) -> tuple[str, tuple[Path, ...]]:
    """A file's own name may hold `=` or `,`, so the plainest reading that exists wins."""
    label, rest = (
        text.split("=", 1) if "=" in text and not model_path(text).exists() else ("", text)
    )
    names = [rest] if model_path(rest).exists() else rest.rsplit(",", 1)
    files = tuple(Path(name).expanduser() for name in names)
    return label or files[0].stem, files
