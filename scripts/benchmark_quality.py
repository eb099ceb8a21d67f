"""The default tree planner's cost on the registered environments, beside its peers'.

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
TITLES = {"tsa": "TSA", "ipopt": "IPOPT", "lbfgsb": "L-BFGS-B", "lqr": "LQR", "mppi": "MPPI"}
TREE_RUNS = ("tsa", "tsa-on-off")
NAMES = {env_id.removeprefix("tsa_gym/").removesuffix("-v0"): env_id for env_id in EQUATIONS}
del NAMES["NavierStokes"]  # its peers need more care, which benchmark_flow.py takes
_MAX_IPOPT_VARIABLES = 50_000  # the 2-D problem has twice as many, and is out of IPOPT's reach


def make(env_id: str, **keywords: Any) -> Any:
    """The environment with no noise and its whole state observed, as open-loop peers need."""
    return gym.make(env_id, process_noise=0.0, sensor_noise=0.0, sensors=None, **keywords)


def problem_of(env_id: str) -> Problem:
    """The environment's default problem."""
    return make(env_id).unwrapped.problem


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

        try:
            found = ipopt.solve_open_loop(env_id)
        except ValueError:  # it has no symbolic statement
            return {"cost": None}
        return {"cost": found.cost, "controls": found.controls.tolist(), "done": found.converged}
    levels = 2 if method == "tsa-on-off" else None
    kind = getattr(planners, {"lqr": "LQRPlanner", "mppi": "MPPIPlanner"}.get(method, "TSAPlanner"))
    if method in TREE_RUNS:  # compile first, on a short episode
        short = make(env_id, action_levels=levels, horizon=4 * problem.dt)
        planners.rollout(short, kind(short), seed=0)
    env = make(env_id, action_levels=levels)
    started = time.perf_counter()
    episode = planners.rollout(env, kind(env), seed=0)
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6
    return {"cost": episode.cost, "seconds": seconds, "megabytes": megabytes}


def result(name: str, method: str, folder: Path) -> Result:
    """A peer's kept result if it is for this very problem, else a new run."""
    path, problem = folder / f"{name}-{method}.json", problem_of(NAMES[name])
    probe = np.linspace(*problem.working_bounds, problem.n_steps)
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


def row(name: str, results: dict[str, Result]) -> dict[str, str]:
    """The best peer's cost, and by how much each method's is above it."""
    solved = [results[method] for method in ("ipopt", "lbfgsb") if "controls" in results[method]]
    best, problem = min(solved, key=lambda found: found["cost"]), problem_of(NAMES[name])
    cells = {"Environment": name, "Best peer's cost": f"{best['cost']:#.7g}"}
    for method in filter(results.__contains__, TITLES):
        cost, note = results[method]["cost"], "" if results[method].get("done", True) else "*"
        cells[TITLES[method]] = "not run" if cost is None else _gap(cost, best["cost"]) + note
    if "tsa" in results:
        corners = control_grid("levels", 2, *problem.working_bounds)
        roundings = (Rounding(corners, how) for how in ("nearest", "sum_up"))
        sequences = (rounding.sequence(np.array(best["controls"])) for rounding in roundings)
        rounded = min(simulate(problem, problem.initial_state, u).cost for u in sequences)
        cells["TSA's seconds"] = f"{results['tsa']['seconds']:.2f}"
        cells["Peak MB"] = f"{results['tsa']['megabytes']:.0f}"
        cells["On/off, above rounding"] = _gap(results["tsa-on-off"]["cost"], rounded)
        cells["On/off seconds"] = f"{results['tsa-on-off']['seconds']:.2f}"
    return cells


def _gap(cost: float, reference: float) -> str:
    percent = round(100 * (cost / reference - 1), 3) + 0.0
    return f"{percent:,.0f}%" if abs(percent) >= 100 else f"{percent:.3g}%"


def main(arguments: list[str] | None = None) -> None:
    """Run what is asked for, and print a Markdown table."""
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
    table = [row(name, found) for name, found in results.items()]
    print(markdown_table(list(table[0]), [list(cells.values()) for cells in table]))
    print("\n* marks a solve that did not converge.")


if __name__ == "__main__":
    main()
