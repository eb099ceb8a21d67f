"""Reproduce the paper's tables and figures, beside the published numbers."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of `tsa-gym reproduce`."""
    parser.add_argument(
        "--out", type=Path, default=Path("reproduction"), metavar="DIR", help="default: %(default)s"
    )
    parser.add_argument("--quick", action="store_true", help="only each table's first two rows")


def run(args: argparse.Namespace) -> int:
    """Print the tables, and write them and the figures."""
    from planners.core.atomic import atomic_writes
    from planners.paper.figures import figures
    from planners.paper.study import run_study
    from planners.paper.tables import report

    args.out.mkdir(parents=True, exist_ok=True)  # a bad folder fails before the work, not after
    study = run_study(args.quick)
    text, drawn = report(study), figures(study)
    with atomic_writes() as create:
        with create(args.out / "tables.md") as file:
            file.write(text.encode())
        for name, figure in drawn.items():
            with create(args.out / name) as file:
                figure.savefig(file, format="png", dpi=100)
    print(f"{text}\nWrote tables.md and {len(drawn)} figures to {args.out}.")
    return 0
