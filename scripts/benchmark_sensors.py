"""Control from sensors: costs beside LQG and beside the true state, and what filtering takes.

Every comparison plays the same seeds, and so the same starts and disturbances.
"""

import argparse
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import stats

from planners import Episode, EstimatorWarning, LQRPlanner, TSAPlanner, ZeroPlanner, rollout
from planners.paper.tables import markdown_table

Rows = Iterator[list[str]]

LYAPUNOV_TIME = 22.0  # of the default Kuramoto–Sivashinsky equation
LOOKAHEAD = 30


def noisy(sensors: int | None, start: float, process: float, sensor: float) -> dict[str, Any]:
    """An environment's keywords."""
    sizes = {"initial_spread": start, "process_noise": process, "sensor_noise": sensor}
    return {"sensors": sensors, **sizes}


LINEAR = {
    "Heat": noisy(2, 0.05, 0.02, 0.01),
    "Wave": noisy(3, 0.2, 0.05, 0.02),
    "ReactionDiffusion": noisy(3, 0.2, 0.05, 0.05),
    "GinzburgLandau": {},
}
LIMITED: list[tuple[str, str, dict[str, Any]]] = [
    ("Heat", "on/off", {"action_levels": 2}),
    ("Wave", "±1", {}),
    ("ReactionDiffusion", "±2", {"control_bounds": (-2, 2)}),
    ("GinzburgLandau", "±0.2", {"control_bounds": (-0.2, 0.2)}),
]
NONLINEAR = [
    ("AllenCahn", noisy(4, 0.2, 0.05, 0.05)),
    ("AllenCahn", noisy(None, 0.0, 0.05, 0.2)),
    ("Burgers", noisy(3, 0.2, 0.05, 0.05)),
    ("KuramotoSivashinsky", noisy(8, 0.3, 0.02, 0.05)),
]
ACTING = [
    ("AllenCahn", noisy(8, 0.2, 0.05, 0.05)),
    ("GinzburgLandau", {"control_bounds": (-1, 1)}),
    ("HotRod", {"sensors": 2, "sensor_noise": 0.2}),
]


def make(name: str, **keywords: Any) -> Any:
    """A registered environment, unwrapped."""
    return gym.make(f"tsa_gym/{name}-v0", **keywords).unwrapped


def play(env: Any, planner: Any, episodes: int) -> list[Episode]:
    """An episode on each of the first seeds."""
    return [rollout(env, planner, seed) for seed in range(episodes)]


def compared(ours: list[Episode], theirs: list[Episode]) -> list[str]:
    """Their mean cost, ours, and our excess with a 95% interval of the paired difference."""
    a, b = (np.array([episode.cost for episode in played]) for played in (ours, theirs))
    excess = 100 * (a - b) / b.mean()
    error = stats.t.ppf(0.975, len(excess) - 1) * stats.sem(excess)
    return [f"{b.mean():.5g}", f"{a.mean():.5g}", f"{excess.mean():+.3f}% ± {error:.3f}"]


def rms(values: Any) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


def beside_lqg(name: str, changes: dict[str, Any], episodes: int) -> list[str]:
    """The tree planner against the textbook controller that the tests use."""
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
    from lqg_oracle import Lqg

    env = make(name, **LINEAR[name], **changes)
    return compared(play(env, TSAPlanner(env), episodes), play(env, Lqg(env), episodes))


def linear(episodes: int) -> Rows:
    """Linear equations, with bounds too wide to bind."""
    yield ["Equation", "LQG", "Tree planner", "Excess"]
    for name in LINEAR:
        yield [name, *beside_lqg(name, {"control_bounds": (-100, 100)}, episodes)]


def limited(episodes: int) -> Rows:
    """Linear equations with tight bounds or on/off actuators; these small gains need many seeds."""
    yield ["Equation", "Controls", "LQG, clipped or rounded", "Tree planner", "Excess"]
    for name, label, changes in LIMITED:
        yield [name, label, *beside_lqg(name, changes, 16 * episodes)]


def with_true_state(name: str, keywords: dict[str, Any], episodes: int, **options: Any) -> Any:
    """The same episodes under a planner that is shown the state itself."""
    env = make(name, **keywords)
    planner = TSAPlanner(make(name, **keywords | {"sensors": None, "sensor_noise": 0}), **options)
    return play(env, lambda obs: planner.act(np.append(env.state, obs[-1])), episodes)


def nonlinear(episodes: int) -> Rows:
    """Nonlinear equations, beside the tree planner that sees the true state."""
    yield ["Equation", "Sensors", "Filter", "True state", "Estimate", "Excess", "Error / spread"]
    for name, keywords in NONLINEAR:
        env, truth = make(name, **keywords), with_true_state(name, keywords, episodes)
        for kind in ("kalman", "ensemble"):
            played = play(env, TSAPlanner(env, estimator=kind), episodes)
            errors = rms([each.estimates - each.states for each in played])
            ratio = errors / rms([each.spreads for each in played])
            sensors = str(keywords["sensors"] or "whole state")
            yield [name, sensors, kind, *compared(played, truth), f"{ratio:.2f}"]


def chaos(episodes: int) -> Rows:
    """Kuramoto–Sivashinsky for ten Lyapunov times: the state's RMS, in the worst episode."""
    yield ["Control", "1st Lyapunov time", "2nd", "Largest of the 3rd to 10th", "Mean cost"]
    name, keywords = NONLINEAR[-1]
    keywords, episodes = keywords | {"horizon": 10 * LYAPUNOV_TIME}, max(episodes // 4, 1)
    env = make(name, **keywords)
    runs = {
        "none": play(env, ZeroPlanner(env), episodes),
        "8 sensors": play(env, TSAPlanner(env, lookahead=LOOKAHEAD), episodes),
        "true state": with_true_state(name, keywords, episodes, lookahead=LOOKAHEAD),
    }
    for label, played in runs.items():
        parts = [[rms(part) for part in np.array_split(each.states, 10)] for each in played]
        worst = np.max(parts, axis=0)
        figures = *worst[:2], worst[2:].max(), np.mean([each.cost for each in played])
        yield [label, *(f"{figure:.3g}" for figure in figures)]


def filtering(episodes: int) -> Rows:
    """What filtering adds to an action: CPU time, and the peak of the memory allocated."""
    yield ["Equation", "Sensors", "Filter", "Unknowns", "ms", "MB"]
    for name, keywords in (NONLINEAR[0], NONLINEAR[1], NONLINEAR[3]):
        for kind in ("kalman", "ensemble"):
            for size in (100, 1000, 10_000)[: 3 if name == "AllenCahn" else 1]:
                seconds, peak = filter_alone(make(name, grid_points=size, **keywords), kind)
                figures = f"{size:,}", f"{1e3 * seconds:.2f}", f"{peak / 1e6:.2f}"
                yield [name, str(keywords["sensors"] or "whole state"), kind, *figures]


def acting(episodes: int) -> Rows:
    """The median CPU time of an action, filter included, beside LQG's on the same episodes."""
    yield ["Equation", "Sensors", "LQG, ms", "Tree planner, ms", "Ratio"]
    for name, keywords in ACTING:
        env = make(name, **keywords)
        planners = LQRPlanner(env), TSAPlanner(env)
        times: tuple[list[float], list[float]] = [], []
        for seed in range(min(episodes, 3)):  # in turn, so that both meet the same load
            for planner, seconds in zip(planners, times, strict=True):
                rollout(env, partial(timed, planner, seconds), seed)
        lqg, tree = (1e3 * float(np.median(seconds)) for seconds in times)
        yield [
            name,
            str(env.plant.sensors.shape[0]),
            f"{lqg:.2f}",
            f"{tree:.2f}",
            f"{tree / lqg:.2f}",
        ]


def timed(planner: Any, seconds: list[float], obs: Any) -> Any:
    """The planner's action, whose CPU time is noted."""
    started = time.process_time()
    action = planner.act(obs)
    seconds.append(time.process_time() - started)
    return action


def filter_alone(env: Any, kind: str) -> tuple[float, int]:
    """Seconds per action and peak bytes, of a planner that does nothing but filter."""
    zero = ZeroPlanner(env, kind)
    seen = [env.reset(seed=0)[0]]
    for _ in range(env.problem.n_steps - 1):
        seen.append(env.step(zero.act(seen[-1]))[0])
    times = []
    for _ in range(3):
        started = time.process_time()
        for obs in seen:
            zero.act(obs)
        times.append((time.process_time() - started) / len(seen))
    tracemalloc.start()
    for obs in seen:
        zero.act(obs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return float(np.median(times)), peak


TABLES: dict[str, Callable[[int], Rows]] = {
    table.__name__: table for table in (linear, limited, nonlinear, chaos, filtering, acting)
}


def main() -> None:
    """Print the chosen tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--episodes", type=int, default=6, help="seeds for each row, at least 2")
    args = parser.parse_args()
    if args.episodes < 2:
        parser.error("--episodes must be at least 2, for an interval.")
    for name in args.tables:
        started = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            header, *rows = TABLES[name](args.episodes)
        lost = sum(each.category is EstimatorWarning for each in caught)
        print(f"{TABLES[name].__doc__}\n\n{markdown_table(header, rows)}\n")
        print(
            f"Episodes in which a filter lost the state: {lost}. Other warnings: "
            f"{len(caught) - lost}. This table took {time.perf_counter() - started:.0f} s.\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
