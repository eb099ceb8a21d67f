"""List the environments and their parameters, the planners, and the scenarios."""

import argparse
import inspect
import textwrap
from typing import Any

import numpy as np

from planners.bench.planner_specs import PLANNERS
from planners.bench.rl.learning import LEARNED
from planners.bench.rl.recipes import ALGORITHMS, suits
from planners.bench.scenarios import SCENARIOS
from planners.bench.setups import Setup, environment_id
from tsa_gym import ControlEnv
from tsa_gym.registration import EQUATIONS, equation_function, keywords


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of `tsa-gym list`."""
    parser.add_argument("environment", nargs="?", help="show this environment's manual instead")


def run(args: argparse.Namespace) -> int:
    """Print the lists, or one manual."""
    if args.environment is not None:
        print(inspect.getdoc(equation_function(EQUATIONS[environment_id(args.environment)])))
        return 0
    print("Environments (set a parameter with --set NAME=VALUE)")
    for env_id, name in EQUATIONS.items():
        function = equation_function(name)
        summary = (inspect.getdoc(function) or "").partition("\n")[0]
        print(f"\n  {name} ({env_id})", _indented(summary), _defaults(function), sep="\n")
        if own := Setup(env_id).all_settings:
            shown = (f"{len(v)} {k}" if np.ndim(v) else f"{k}={v}" for k, v in own.items())
            print(_indented(f"It has by default: {'  '.join(shown)}"))
    print("\n  all of them", _defaults(ControlEnv), sep="\n")
    planners = {name: planner.summary for name, planner in PLANNERS.items()}
    for name in ALGORITHMS:
        actions = " or ".join(
            k for k, d in (("continuous", False), ("discrete", True)) if suits(name, d)
        )
        planners[name] = f"stable-baselines3's {name.upper()}, for {actions} actions (extra rl)"
    planners[LEARNED] = "the tree planner, on a model that it learns from steps as an agent would"
    scenarios = {name: scenario.summary for name, scenario in SCENARIOS.items()}
    for heading, summaries in (("Planners", planners), ("Scenarios", scenarios)):
        print(f"\n{heading} (--{heading.lower()})\n")
        for name, summary in summaries.items():
            print(f"  {name:16}{summary}")
    return 0


def _defaults(function: Any) -> str:
    pairs = (f"{name}={value}".replace(" ", "") for name, value in keywords(function).items())
    return _indented("  ".join(pairs))


def _indented(text: str) -> str:
    return textwrap.fill(text, 100, initial_indent=" " * 6, subsequent_indent=" " * 6)
