"""The tree planner's returns on Gymnasium's own environments, unmodified, with no training."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat

import gymnasium as gym
import numpy as np
from scipy import stats
from tqdm import tqdm

from planners import TSAPlanner, rollout

EPISODES = {"Pendulum-v1": 300, "MountainCarContinuous-v0": 20}


def episode(env_id: str, seed: int) -> tuple[float, float]:
    """One episode's return, and the seconds spent choosing its actions."""
    env = gym.make(env_id)
    result = rollout(env, TSAPlanner.for_simulator(env), seed=seed)
    return -result.cost, result.seconds


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--envs", nargs="+", default=list(EPISODES), metavar="ID")
    parser.add_argument("--episodes", type=int, help="seeds 0 … N − 1")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    print("| Environment | Seeds | Mean return, 95% interval | Worst | Seconds per episode |")
    print("|---|--:|--:|--:|--:|")
    for env_id in args.envs:
        count = args.episodes or EPISODES.get(env_id, 20)
        with ProcessPoolExecutor(args.jobs) as pool:
            runs = pool.map(episode, repeat(env_id), range(count))
            returns, seconds = np.array(list(tqdm(runs, env_id, count, disable=None))).T
        interval = stats.t.ppf(0.975, count - 1) * stats.sem(returns)
        print(
            f"| {env_id} | {count} | {returns.mean():.1f} ± {interval:.1f} | {returns.min():.1f} "
            f"| {seconds.mean():.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
