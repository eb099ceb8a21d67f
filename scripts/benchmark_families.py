"""The default planner beside a dense grid, on random problems and on named hard ones.

Run it alone on the machine, from a checkout. Times are CPU times, and exclude compilation.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from planners import PlanWarning, TSAPlanner, rollout
from tsa_gym import ControlEnv, Problem
from tsa_gym.arrays import Array

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
import hard_problems as hard
from families import FAMILIES, disguised
from grid_optimum import GridOptimum, regret
from paired import acting

ALLOWED = {False: 0.005, True: 0.02}  # above the grid, without and with noise
EPISODES = 40


class Score(NamedTuple):
    family: str
    noisy: bool
    excess: float
    warned: bool
    seconds: float
    grid_seconds: float
    actions: Array  # the seconds of the later ones

    @property
    def passed(self) -> bool:
        return self.excess <= ALLOWED[self.noisy]


def score(seed: int, **arguments: Any) -> Score:
    """Seeds take the families in turn, first without noise and then with it."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    draw = family(rng)
    noise = draw.noise * (seed // len(FAMILIES) % 2)
    hidden, inward, unit = disguised(draw.problem, rng, 28 * (seed % 5 == 4))
    env = ControlEnv(hidden, process_noise=noise * unit, normalize_actions=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        started, planner = time.process_time(), TSAPlanner(env, **arguments)
        planner.act(env.reset(seed=0)[0])
        planned, parts = time.process_time(), draw.parts or [(draw.problem, draw.grid)]
        if noise and hidden.is_constrained:  # the best policy at the planner's price of a breach
            parts = [(draw.problem, draw.grid | {"price": _price(planner) or draw.grid["price"]})]
        grids = [GridOptimum(part, noise=noise, **grid) for part, grid in parts]
        gridded = time.process_time()
        episodes = [rollout(env, planner, i) for i in range(3 if noise else 1)]
        if noise:
            seen = (lambda z: draw.inward(inward(z))) if draw.inward else inward
            excess = regret(grids, hidden, noise * unit, acting(planner), EPISODES, seen)
        else:
            best = sum(grid.cost() for grid in grids)
            excess = np.inf if episodes[0].violation else episodes[0].cost / best - 1
    warned = any(each.category is PlanWarning for each in caught)
    actions = np.concatenate([episode.action_seconds for episode in episodes])
    times = planned - started, gridded - planned
    return Score(family.__name__, bool(noise), excess, warned, *times, actions)


def _price(planner: TSAPlanner) -> float | None:
    (policy,) = planner._pilot.libraries[0].kept.values()
    return policy.tree.price if policy.tree else None


def families(seeds: range) -> None:
    scores = []
    for seed in seeds:
        scores.append(each := score(seed))
        notes = "" if each.passed else ", too high", ", warned" if each.warned else ""
        print(
            f"{seed} {each.family}{', noise' * each.noisy}: {each.excess:+.2%}{''.join(notes)}; "
            f"first action {each.seconds:.1f} s, grid {each.grid_seconds:.1f} s",
            file=sys.stderr,
        )
    print(
        "| Family | Within the target | Median, no noise | Worst | Median, noise | Worst |", end=""
    )
    print(" Warned | First action | Grid |\n|---|" + "--:|" * 8)
    for name in [*(family.__name__ for family in FAMILIES), "all"]:
        if own := [each for each in scores if name in (each.family, "all")]:
            print(f"| {name} | " + " | ".join(_summary(own)) + " |")
    misses = [each for each in scores if each.excess > 0.05]
    actions = 1e3 * np.concatenate([each.actions for each in scores])
    shares = np.percentile([each.excess for each in scores], [10, 25, 50, 75, 90, 97])
    print(f"\nExcess at 10, 25, 50, 75, 90 and 97%: {', '.join(f'{s:.2%}' for s in shares)}.")
    print(f"{sum(each.warned for each in misses)} of {len(misses)} misses above 5% warned.")
    print(
        f"Later actions: median {np.median(actions):.2f} ms, 99% {np.percentile(actions, 99):.2f}."
    )


def _summary(scores: list[Score]) -> list[str]:
    cells = [f"{sum(each.passed for each in scores)} of {len(scores)}"]
    for noisy in (False, True):
        own = [each.excess for each in scores if each.noisy == noisy] or [np.nan]
        cells += [f"{np.median(own):.2%}", f"{max(own):.2%}"]
    seconds = np.mean([(each.seconds, each.grid_seconds) for each in scores], axis=0)
    return [*cells, str(sum(each.warned for each in scores)), *(f"{s:.1f} s" for s in seconds)]


def widths(seeds: range) -> None:
    """The first noisy seeds of `doors` and `brink`, at each width."""
    chosen = [s for s in seeds if s // len(FAMILIES) % 2 and s % len(FAMILIES) in (3, 5)][:6]
    print(
        f"Seeds {chosen}\n\n| `width` | Median excess | Worst | First action |\n|--:|--:|--:|--:|"
    )
    for width in (24, 96, 384):
        scores = [score(seed, width=width) for seed in chosen]
        excess, seconds = [each.excess for each in scores], [each.seconds for each in scores]
        print(
            f"| {width} | {np.median(excess):.2%} | {max(excess):.2%} | {np.mean(seconds):.1f} s |"
        )


def named(seeds: range) -> None:
    line = {"box": [-6, 8], "points": 2001, "levels": 101}
    calm = {
        "pendulum, near the top": (hard.pendulum((0.86, -0.46)), 121.644),
        "pendulum, far from it": (hard.pendulum((-2.6, -0.53)), 217.039),
        "sixty wells": (hard.wells(1), 11.777346),
        "acrobot": (hard.acrobot(12, 2), 1.547764),
        "catalyst blend": (hard.catalyst_blend(), -10.093344),
    }
    noisy: dict[str, tuple[Any, ...]] = {
        "delayed choice": (hard.delayed_choice(), 1.0, line | {"box": [-8, 8]}),
        "base stock": (hard.base_stock(), 0.5, line),
        "bridge or detour": (hard.spider(), 0.25, hard.PLANE),
        "slit in a wall": (hard.slit(), 0.15, hard.PLANE | {"price": 3}),
        "noisy pendulum": (hard.pendulum(steps=100), 0.15, hard.CYLINDER),
        "four stocks": (hard.base_stock(4), 0.5, line, [hard.base_stock()] * 4),
        "a ledge among 30 entries": (
            hard.ledge(hard.HIDDEN[0]), 0.3, line | {"box": [-2, 3]}, [hard.ledge()], hard.HIDDEN.T
        ),
    }  # fmt: skip
    print("| Problem | Excess | First action |\n|---|--:|--:|")
    for name, (problem, best) in calm.items():
        env, planner, seconds = _planned(problem, 0.0)
        print(
            f"| {name} | {(rollout(env, planner).cost - best) / abs(best):.2%} | {seconds:.1f} s |"
        )
    for name, case in noisy.items():
        print(f"| {name} | {_under_noise(*case)} |", flush=True)


def _under_noise(
    problem: Problem, noise: float, grid: dict, parts: Any = None, rows: Array | None = None
) -> str:
    _, planner, seconds = _planned(problem, noise)
    grids = [GridOptimum(part, noise=noise, **grid) for part in parts or [problem]]
    rows = np.eye(problem.state_dim) if rows is None else rows
    excess = regret(grids, problem, noise, acting(planner), EPISODES, lambda y: y @ rows)
    return f"{excess:.2%} | {seconds:.1f} s"


def _planned(problem: Problem, noise: float) -> tuple[ControlEnv, TSAPlanner, float]:
    env, started = ControlEnv(problem, process_noise=noise), time.process_time()
    (planner := TSAPlanner(env)).act(env.reset(seed=0)[0])
    return env, planner, time.process_time() - started


def main() -> None:
    parts = {part.__name__: part for part in (families, widths, named)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; by default all")
    parser.add_argument("--first", type=int, default=32000, help="the first seed")
    parser.add_argument("--count", type=int, default=120, help="how many seeds")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(parts)}")
    with threadpool_limits(1):
        for noise in (0.0, 0.5):  # compile, so that it is not timed
            _planned(hard.base_stock(), noise)
        for name in arguments.parts or parts:
            parts[name](range(arguments.first, arguments.first + arguments.count))


if __name__ == "__main__":
    main()
