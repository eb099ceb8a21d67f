"""The tree planner in closed loop under noise, and what each of its halves contributes.

Run it alone on the machine, from a checkout. Rivals meet the same noise, and ± is a 95% interval
of the paired difference. "Planning again" is the same planner when it is not told of the noise.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.optimize import newton
from threadpoolctl import threadpool_limits

from planners import MPCPlanner, TSAPlanner, rollout
from planners.tsa import PolishOnlyPlanner
from tsa_gym import ControlEnv
from tsa_gym.arrays import Array

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from dense_grid import DenseGrid, cliff
from floored_heat import costs_and_chances, floored, tightened_mpc
from paired import acting, blind, run_batch

OBSTACLE = (1.0, -0.6, 0.2)


class Run(NamedTuple):
    """Episodes from seed 0 on. Times are those of `act`, and leave out its first call."""

    costs: Array
    broke: Array
    first: float = np.nan
    seconds: Array = np.zeros(1)


def make(name: str, **keywords: Any) -> Any:
    return gym.make(f"tsa_gym/{name}-v0", **keywords)


def run(env: Any, build: Callable[[Any], Any], episodes: int) -> Run:
    started = time.perf_counter()
    planner = build(env)
    planner.act(env.reset(seed=0)[0])
    first = time.perf_counter() - started
    done = [rollout(env, planner, seed) for seed in range(episodes)]
    seconds = np.concatenate([episode.action_seconds for episode in done])
    costs, violations = np.array([(each.cost, each.violation) for each in done]).T
    return Run(costs, violations > 0, first, seconds)


def excess(ours: Run, theirs: Run) -> str:
    """Over the episodes that both ran."""
    count = min(len(ours.costs), len(theirs.costs))
    shares = 100 * (ours.costs[:count] - theirs.costs[:count]) / theirs.costs[:count].mean()
    spread = f" ± {1.96 * shares.std(ddof=1) / np.sqrt(count):.2f}" if count > 1 else ""
    return f"{shares.mean():+.2f}%{spread}"


def table(title: str, columns: str) -> None:
    print(f"\n### {title}\n\n| {columns} |\n|{'---|' * (columns.count('|') + 1)}")


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def timed_row(case: str, ours: Run, rival: str, theirs: Run, target: str) -> None:
    median, slow = 1e6 * np.percentile(ours.seconds, [50, 99])
    times = f"{ours.first:.2f} s", f"{median:.0f} µs", f"{slow:.0f} µs"
    row(
        case,
        f"{ours.costs.mean():.5g}",
        rival,
        len(theirs.costs),
        excess(ours, theirs),
        target,
        *times,
    )


def noise(size: float) -> None:
    columns = "Case | Mean cost | Against | Paired episodes | Excess | Target"
    table("Under noise", f"{columns} | First plan | Median action | 99th percentile")
    env, count = ControlEnv(cliff(), process_noise=0.12), count_of(200, size)
    grid = DenseGrid(
        env.problem, 0.12, [-0.6, -1.2], [1.8, 1.6], (241, 141), np.linspace(-1, 1, 41)
    )
    ours = run(env, TSAPlanner, count)
    timed_row("cliff, 0.12", ours, "dense grid", Run(*run_batch(env, grid, count)), "3%")
    timed_row("", ours, "planning again", run(env, blind, count_of(40, size)), "")
    env = make("VanDerPol", action_levels=2, process_noise=0.2)
    grid = DenseGrid(env.unwrapped.problem, 0.2, [-3, -3.5], [3, 3.5], (301, 351), [-1, 1])
    ours, best = run(env, TSAPlanner, count), Run(*run_batch(env, grid, count))
    timed_row("on/off Van der Pol, 0.2", ours, "dense grid", best, "1%")
    for case, env, episodes, target in [
        ("on/off heat, 0.05", make("Heat", action_levels=2, process_noise=0.05), 200, "0%"),
        (
            "on/off Allen–Cahn, 0.05",
            make("AllenCahn", action_levels=2, process_noise=0.05),
            12,
            "0.5%",
        ),
        ("advection, 0.2", make("Advection", process_noise=0.2), 40, "1%"),
    ]:
        theirs = run(env, blind, count_of(episodes, size))
        ours = run(env, TSAPlanner, max(count, len(theirs.costs)))
        timed_row(case, ours, "planning again", theirs, target)
    env = make("HotRod")
    ours, theirs = run(env, TSAPlanner, count), run(env, MPCPlanner, count_of(8, size))
    timed_row("hot rod, 0.2", ours, "MPC", theirs, "−10%")


def risk(size: float) -> None:
    columns = "Case | Broke a constraint | Mean cost | Against | Its breaks | Excess | Target"
    table("At risk=0.05", f"{columns} | First plan | 99th percentile")

    def risk_row(case: str, ours: Run, rival: str, theirs: Run, target: str) -> None:
        error = 1.96 * np.sqrt(0.05 * 0.95 / len(ours.broke))
        share = f"{ours.broke.mean():.1%} ± {100 * error:.1f} of {len(ours.broke)}"
        times = f"{ours.first:.2f} s", f"{1e6 * np.percentile(ours.seconds, 99):.0f} µs"
        cost, breaks = f"{ours.costs.mean():.5g}", f"{theirs.broke.mean():.1%}"
        row(case, share, cost, rival, breaks, excess(ours, theirs), target, *times)

    env, count = make("VanDerPol", obstacle=OBSTACLE, process_noise=0.1), count_of(300, size)
    ours, box, controls = (
        run(env, TSAPlanner, count),
        ([-2, -2.5], [2.6, 2]),
        np.linspace(-1, 1, 11),
    )

    def gridded(price: float) -> Run:
        grid = DenseGrid(env.unwrapped.problem, 0.1, *box, (185, 181), controls, price)
        return Run(*run_batch(env, grid, count))

    price, theirs = as_seldom(gridded, ours, 0.5, 8.0, 3)
    risk_row("Van der Pol, obstacle, 0.1", ours, f"dense grid, {price:.2g} a hit", theirs, "3%")


def floor(size: float) -> None:
    """MPC is tightened until its chance of a break is ours. ± allows for errors in that match."""
    columns = "Paired episodes | Chance of a break | Mean cost | Against | Its chance | Excess"
    table("Heat with a floor, under noise 0.005 at risk=0.05", f"{columns} | Target | First plan")
    env, count, started = floored(), count_of(500, size), time.perf_counter()
    planner = TSAPlanner(env)
    planner.act(env.reset(seed=0)[0])
    first = time.perf_counter() - started
    ours = Run(*costs_and_chances(env, acting(planner), count))

    @cache
    def tightened(margin: float) -> Run:
        return Run(*costs_and_chances(env, tightened_mpc(margin), count))

    def surplus(margin: float) -> float:
        return float(np.log((tightened(margin).broke.mean() + 1e-9) / (ours.broke.mean() + 1e-9)))

    margin = newton(surplus, 3.3, x1=3.8, tol=0.02, maxiter=4, disp=False)
    theirs, loose, tight = map(tightened, (margin, 3.3, 3.8))
    price = (tight.costs - loose.costs).mean() / (loose.broke - tight.broke).mean()
    charged = ours._replace(costs=ours.costs + price * (ours.broke - theirs.broke))
    chances = [f"{each.broke.mean():.2%}" for each in (ours, theirs)]
    cost, rival = f"{ours.costs.mean():.5g}", f"MPC, {margin:.2f} σ tighter"
    row(count, chances[0], cost, rival, chances[1], excess(charged, theirs), "0%", f"{first:.2f} s")


def as_seldom(
    rival: Callable[[float], Run], ours: Run, low: float, high: float, halvings: int
) -> tuple[float, Run]:
    """The least caution, by bisection, at which the rival breaks no more often than we do."""
    found = None
    for _ in range(halvings):
        middle = float(np.sqrt(low * high))
        if (tried := rival(middle)).broke.mean() <= ours.broke.mean():
            high, found = middle, tried
        else:
            low = middle
    return high, found or rival(high)


def trees_alone(size: float) -> None:
    table("With polish=False", "Case | feedback | Against | Excess | Target")
    calm, noisy = make("Heat"), make("Heat", process_noise=0.05)
    for kind, episodes, targets in [("rbf", 100, (0.05, 0.15)), ("nearest", 4, (0.5, 1.5))]:
        build = partial(TSAPlanner, feedback=kind, polish=False)
        for case, env, count, target in [
            ("heat", calm, 1, targets[0]),
            ("heat, noise 0.05", noisy, count_of(episodes, size), targets[1]),
        ]:
            found = excess(run(env, build, count), run(env, MPCPlanner, count))
            row(case, kind, "exact MPC", found, f"{target}%")
        cost = run(make("Advection"), build, 1).costs[0]
        row("advection", kind, "", f"a cost of {cost:.6f}", 0.0545)


def ablation(size: float) -> None:
    table("What each half contributes", "Case | Both | tree-only | polish-only")
    for case, env, episodes in [
        ("heat", make("Heat"), 1),
        ("Allen–Cahn", make("AllenCahn"), 1),
        ("on/off heat", make("Heat", action_levels=2), 1),
        ("on/off Allen–Cahn", make("AllenCahn", action_levels=2), 1),
        ("bistable medium", make("Bistable"), 1),
        ("Schrödinger", make("Schrodinger"), 1),
        ("cliff, noise 0.12", ControlEnv(cliff(), process_noise=0.12), count_of(40, size)),
        ("hot rod, noise 0.2", make("HotRod"), count_of(8, size)),
    ]:
        both = run(env, TSAPlanner, episodes)
        halves = partial(TSAPlanner, polish=False), PolishOnlyPlanner
        row(
            case, f"{both.costs.mean():.6g}", *(excess(run(env, h, episodes), both) for h in halves)
        )


def count_of(episodes: int, size: float) -> int:
    return max(round(episodes * size), 2)


def main() -> None:
    parts = {part.__name__: part for part in (noise, risk, floor, trees_alone, ablation)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; by default all")
    parser.add_argument("--size", type=float, default=1.0, help="scales the numbers of episodes")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(parts)}")
    warnings.simplefilter("ignore")  # rivals warn as they break constraints, which is counted
    with threadpool_limits(1):
        for name, levels in ("Heat", 2), ("HotRod", None):  # compile, so that it is not timed
            run(make(name, horizon=0.2, action_levels=levels, process_noise=0.2), TSAPlanner, 1)
        for name in arguments.parts or parts:
            parts[name](arguments.size)


if __name__ == "__main__":
    main()
