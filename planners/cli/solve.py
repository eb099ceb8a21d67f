"""Plan for your own linear system, read from a .mat or .npz file or a Matrix Market folder."""

import argparse
import math
import os
import re
import shlex
import sys
import warnings
from pathlib import Path
from typing import Any

_OVERRIDES = {
    "dt": "the time step",
    "horizon": "the length of time to plan for",
    "Q": "a scalar weight on the state, or on the outputs",
    "R": "a scalar weight on the controls",
    "Qf": "a scalar weight on the final state, or on the final outputs",
    "discount": "the discount rate",
}
_OTHER_OPTIONS = (
    *("initial_state", "use", "output_cost", "reference", "bounds"),
    *("scheme", "levels", "lookahead", "out", "force"),
)


class _UnusablePlanError(Exception):
    """The planner says that its plan fails."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of `tsa-gym solve`."""
    add = parser.add_argument
    add("model", type=Path, help="holds A and B, or M, K and B; may hold E, C, Q, R, y0, dt, T, …")
    add("--initial-state", type=Path, metavar="FILE", help="a file, or a number for every unknown")
    add(
        "--use",
        nargs="+",
        action="extend",
        metavar="PART=NAME",
        help="which variable plays a part, such as B=B2; --use N reference takes the file's own",
    )
    add("--output-cost", action="store_true", help="Q and Qf weigh the file's outputs Cy")
    add("--reference", type=float, nargs="+", metavar="VALUE", help="what y, or Cy, should track")
    for name, meaning in _OVERRIDES.items():
        add(f"--{name}", type=float, help=f"{meaning}, instead of the file's")
    add("--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="for every control")
    add("--scheme", help="implicit_euler (default), crank_nicolson, exact, euler or discrete")
    add("--levels", type=int, help="allow only this many values per control")
    add("--lookahead", type=int, metavar="STEPS", help="plan this far ahead, not to the horizon")
    add("--out", type=Path, metavar="DIR", help="default: MODEL-solution")
    add("--force", action="store_true", help="replace an earlier solution")
    # Before Python 3.14, argparse takes a value such as -1e-3 for an option.
    vars(parser)["_negative_number_matcher"] = re.compile(r"-\.?\d|-inf")


def run(args: argparse.Namespace) -> int:
    """Plan, run the plan, and write what happened. The status is 1 if the plan is unusable."""
    failure = ""
    try:
        with warnings.catch_warnings(record=True) as caught:
            _solve(args)
    except _UnusablePlanError as error:
        failure = f"tsa-gym: {error}\n"
    finally:
        for text in dict.fromkeys(str(warning.message) for warning in caught):
            if text not in failure:
                print(f"Warning: {text}", file=sys.stderr)
    sys.stderr.write(failure)
    return 1 if failure else 0


def _solve(args: argparse.Namespace) -> None:
    from planners.baselines.optimum import exact_optimum
    from planners.files.model import read_model
    from planners.files.solution import FILES, write_solution
    from tsa_gym import ControlEnv

    problem, notes = read_model(
        args.model,
        args.initial_state,
        use=args.use or (),
        output_cost=args.output_cost,
        command=_as_typed(args),
        control_bounds=args.bounds,
        **{name: getattr(args, name) for name in (*_OVERRIDES, "scheme", "reference")},
    )
    if args.levels is not None and not all(abs(b).max() < math.inf for b in problem.control_bounds):
        raise ValueError("--levels spreads values between bounds. Pass finite --bounds too.")
    env = ControlEnv(problem, action_levels=args.levels)
    name = args.model.resolve().name if args.model.is_dir() else args.model.stem
    folder = args.out or Path(f"{name}-solution")
    _check_folder(folder, () if args.force else FILES)
    print(
        f"{problem.state_dim} states, {problem.control_dim} input(s), "
        f"{problem.n_steps} steps of {problem.dt:g} ({problem.scheme}).",
        *notes,
        sep="\n",
    )
    episode = _plan(env, args.lookahead)
    if episode.diverged:
        raise ValueError(
            f"The state diverged at step {len(episode.controls)}, so nothing was written. "
            "Widen the bounds, shorten the horizon, or check the scheme and dt."
        )
    write_solution(folder, problem, episode)
    optimum = exact_optimum(env)
    exact = "" if optimum is None else f" (the exact optimum is {optimum:.8g})"
    print(f"Cost {episode.cost:.8g}{exact}.\nWrote {', '.join(FILES)} to {folder}.")


def _as_typed(args: argparse.Namespace) -> str:
    """The command with the options that were given, for a message to add to."""
    words = ["tsa-gym", "solve", str(args.model)]
    for name in (*_OTHER_OPTIONS, *_OVERRIDES):
        value = getattr(args, name)
        if value is not None and value is not False:
            values = [] if value is True else value if isinstance(value, list) else [value]
            words += [f"--{name.replace('_', '-')}", *map(str, values)]
    return shlex.join(words)


def _check_folder(folder: Path, protected: tuple[str, ...]) -> None:
    """Refuse before the planning, not after it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"{nearest} is not a folder that can be written to. Choose another --out.")
    if taken := [name for name in protected if (folder / name).exists()]:
        raise ValueError(
            f"{folder} already holds {', '.join(taken)}. "
            "Pass --force to replace them, or choose another --out."
        )


def _plan(env: Any, lookahead: int | None) -> Any:
    from tqdm import tqdm

    from planners import TSAPlanner, rollout

    planner = TSAPlanner(env, lookahead=lookahead)
    with tqdm(total=env.problem.n_steps, desc="Planning", leave=False, disable=None) as bar:

        def act(obs: Any) -> Any:
            action = planner.act(obs)
            if planner.stats.failure:
                raise _UnusablePlanError(
                    f"The plan is unusable, so nothing was written: {planner.stats.failure}"
                )
            bar.update()
            return action

        return rollout(env, act, seed=0)
