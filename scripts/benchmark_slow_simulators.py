"""The simulator steps that `for_simulator` spends on PDEs of 200 steps, and the cost that it gets.

Each is one of our equations behind a plain `step`. The reference is the planner that has the
equation. Each seed adds a random smooth field to the start.
"""

import argparse
import time
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import tsa_gym  # noqa: F401
from planners import TSAPlanner, rollout

STEPS = 200
NAMES = (
    "Heat",
    "Burgers",
    "AllenCahn",
    "ReactionDiffusion",
    "Wave",
    "Bistable",
)


def sealed(problem: Any, start: np.ndarray) -> gym.Env:
    """The problem as an environment that shows nothing of it."""

    class Sealed(gym.Env):
        action_space = gym.spaces.Box(*np.float32(problem.control_bounds))  # type: ignore[misc]
        observation_space = gym.spaces.Box(-np.inf, np.inf, start.shape, np.float64)

        def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
            self.state, self.n = start[None].copy(), 0
            return self.state[0], {}

        def step(self, action: Any) -> Any:
            self.state, cost = problem.advance(self.state, action[None].astype(float), self.n)
            self.n += 1
            last = problem.final_cost(self.state) if self.n == STEPS else 0.0
            return self.state[0], -(cost + last)[0], False, False, {}

    return gym.wrappers.TimeLimit(Sealed(), STEPS)


def episode(name: str, seed: int) -> list[float]:
    """Per cent above the reference, steps to the first action and in all, and CPU seconds."""
    make: Any = partial(gym.make, f"tsa_gym/{name}-v0")
    env = make(dt=make().unwrapped.problem.horizon / STEPS)
    problem, rng = env.unwrapped.problem, np.random.default_rng(seed)
    start, modes = problem.initial_state, problem.grid.modes[:3]
    size = 0.3 * np.abs(start).max() / np.abs(modes).max()
    start = start + size * rng.standard_normal(len(modes)) @ modes
    best = rollout(env, TSAPlanner(env), options={"state": start}).cost
    env, cost, counts, started = sealed(problem, start), 0.0, [], time.process_time()
    planner, (obs, _) = TSAPlanner.for_simulator(env), env.reset()
    for _ in range(STEPS):
        obs, reward, *_ = env.step(planner.act(obs))
        cost -= float(reward)
        counts.append(planner.stats.simulator_steps)
    return [100 * (cost / best - 1), counts[0], counts[-1], time.process_time() - started]


def main() -> None:
    """Print a Markdown table, with a figure for each seed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES, metavar="NAME")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    print("| Equation | Excess, % | Steps to the first action | In all | CPU seconds |")
    print("|---|--:|--:|--:|--:|")
    for name in args.only:
        columns = zip(*(episode(name, seed) for seed in range(args.seeds)), strict=True)
        forms = ("z.2f", ",.0f", ",.0f", ".0f")
        cells = ["; ".join(format(x, f) for x in xs) for xs, f in zip(columns, forms, strict=True)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
