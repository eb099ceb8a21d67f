"""The tree planner's returns on Gymnasium's own environments, unmodified, with no training."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import stats
from tqdm import tqdm

from planners import TSAPlanner, rollout

EPISODES = {
    "Acrobot-v1": 50,
    "MountainCar-v0": 100,
    "Pendulum-v1": 300,
    "MountainCarContinuous-v0": 20,
    "Reacher-v5": 50,
    "Taxi": 20,  # a name with no version stands for the latest
    "CliffWalking": 1,  # which always starts in the same place
}


def table_optimum(table: dict[int, dict[int, list[Any]]], start: int) -> float:
    """The best return from `start`, by value iteration on a toy-text environment's table."""
    values = dict.fromkeys(table, 0.0)
    for _ in range(100):
        values = {
            state: max(
                sum(p * (reward + (0 if over else values[to])) for p, to, reward, over in outcomes)
                for outcomes in actions.values()
            )
            for state, actions in table.items()
        }
    return values[start]


def episode(env_id: str, seed: int, lookahead: int | None) -> tuple[float, float, int, float]:
    """One episode's return, CPU seconds and simulator steps, and the optimum if it is known."""
    env = gym.make(env_id)
    started = time.process_time()
    planner = TSAPlanner.for_simulator(env, lookahead)
    result = rollout(env, planner, seed=seed)
    seconds = time.process_time() - started
    table = getattr(env.unwrapped, "P", None)
    optimum = np.nan if table is None else table_optimum(table, int(result.states[0]))
    return -result.cost, seconds, planner.stats.simulator_steps, optimum


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--envs", nargs="+", default=list(EPISODES), metavar="ID")
    parser.add_argument("--episodes", type=int, help="seeds 0 … N − 1")
    parser.add_argument("--lookahead", type=int)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    print(
        "| Environment | Seeds | Mean return, 95% interval | Worst | CPU seconds an episode "
        "| Simulator steps an episode | At the table's optimum |\n|---|--:|--:|--:|--:|--:|--:|"
    )
    for env_id in args.envs:
        count = args.episodes or EPISODES.get(env_id, 20)
        with ProcessPoolExecutor(args.jobs) as pool:
            runs = pool.map(episode, repeat(env_id), range(count), repeat(args.lookahead))
            table = np.array(list(tqdm(runs, env_id, count, disable=None)))
        returns, seconds, steps, optima = table.T
        mean = f"{returns.mean():.2f}"
        if count > 1:
            mean += f" ± {stats.t.ppf(0.975, count - 1) * stats.sem(returns):.2f}"
        optimal = "" if np.isnan(optima).any() else f"{(returns == optima).sum()} of {count}"
        print(
            f"| {env_id} | {count} | {mean} | {returns.min():.2f} | {seconds.mean():.2f} "
            f"| {steps.mean():,.0f} | {optimal} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
