"""`for_simulator` on environments that were not used to develop it, each beside a reference.

The rows of MiniGrid and controlgym need `pip install minigrid controlgym`.
"""

import argparse
import copy
import importlib
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from planners import TSAPlanner

Step = tuple[Any, Any, float]  # an observation, the action there, and its reward
_ENDLESS = 1000  # steps, after which an episode with no time limit is stopped


class Case(NamedTuple):
    """`judge` gives an episode's score and the reference's, from its environment and seed."""

    make: Callable[[], Any]
    episodes: int
    reference: str
    judge: Callable[[Any, int, list[Step]], tuple[float, float]]


def play(env: Any, act: Callable[[Any], Any], seed: int) -> list[Step]:
    """One episode."""
    steps: list[Step] = []
    obs, done = env.reset(seed=seed)[0], False
    while not done and len(steps) < _ENDLESS:
        action = act(obs)
        after, reward, terminated, truncated, _ = env.step(action)
        steps.append((obs, action, float(reward)))
        obs, done = after, terminated or truncated
    return steps


def total(steps: list[Step]) -> float:
    """The return."""
    return sum(reward for *_, reward in steps)


def by_table(env: Any, seed: int, steps: list[Step]) -> tuple[float, float]:
    """The optimum less what each action gave away, which is the expected return without luck."""
    table, horizon = env.unwrapped.P, env.spec.max_episode_steps or _ENDLESS
    pays, moves = np.zeros((len(table), len(table[0]))), []
    for s, a in np.ndindex(pays.shape):
        pays[s, a] = sum(p * reward for p, _, reward, _ in table[s][a])
        moves += [(s, a, to, p) for p, to, _, over in table[s][a] if not over]
    states, actions, targets, chances = map(np.array, zip(*moves, strict=True))
    q = np.zeros((horizon + 1, *pays.shape))
    for n in reversed(range(horizon)):
        q[n] = pays
        np.add.at(q[n], (states, actions), chances * q[n + 1].max(axis=1)[targets])
    best = q[0, steps[0][0]].max()
    return best - sum(q[n, s].max() - q[n, s, a] for n, (s, a, _) in enumerate(steps)), best


def by_shortest_path(env: Any, seed: int, steps: list[Step]) -> tuple[float, float]:
    """MiniGrid pays most for the earliest arrival, which a breadth-first search finds."""
    env.reset(seed=seed)
    queue, seen = [env.unwrapped], set()
    for world in queue:
        for action in (0, 1, 2, 3, 5):  # all but dropping and doing nothing
            child = copy.deepcopy(world)
            _, reward, over, *_ = child.step(action)
            if reward > 0:
                return total(steps), reward
            key = *child.agent_pos, child.agent_dir, child.grid.encode().tobytes()
            if not over and key not in seen:
                seen.add(key)
                queue.append(child)
    raise ValueError("The goal cannot be reached.")


def by_riccati(env: Any, seed: int, steps: list[Step]) -> tuple[float, float]:
    """The optimal feedback from controlgym's own matrices, on the true state."""
    A, B, Q, R = env.A.real, env.B2, env.Q, env.R
    S, value, gains = getattr(env, "S", 0 * B), 0 * Q, []
    for _ in range(env.n_steps):
        gains.append(np.linalg.solve(R + B.T @ value @ B, B.T @ value @ A + S.T))
        value = Q + A.T @ value @ A - (A.T @ value @ B + S) @ gains[-1]
    return total(steps), total(play(env, lambda obs: -gains.pop() @ env.state, seed))


def published(score: float) -> Callable[[Any, int, list[Step]], tuple[float, float]]:
    """A figure from elsewhere."""
    return lambda env, seed, steps: (total(steps), score)


def controlgym(name: str) -> Any:
    """One of its environments, with its defaults."""
    with warnings.catch_warnings():  # importing it makes every warning an error
        module = importlib.import_module("controlgym")
    return module.make(name)


def gymnasium(name: str, **keywords: Any) -> Callable[[], Any]:
    """A maker of a registered environment."""
    return partial(gym.make, f"minigrid:{name}" if "MiniGrid" in name else name, **keywords)


TABLE, PATH, RICCATI = "value iteration", "the shortest path", "Riccati's feedback"
CASES = {
    "FrozenLake8x8-v1": Case(gymnasium("FrozenLake8x8-v1"), 5, TABLE, by_table),
    "CliffWalkingSlippery-v1": Case(gymnasium("CliffWalkingSlippery-v1"), 5, TABLE, by_table),
    "Taxi, rainy": Case(gymnasium("Taxi", is_rainy=True), 5, TABLE, by_table),
    "MiniGrid-DoorKey-6x6-v0": Case(
        gymnasium("MiniGrid-DoorKey-6x6-v0"), 2, PATH, by_shortest_path
    ),
    "MiniGrid-LavaCrossingS9N2-v0": Case(
        gymnasium("MiniGrid-LavaCrossingS9N2-v0"), 2, PATH, by_shortest_path
    ),
    "InvertedDoublePendulum-v5": Case(
        gymnasium("InvertedDoublePendulum-v5"), 2, "Gymnasium's threshold", published(9100)
    ),
    "Swimmer-v5": Case(gymnasium("Swimmer-v5"), 1, "the Zoo's best on v3", published(365.7)),
    "Hopper-v5": Case(gymnasium("Hopper-v5"), 1, "the Zoo's best on v3", published(3754.2)),
    "controlgym convection_diffusion_reaction": Case(
        partial(controlgym, "convection_diffusion_reaction"), 1, RICCATI, by_riccati
    ),
    "controlgym he1": Case(partial(controlgym, "he1"), 1, RICCATI, by_riccati),
}


def episode(case: Case, seed: int) -> list[float]:
    """The score, the reference's, the simulator steps to the first action and in all, seconds."""
    env, counts, started = case.make(), [], time.process_time()
    planner = TSAPlanner.for_simulator(env)

    def act(obs: Any) -> Any:
        action = planner.act(obs)
        counts.append(planner.stats.simulator_steps)
        return action

    steps = play(env, act, seed)
    seconds = time.process_time() - started
    return [*case.judge(env, seed, steps), counts[0], counts[-1], seconds]


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="TEXT", help="the rows that contain this")
    only = parser.parse_args().only
    print(
        "| Environment | Seeds | Return | Reference | which is | Steps to the first action "
        "| In all | CPU seconds | Warned |\n|---|--:|--:|--:|---|--:|--:|--:|---|"
    )
    for name, case in CASES.items():
        if only not in name:
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            means = np.mean([episode(case, seed) for seed in range(case.episodes)], axis=0)
        warned = any(each.category.__name__ == "PlanWarning" for each in caught or ())
        print(
            f"| {name} | {case.episodes} | {means[0]:.5g} | {means[1]:.5g} | {case.reference} "
            f"| {means[2]:,.0f} | {means[3]:,.0f} | {means[4]:.1f} | {'yes' * warned} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
