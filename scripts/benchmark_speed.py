"""Every speed and memory figure in docs/performance.md, in one run. Needs the extra `dev`.

Run it alone on the machine. Times are medians of warm runs; compilation is reported apart.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits

from planners import MPCPlanner, TSAPlanner, rollout, solve
from planners.baselines.programs.program import Program
from planners.bench.peers import fatrop, ipopt
from tsa_gym.pdes.heat import heat

Row = tuple[str, str, str, str]  # what, our figure, what it stands beside, their ratio

_FINEST_TREE = """
import resource, sys, planners
from tsa_gym.pdes.heat import heat
planners.solve(heat(dt=0.0125), 100, 2 * 0.0125**2)
unit = 1 if sys.platform == "darwin" else 1024
print(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def make(name: str, **keywords: Any) -> Any:
    """A registered environment, by its short name."""
    return gym.make(f"tsa_gym/{name}-v0", **keywords)


def seconds(work: Callable[[], Any], repeats: int = 7, warm: bool = True) -> float:
    """The median time of `work`, after one run that is not counted."""
    times = []
    for _ in range(repeats + warm):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times[warm:]))


def duration(taken: float) -> str:
    """A time, to three digits, in a fitting unit."""
    unit, size = next(
        (u, k) for u, k in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)) if taken >= k
    )
    return f"{taken / (size or 1e-9):.3g} {unit}"


def beside(what: str, ours: float, peer: str, theirs: float) -> Row:
    """A row of two times."""
    return what, duration(ours), f"{peer}: {duration(theirs)}", f"{ours / theirs:.2g}"


def first_plan(env: Any, **arguments: Any) -> None:
    """Make a planner and get its first action."""
    TSAPlanner(env, **arguments).act(env.reset(seed=0)[0])


def published_tree() -> Iterator[Row]:
    """`solve` on heat with 100 controls."""
    # First, because a child process starts with its parent's peak memory.
    megabytes = int(subprocess.check_output([sys.executable, "-c", _FINEST_TREE])) / 1e6
    work = partial(solve, heat(dt=0.0125), 100, 2 * 0.0125**2)
    children, taken = 100 * sum(work().level_sizes[:-1]), seconds(work)
    what = f"`solve` on heat, dt = 0.0125, {children / 1e6:.1f} million children"
    yield (
        what,
        f"{duration(taken)}, {duration(taken / children)} a child, {megabytes:.0f} MB",
        "",
        "",
    )


def against_oracle() -> Iterator[Row]:
    """`solve` beside the plain Python version in the tests. This takes minutes."""
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
    from tree_oracle import oracle

    arguments = heat(dt=0.025), np.linspace(-1, 0, 100)[:, None], 2 * 0.025**2
    ours = seconds(lambda: solve(*arguments, share_levels=True))
    theirs = seconds(lambda: oracle(*arguments, share_levels=True), 1, warm=False)
    yield beside("`solve` on heat, dt = 0.025", ours, "plain Python", theirs)


def heat_actions() -> Iterator[Row]:
    """`act` on disturbed heat beside MPC's warm solve, with bounds that are idle and that bind."""
    for bounds, kind in ((-1, 0), "idle"), ((-0.4, 0), "binding"):
        between, regrowing, theirs = _action_times(
            make("Heat", process_noise=0.05, control_bounds=bounds)
        )
        what = f"`act` on disturbed heat, {kind} bounds"
        yield beside(what, float(np.median(between)), "MPC's solve", float(np.median(theirs)))
        share = len(regrowing) / (len(regrowing) + len(between))
        yield (
            "the same, when it plans",
            f"{duration(float(np.median(regrowing)))}, {share:.1%} of actions",
            "",
            "",
        )
    yield "the first plan on heat", duration(seconds(partial(first_plan, make("Heat")))), "", ""


def _action_times(env: Any) -> list[list[float]]:
    """Of our actions between plans, of those that plan, and of MPC's warm solves."""
    tree, mpc, solve_program = TSAPlanner(env), MPCPlanner(env), Program.solve
    times: list[list[float]] = [[], [], []]

    def timed(obs: Any) -> Any:
        plans, started = tree.stats.plans, time.perf_counter()
        action = tree.act(obs)
        taken = time.perf_counter() - started
        times[tree.stats.plans > plans].append(taken)
        return action

    def timed_solve(program: Program, state: Any, n: int, warm: Any, tolerance: Any) -> Any:
        started = time.perf_counter()
        solution = solve_program(program, state, n, warm, tolerance)
        if n > 0:
            times[2].append(time.perf_counter() - started)
        return solution

    # Only the solve counts against MPC, without the checks and conversions around it.
    with mock.patch.object(Program, "solve", timed_solve):
        for seed in range(100):
            rollout(env, timed, seed)
            rollout(env, mpc, seed)
    return times


def against_solvers() -> Iterator[Row]:
    """Allen–Cahn with Jacobians, beside IPOPT and fatrop on symbolic statements."""
    for actuators in (1, 4):
        env = make("AllenCahn", actuators=actuators)
        for name, solver in ("IPOPT's solve", ipopt), ("fatrop's solve", fatrop):
            # In alternation, so that a drift in the machine's speed meets both.
            rounds = [
                (
                    solver.solve_open_loop(env.spec.id, actuators=actuators).solve_seconds,
                    seconds(partial(first_plan, env), 1),
                )
                for _ in range(5 if solver is ipopt else 1)
            ]
            theirs, ours = np.median(rounds, axis=0)
            yield beside(f"the first plan on Allen–Cahn, m = {actuators}", ours, name, theirs)
        env = make("AllenCahn", actuators=actuators, process_noise=0.05)
        peer = ipopt.IpoptMPC(env)
        pairs = [(rollout(env, TSAPlanner(env), s), rollout(env, peer, s)) for s in range(10)]
        ours, theirs = np.mean([[episode.seconds for episode in pair] for pair in pairs], axis=0)
        cost, peer_cost = np.mean([[episode.cost for episode in pair] for pair in pairs], axis=0)
        what = f"a disturbed episode of it, at a cost of {cost / peer_cost - 1:+.4%}"
        yield beside(what, ours, "IPOPT as MPC", theirs)


def scaling() -> Iterator[Row]:
    """The first plan at ten times the grid points, and at ten times the steps."""
    cases: list[tuple[str, str, float, float, dict[str, Any]]] = [
        ("Heat", "grid_points", 999, 9999, {}),
        ("Advection", "grid_points", 300, 3000, {}),
        ("AllenCahn", "grid_points", 63, 630, {}),
        ("AllenCahn", "grid_points", 630, 6300, {}),
        ("Heat", "dt", 0.05, 0.005, {"width": 48}),
        ("Heat", "dt", 0.005, 0.0005, {"width": 48}),
        ("AllenCahn", "dt", 0.05, 0.005, {"width": 48}),
    ]
    for name, keyword, small, large, arguments in cases:
        envs = [make(name, **{keyword: value}) for value in (small, large)]
        works = [partial(first_plan, env, **arguments) for env in envs]
        peaks = [_peak_memory(work) for work in works]
        # In alternation, so that a drift in the machine's speed meets both sizes.
        rounds = np.array([[seconds(work, 1, warm=False) for work in works] for _ in range(5)])
        slower, larger = np.median(rounds[:, 1] / rounds[:, 0]), peaks[1] / peaks[0]
        what = f"the first plan on {name}, `{keyword}` {small} → {large}"
        yield what, f"time {slower:.1f}×, memory {larger:.1f}×", "", ""


def _peak_memory(work: Callable[[], Any]) -> int:
    work()  # or imports and compilation would count
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def reduction() -> Iterator[Row]:
    """An episode of the 2-D problem, planned on a POD basis and in full."""
    env = make("AllenCahn2D")
    reduced, full = (rollout(env, TSAPlanner(env, reduce=reduce)) for reduce in (True, False))
    excess = reduced.cost / full.cost - 1
    what = f"an episode of AllenCahn2D, reduced, at a cost of {excess:+.3%}"
    yield beside(what, reduced.seconds, "not reduced", full.seconds)


def environments() -> Iterator[Row]:
    """Steps of the 1-D environments, and of the batched vector environment."""
    steps = {}
    for name in (
        "Heat",
        "Advection",
        "AllenCahn",
        "Burgers",
        "KuramotoSivashinsky",
        "Wave",
        "ReactionDiffusion",
    ):
        env = make(name, grid_points=128 if name == "Wave" else 256)
        steps[name] = seconds(partial(_idle_episode, env)) / env.unwrapped.problem.n_steps
    slowest = max(steps, key=steps.__getitem__)
    figure = f"{min(steps.values()) * 1e6:.0f} to {steps[slowest] * 1e6:.0f} µs ({slowest})"
    yield "a 1-D step at 256 unknowns", figure, "", ""
    native, sync = (
        seconds(partial(_idle_episode, gym.make_vec("tsa_gym/Heat-v0", 256, mode)))
        for mode in ("vector_entry_point", "sync")
    )
    yield beside("an episode of 256 heat environments", native, "`SyncVectorEnv`", sync)


def _idle_episode(env: Any) -> None:
    env.reset(seed=None)
    action = np.zeros(env.action_space.shape, np.float32)
    while not np.any(env.step(action)[2]):
        pass


def copies() -> Iterator[Row]:
    """Two actions for a vector environment whose copies each start somewhere else."""

    def two_actions(count: int) -> None:
        envs = gym.make_vec("tsa_gym/Heat-v0", count, initial_spread=0.1)
        planner = TSAPlanner(envs)
        planner.act(envs.step(planner.act(envs.reset(seed=0)[0]))[0])

    few, many = seconds(partial(two_actions, 150), 1), seconds(partial(two_actions, 1500), 1, False)
    yield beside("two actions for 1,500 copies of heat", many, "150 copies", few)


def command() -> Iterator[Row]:
    """`tsa-gym compare heat`, with an empty compilation cache and then with a full one."""
    program = [sys.executable, str(Path(__file__).with_name("compare.py")), "heat"]
    with tempfile.TemporaryDirectory() as cache:

        def run() -> None:
            with tempfile.TemporaryDirectory() as folder:
                variables = os.environ | {"NUMBA_CACHE_DIR": cache}
                subprocess.run(program, cwd=folder, env=variables, check=True, capture_output=True)

        cold, warm = seconds(run, 1, warm=False), seconds(run, 3, warm=False)
    yield "`tsa-gym compare heat`, in all", f"{warm:.1f} s", "", ""
    yield "compilation, once per install", f"{cold - warm:.0f} s", "", ""


PARTS = (
    published_tree,
    against_oracle,
    heat_actions,
    against_solvers,
    scaling,
    reduction,
    environments,
    copies,
    command,
)


def main() -> None:
    """Print a Markdown table."""
    names = [part.__name__ for part in PARTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    chosen = parser.parse_args().only
    print("| Measure | tsa-gym | Beside | Ratio |\n|---|---|---|--:|")
    # One thread, which the peers also run best with. The variables reach libraries loaded later.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with threadpool_limits(1):
        for part in PARTS:
            for row in part() if part.__name__ in chosen else ():
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
