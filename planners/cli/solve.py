"""Plan for your own linear system, read from a .mat or .npz file."""

import argparse
import os
import re
from pathlib import Path
from typing import Any

_OVERRIDES = {
    "dt": "the time step",
    "horizon": "the length of time to plan for",
    "Q": "a scalar weight on the state",
    "R": "a scalar weight on the controls",
    "Qf": "a scalar weight on the final state",
    "discount": "the discount rate",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of `tsa-gym solve`."""
    parser.add_argument("model", type=Path, help="holds A, B, Q, R, Qf, y0, dt, T, umin and umax")
    parser.add_argument("--initial-state", type=Path, metavar="FILE", help=".npy, or text")
    for name, meaning in _OVERRIDES.items():
        parser.add_argument(f"--{name}", type=float, help=f"{meaning}, instead of the file's")
    parser.add_argument(
        "--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="for every control"
    )
    parser.add_argument(
        "--scheme", help="implicit_euler (default), crank_nicolson, exact, euler or discrete"
    )
    parser.add_argument("--levels", type=int, help="allow only this many values per control")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: MODEL-solution")
    parser.add_argument("--force", action="store_true", help="replace an earlier solution")
    # Before Python 3.14, argparse takes a value such as -1e-3 for an option.
    vars(parser)["_negative_number_matcher"] = re.compile(r"-\.?\d|-inf")


def run(args: argparse.Namespace) -> int:
    """Plan, run the plan, and write what happened."""
    from planners.baselines.optimum import exact_optimum
    from planners.files.model import read_model
    from planners.files.solution import FILES, write_solution
    from tsa_gym import ControlEnv

    problem, notes = read_model(
        args.model,
        args.initial_state,
        control_bounds=args.bounds,
        scheme=args.scheme,
        **{name: getattr(args, name) for name in _OVERRIDES},
    )
    env = ControlEnv(problem, action_levels=args.levels)
    folder = args.out or Path(f"{args.model.stem}-solution")
    _check_folder(folder, () if args.force else FILES)
    print(
        f"{problem.state_dim} states, {problem.control_dim} input(s), "
        f"{problem.n_steps} steps of {problem.dt:g} ({problem.scheme}).",
        *notes,
        sep="\n",
    )
    episode = _plan(env)
    if episode.diverged:
        raise ValueError(
            f"The state diverged at step {len(episode.controls)}, so nothing was written. "
            "Widen the bounds, shorten the horizon, or check the scheme and dt."
        )
    write_solution(folder, problem, episode)
    optimum = exact_optimum(env)
    exact = "" if optimum is None else f" (the exact optimum is {optimum:.8g})"
    print(f"Cost {episode.cost:.8g}{exact}.\nWrote {', '.join(FILES)} to {folder}.")
    return 0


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


def _plan(env: Any) -> Any:
    from tqdm import tqdm

    from planners import TSAPlanner, rollout

    planner = TSAPlanner(env)
    with tqdm(total=env.problem.n_steps, desc="Planning", leave=False, disable=None) as bar:

        def act(obs: Any) -> Any:
            action = planner.act(obs)
            bar.update()
            return action

        return rollout(env, act, seed=0)
