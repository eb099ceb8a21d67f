"""Control with no model: `TSAPlanner.learn` beside the planner that has the model, and the agents.

Every figure is what the environment charged on the same episodes.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from planners import TSAPlanner, compare, rollout
from tsa_gym.registration import EQUATIONS

STEPS = 2000
EPISODES = 20  # where they are random
# The environment, its keywords, the steps, and the excess in per cent that is aimed for.
TARGETS: dict[str, tuple[str, dict[str, Any], int, float]] = {
    "heat": ("tsa_gym/Heat-v0", {}, 200, 0.01),
    "noisy_heat": ("tsa_gym/Heat-v0", {"process_noise": 0.05}, 2000, 0.5),
    "advection": ("tsa_gym/Advection-v0", {}, 2000, 1.0),
    "burgers": ("tsa_gym/Burgers-v0", {}, 1000, 0.5),
    "allen_cahn": ("tsa_gym/AllenCahn-v0", {}, 2000, 1.0),
    "pendulum": ("Pendulum-v1", {}, 3000, 10.0),
}


def episodes_for(env: Any) -> int:
    """One if all are alike. Five where each of the planner's takes seconds of simulation."""
    plant = getattr(env.unwrapped, "plant", None)
    return 5 if plant is None else EPISODES if plant.is_random else 1


def mean_cost(env: Any, planner: Any) -> float:
    """Over the first seeds."""
    return float(np.mean([rollout(env, planner, seed).cost for seed in range(episodes_for(env))]))


def with_model(env: Any) -> float:
    """The cost of the tree planner that is given the equation, or the simulator."""
    env.reset(seed=0)
    return mean_cost(env, TSAPlanner.for_simulator(env))


def excesses(costs: list[float], best: float) -> str:
    """Each seed's, in per cent."""
    shares = [100 * (cost - best) / abs(best) for cost in costs]
    return ", ".join(
        f"{each:z,.{3 if abs(each) < 1 else 1 if abs(each) < 100 else 0}f}" for each in shares
    )


def learned(env: Any, steps: int, seeds: int, best: float) -> list[str]:
    """Each seed's excess, and the longest that one took to learn."""
    costs, seconds = [], []
    for seed in range(seeds):
        started = time.process_time()
        planner = TSAPlanner.learn(env, steps, seed)
        seconds.append(time.process_time() - started)
        costs.append(mean_cost(env, planner))
    return [excesses(costs, best), f"{max(seconds):.0f}"]


def trained(env_id: str, algorithm: str, best: float, args: argparse.Namespace) -> list[str]:
    """The same for an agent with its full budget, which is kept in `out`."""
    episodes = episodes_for(gym.make(env_id))
    budget = {"episodes": episodes, "training_seeds": args.seeds, "out": args.out}
    (case,) = compare(env_id, algorithm, **budget).cases
    if any(run.status == "failed" for run in case.runs):
        return ["failed", ""]
    seconds = max(run.preparation_cpu_seconds or 0 for run in case.runs)
    return [excesses([float(np.mean(run.costs)) for run in case.runs], best), f"{seconds:.0f}"]


def targets(args: argparse.Namespace) -> Iterator[list[str]]:
    """Per cent above the planner with the model, for each seed, at the steps that are aimed for."""
    yield ["Case", "Steps", "With the model", "Aim", "Learned", "CPU seconds"]
    for name, (env_id, keywords, steps, aim) in TARGETS.items():
        if name in (args.only or TARGETS):
            best = with_model(env := gym.make(env_id, **keywords))
            yield [
                name,
                f"{steps:,}",
                f"{best:.5g}",
                f"{aim:g}",
                *learned(env, steps, args.seeds, best),
            ]


def agents(args: argparse.Namespace) -> Iterator[list[str]]:
    """Per cent above the planner with the model, for each seed: after 2,000 steps, and agents."""
    yield ["Environment", "With the model", *(x for n in args.methods for x in (n, "CPU seconds"))]
    ids = {name: env_id for env_id, name in EQUATIONS.items()}
    for name in args.only or ids:
        if name in ids and (env := gym.make(ids[name])).unwrapped.plant.sensors is None:  # type: ignore[attr-defined]
            best = with_model(env)
            row = [name, f"{best:.7g}"]
            for method in args.methods:
                if method == "learned":
                    row += learned(env, STEPS, args.seeds, best)
                else:
                    row += trained(ids[name], method, best, args)
            yield row


def main() -> None:
    """Print the chosen tables, a row at a time."""
    tables, methods = {"targets": targets, "agents": agents}, ["learned", "ppo", "sac"]
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--tables", nargs="+", choices=tables, default=list(tables))
    add("--only", nargs="+", choices=sorted({*TARGETS, *EQUATIONS.values()}), metavar="NAME")
    add("--methods", nargs="+", choices=methods, default=methods, help="of the second table")
    add("--seeds", type=int, default=3, choices=range(1, 100), metavar="N", help="default: 3")
    add("--out", type=Path, default="results", metavar="DIR", help="keeps the trained agents")
    args = parser.parse_args()
    for name in args.tables:
        print(f"{tables[name].__doc__}\n")
        with warnings.catch_warnings(record=True, action="always") as caught:
            for i, row in enumerate(tables[name](args)):
                rule = f"\n|---|{'--:|' * (len(row) - 1)}" * (i == 0)
                print(f"| {' | '.join(row)} |{rule}", flush=True)
        kinds = sorted({str(each.message).split(",")[0].split(":")[0] for each in caught or ()})
        print(f"\nWarnings: {'; '.join(kinds) or 'none'}.\n")


if __name__ == "__main__":
    main()
