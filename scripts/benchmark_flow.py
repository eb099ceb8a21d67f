"""The tree planner on Navier–Stokes, beside L-BFGS-B with adjoints, LQR and MPPI."""

import argparse
import multiprocessing
import resource
import sys
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import gymnasium as gym
import numpy as np

from planners import LQRPlanner, MPPIPlanner, TSAPlanner, ZeroPlanner, rollout
from planners.baselines.open_loop import solve_open_loop

FLOW = "tsa_gym/NavierStokes-v0"
METHODS = {
    "tsa": "TSA",
    "lbfgsb": "L-BFGS-B with adjoints, open loop",
    "lqr": "LQR",
    "mppi": "MPPI",
    "zero": "No control",
}


def measure(method: str, keywords: dict[str, Any], starts: int, samples: int) -> dict[str, float]:
    """One episode's cost, its seconds with the planner's construction, and the process's memory."""
    env: Any = gym.make(FLOW, **keywords)
    planners = {
        "tsa": lambda: TSAPlanner(env),
        "lqr": lambda: LQRPlanner(env),
        "mppi": lambda: MPPIPlanner(env, samples=samples),
        "zero": lambda: ZeroPlanner(env),
    }
    started = time.perf_counter()
    if method == "lbfgsb":
        cost = solve_open_loop(env.unwrapped.problem, starts=starts, tolerance=1e-7).cost
    else:
        cost = rollout(env, planners[method](), seed=0).cost
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "cost": cost,
        "seconds": seconds,
        "bytes": peak * (1 if sys.platform == "darwin" else 1024),
    }


def step_seconds(keywords: dict[str, Any]) -> float:
    """The median time of `env.step` over an episode."""
    env: Any = gym.make(FLOW, **keywords)
    env.reset(seed=0)
    action, steps = np.full(env.action_space.shape, 0.3), env.unwrapped.problem.n_steps
    return float(np.median(timeit.repeat(lambda: env.step(action), number=1, repeat=steps)))


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table. Each method runs in a new process, so that its memory is its own."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--grid-points", type=int, default=32, help="along each side")
    parser.add_argument("--starts", type=int, default=4, help="of L-BFGS-B")
    parser.add_argument("--samples", type=int, default=256, help="of MPPI, which takes longest")
    args = parser.parse_args(arguments)
    keywords = {"grid_points": args.grid_points}
    print(f"One step of the environment takes {1e3 * step_seconds(keywords):.2f} ms.\n")
    print("| Method | Cost | Seconds | Peak MB |\n|---|--:|--:|--:|")
    for method in args.methods:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            run = pool.submit(measure, method, keywords, args.starts, args.samples).result()
        cells = f"{run['cost']:.4f} | {run['seconds']:.1f} | {run['bytes'] / 1e6:.0f}"
        print(f"| {METHODS[method]} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
