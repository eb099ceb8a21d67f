"""The default tree planner's cost on every registered environment, beside its peers'.

Each run has a process of its own, so that peak memory is that run's alone. The peers' results are
kept in --out and reused while the problem is unchanged; the tree planner always runs again.
"""

import argparse
import json
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from tqdm import tqdm

import planners
from planners.baselines.open_loop import solve_open_loop
from planners.baselines.rounding import Rounding
from planners.baselines.shooting import simulate
from planners.core.atomic import atomic_write
from planners.paper.tables import markdown_table
from tsa_gym import Problem
from tsa_gym.actions import control_grid
from tsa_gym.registration import EQUATIONS

Result = dict[str, Any]

PEERS = ("ipopt", "lbfgsb", "lqr", "mppi")
TREE_RUNS = ("tsa", "tsa-on-off")
NAMES = {env_id.removeprefix("tsa_gym/").removesuffix("-v0"): env_id for env_id in EQUATIONS}
_MAX_IPOPT_VARIABLES = 50_000  # the 2-D problem has twice as many, and is out of IPOPT's reach


def problem_of(env_id: str) -> Problem:
    """The environment's default problem."""
    return gym.make(env_id).unwrapped.problem  # type: ignore[attr-defined]


def measure(env_id: str, method: str) -> Result:
    """One method's cost, with its controls if it is open-loop, or else its time and memory."""
    problem = problem_of(env_id)
    if method == "lbfgsb":
        plan = solve_open_loop(problem)
        return {"cost": plan.cost, "controls": plan.controls.tolist()}
    if method == "ipopt":
        if problem.state_dim * problem.n_steps > _MAX_IPOPT_VARIABLES:
            return {"cost": None}
        from planners.bench.peers import ipopt

        found = ipopt.solve_open_loop(env_id)
        return {"cost": found.cost, "controls": found.controls.tolist(), "done": found.converged}
    levels = 2 if method == "tsa-on-off" else None
    make = getattr(planners, {"lqr": "LQRPlanner", "mppi": "MPPIPlanner"}.get(method, "TSAPlanner"))
    if method in TREE_RUNS:  # compile first, on a short episode
        short = gym.make(env_id, action_levels=levels, horizon=4 * problem.dt)
        planners.rollout(short, make(short), seed=0)
    env = gym.make(env_id, action_levels=levels)
    started = time.perf_counter()
    episode = planners.rollout(env, make(env), seed=0)
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6
    return {"cost": episode.cost, "seconds": seconds, "megabytes": megabytes}


def result(name: str, method: str, folder: Path) -> Result:
    """A peer's kept result if it is for this very problem, else a new run."""
    path, problem = folder / f"{name}-{method}.json", problem_of(NAMES[name])
    probe = np.linspace(*problem.control_bounds, problem.n_steps)
    fingerprint = f"{simulate(problem, problem.initial_state, probe).cost:.9g}"
    if method in PEERS and path.exists():
        kept = json.loads(path.read_text())
        if kept["problem"] == fingerprint:
            return kept
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = pool.submit(measure, NAMES[name], method).result() | {"problem": fingerprint}
    with atomic_write(path) as file:
        file.write(json.dumps(found).encode())
    return found


def rows(name: str, results: dict[str, Result]) -> tuple[dict[str, str], dict[str, str]]:
    """The environment's row with continuous controls, and its row with on/off ones."""
    solved = [results[method] for method in ("ipopt", "lbfgsb") if "controls" in results[method]]
    best, problem = min(solved, key=lambda found: found["cost"]), problem_of(NAMES[name])
    corners, relaxed = (
        control_grid("levels", 2, *problem.control_bounds),
        np.array(best["controls"]),
    )
    plain, sum_up = (
        simulate(problem, problem.initial_state, Rounding(corners, how).sequence(relaxed)).cost
        for how in ("nearest", "sum_up")
    )
    continuous = {
        "Environment": name,
        **_tree_cells(results.get("tsa"), best["cost"]),
        "IPOPT": _cost(results["ipopt"]["cost"])
        + ("" if results["ipopt"].get("done", True) else " (not converged)"),
        "L-BFGS-B": _cost(results["lbfgsb"]["cost"]),
        "LQR": _cost(results["lqr"]["cost"]),
        "MPPI": _cost(results["mppi"]["cost"]),
    }
    on_off = {
        "Environment": name,
        **_tree_cells(results.get("tsa-on-off"), min(plain, sum_up)),
        "Plain rounding": _cost(plain),
        "Sum-up rounding": _cost(sum_up),
    }
    return continuous, on_off


def _cost(value: float | None) -> str:
    return "not run" if value is None else f"{value:#.7g}"


def _tree_cells(run: Result | None, reference: float) -> dict[str, str]:
    if run is None:
        return {}
    return {
        "TSA": _cost(run["cost"]),
        "Gap": f"{run['cost'] / reference - 1:+.3%}",
        "Seconds": f"{run['seconds']:.2f}",
        "Peak MB": f"{run['megabytes']:.0f}",
    }


def main(arguments: list[str] | None = None) -> None:
    """Run what is asked for, and print two Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--envs", nargs="+", choices=NAMES, default=list(NAMES), metavar="NAME")
    parser.add_argument("--out", type=Path, default=Path("quality"), metavar="DIR")
    parser.add_argument("--peers-only", action="store_true", help="leave the tree planner out")
    args = parser.parse_args(arguments)
    methods = PEERS if args.peers_only else PEERS + TREE_RUNS
    results: dict[str, dict[str, Result]] = {name: {} for name in args.envs}
    with tqdm([(name, how) for name in results for how in methods], disable=None) as jobs:
        for name, method in jobs:
            jobs.set_description(f"{name}, {method}")
            results[name][method] = result(name, method, args.out)
    titles = (
        "Continuous controls. The gap is to the better of IPOPT and 8 starts of L-BFGS-B.",
        "On/off controls. The gap is to the better rounding of the relaxed optimum.",
    )
    tables = zip(*(rows(name, found) for name, found in results.items()), strict=True)
    for title, table in zip(titles, tables, strict=True):
        print(f"{title}\n\n{markdown_table(list(table[0]), [list(r.values()) for r in table])}\n")


if __name__ == "__main__":
    main()
