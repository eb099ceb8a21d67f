"""The options that comparing and training share."""

import argparse
import ast
import os
import sys
from pathlib import Path
from typing import Any

from planners.bench.comparison import TRAINING_SEEDS, WORKER_TIMEOUT
from planners.bench.scenarios import read_names
from planners.bench.setups import read_setups


def add_sweep_arguments(parser: argparse.ArgumentParser) -> None:
    """Which environments and scenarios, how agents are trained, and where the work runs."""
    add = parser.add_argument
    add(
        "environments",
        nargs="+",
        metavar="ENVIRONMENT",
        help="names from `tsa-gym list`, or MODULE:ID for an id that your module registers; "
        "LABEL= may come before each",
    )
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
    add(
        "--sweep",
        type=_swept,
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=A,B",
        help="run at each of these values of a keyword, such as dt=0.1,0.05",
    )
    add(
        "--initial-state",
        type=Path,
        metavar="FILE",
        help="start here: .npy, .npz, .mat, .mtx or text",
    )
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
    if any(":" in name for name in names) and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # an installed command does not look there for a module
    if len(sweep := dict(args.sweep)) < len(args.sweep):
        raise ValueError("A keyword is swept twice. Give all its values at once, as dt=0.1,0.05.")
    environments, state = _labelled(names), None
    if args.initial_state is not None:
        from planners.files.states import read_initial_state

        if len(names) > 1:
            raise ValueError("An initial state fits one environment. Name only that one.")
        first = {name: values[0] for name, values in sweep.items()}
        problem = read_setups(environments, settings | first, None)[0].problem
        state = read_initial_state(args.initial_state, problem)
    return {
        "environments": environments,
        "scenarios": args.scenarios,
        "settings": settings,
        "sweep": sweep,
        "initial_state": state,
    }


def _labelled(names: list[str]) -> list[str] | dict[str, str]:
    if not any("=" in name for name in names):
        return names
    labelled = {}
    for label, _, name in (each.rpartition("=") for each in names):
        if (label := label or read_setups(name, {}, None)[0].name) in labelled:
            raise ValueError(f"Two environments are labelled {label!r}. Label them apart.")
        labelled[label] = name
    return labelled


def _setting(text: str) -> tuple[str, Any]:
    name, value = _assignment(text)
    return name, _value(value)


def _swept(text: str) -> tuple[str, list[Any]]:
    """Commas inside brackets belong to one value, as in control_bounds=(-1,0),(-2,0)."""
    name, values = _assignment(text)
    parts, depth = [""], 0
    for letter in values:
        depth += (letter in "([") - (letter in ")]")
        if letter == "," and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    found = [_value(part.strip()) for part in parts if part.strip()]
    if not found:
        raise argparse.ArgumentTypeError(f"{text!r} has no values; write it as dt=0.1,0.05")
    return name, found[0] if len(found) == 1 and isinstance(found[0], list) else found


def _assignment(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE, such as dt=0.1")
    return name.replace("-", "_"), value


def _value(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return {"true": True, "false": False, "none": None}.get(text.lower(), text)
