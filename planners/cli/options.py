"""The options that comparing and training share."""

import argparse
import ast
from pathlib import Path
from typing import Any

from planners.bench.comparison import TRAINING_SEEDS, WORKER_TIMEOUT
from planners.bench.scenarios import read_names
from planners.bench.setups import Setup, environment_id


def add_sweep_arguments(parser: argparse.ArgumentParser) -> None:
    """Which environments and scenarios, how agents are trained, and where the work runs."""
    add = parser.add_argument
    add("environments", nargs="+", metavar="ENVIRONMENT", help="names from `tsa-gym list`")
    add("--scenarios", default="nominal", metavar="A,B", help="or all; default: %(default)s")
    add(
        "--set",
        type=_setting,
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="an environment's keyword, such as process_noise=0.05 or control_bounds=-2,0",
    )
    add("--initial-state", type=Path, metavar="FILE", help="start here: .npy, or text")
    add(
        "--training-seeds",
        type=int,
        default=TRAINING_SEEDS,
        metavar="N",
        help="agents per algorithm; default: %(default)s",
    )
    add("--train-steps", type=int, metavar="N", help="for each agent; default: by algorithm")
    add("--jobs", type=int, default=1, metavar="N", help="run in this many local processes")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster (extra cluster)")
    add(
        "--worker-timeout",
        type=float,
        default=WORKER_TIMEOUT,
        metavar="SECONDS",
        help="give up once the cluster has had no workers for so long; default: %(default)g",
    )
    add("--fresh", action="store_true", help="reuse no stored run or agent")


def case_arguments(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `read_cases`, which `compare` takes too."""
    names, settings = read_names("environment", ",".join(args.environments)), dict(args.set)
    state = None
    if args.initial_state is not None:
        from planners.files.states import read_initial_state

        if len(names) > 1:
            raise ValueError("An initial state fits one environment. Name only that one.")
        problem = Setup(environment_id(names[0]), settings).problem
        state = read_initial_state(args.initial_state, problem)
    return {
        "environments": names,
        "scenarios": args.scenarios,
        "settings": settings,
        "initial_state": state,
    }


def _setting(text: str) -> tuple[str, Any]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE, such as dt=0.1")
    name = name.replace("-", "_")
    words = {"true": True, "false": False, "none": None}
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, words.get(value.lower(), value)
