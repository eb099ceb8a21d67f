"""Clone the tree planner into a stable-baselines3 policy, and measure what the clone costs."""

import argparse
import time
from pathlib import Path
from typing import Any

from tsa_gym_command import starting_up

with starting_up():
    import gymnasium as gym
    import numpy as np
    from tqdm import trange

    from planners import SB3Planner, TSAPlanner, compare
    from planners.baselines.sb3 import Normalization
    from planners.bench.isolation import isolated
    from planners.bench.scenarios import read_cases
    from planners.cli.main import without_traceback
    from tsa_gym import checks
    from tsa_gym.arrays import Array
    from tsa_gym.extras import require

FIRST_SEED = 1_000_000  # far from the seeds that the clone is tested on
SCENARIOS = ("nominal", "random-start", "process-noise")


def demonstrations(envs: list[gym.Env], episodes: int) -> tuple[Array, Array]:
    """The planner's observations and actions, taking the environments in turn."""
    planner, observations, actions = TSAPlanner(envs[0]), [], []
    for episode in trange(episodes, desc="Planning", leave=False, disable=None):
        env = envs[episode % len(envs)]
        obs, done = env.reset(seed=FIRST_SEED + episode)[0], False
        while not done:
            observations.append(obs)
            actions.append(planner.act(obs))
            obs, _, done, _, _ = env.step(actions[-1])
    return np.array(observations), np.array(actions)


def clone(env: gym.Env, observations: Array, actions: Array, updates: int) -> SB3Planner:
    """A PPO model whose mean action is fitted to the planner's by least squares."""
    sb3, torch = require("stable_baselines3", "rl"), require("torch", "rl")
    normalization = Normalization(observations.mean(axis=0), observations.std(axis=0) + 1e-8, 10.0)
    inputs, targets = torch.as_tensor(normalization(observations)), torch.as_tensor(actions)
    with isolated():
        model: Any = sb3.PPO("MlpPolicy", env, seed=0, device="cpu")
        optimiser = torch.optim.Adam(model.policy.parameters(), lr=2e-3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates)
        for _ in trange(updates, desc="Fitting", leave=False, disable=None):
            batch = torch.randint(len(inputs), (256,))
            predicted = model.policy.get_distribution(inputs[batch]).mode()
            optimiser.zero_grad()
            torch.nn.functional.mse_loss(predicted, targets[batch]).backward()
            optimiser.step()
            schedule.step()
    return SB3Planner(model, normalization)


def run(args: argparse.Namespace) -> int:
    """Clone, save, and compare the saved clone with its teacher on new episodes."""
    episodes = checks.count("--episodes", args.episodes, most=10**6)
    updates = checks.count("--updates", args.updates, most=10**8)
    if args.out.exists():
        raise ValueError(f"{args.out} exists. Remove it, or choose another --out.")
    require("stable_baselines3", "rl")
    # Disturbed episodes show the clone how to recover from its own errors.
    envs: list[gym.Env] = [
        case.plant.make() for case in read_cases(args.environment, SCENARIOS[1:])
    ]
    started = time.process_time()
    observations, actions = demonstrations(envs, episodes)
    clone(envs[0], observations, actions, updates).save(args.out)
    seconds = time.process_time() - started
    print(f"Cloned {len(actions):,} actions into {args.out} in {seconds:.1f} CPU seconds.\n")
    comparison = compare(args.environment, {"tsa": "tsa", "clone": args.out}, scenarios=SCENARIOS)
    print(comparison)
    return int(comparison.failed)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("environment", nargs="?", default="heat", help="default: %(default)s")
    add("--episodes", type=int, default=200, help="of the planner; default: %(default)s")
    add("--updates", type=int, default=4000, help="gradient steps; default: %(default)s")
    add("--out", type=Path, default="clone.zip", metavar="FILE", help="default: %(default)s")
    return without_traceback(run, parser.parse_args(argv))


if __name__ == "__main__":
    raise SystemExit(main())
