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
from planners.baselines.quadratic_program import BoundedProgram
from planners.bench.peers import ipopt
from tsa_gym.pdes.heat import heat

Row = tuple[str, str, str, bool | None]  # what, the figure, the target, whether it is met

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


def first_plan(env: Any, **arguments: Any) -> None:
    """Make a planner and get its first action."""
    TSAPlanner(env, **arguments).act(env.reset(seed=0)[0])


def published_tree() -> Iterator[Row]:
    """`solve` on heat with 100 controls."""
    # First, because a child process starts with its parent's peak memory.
    megabytes = int(subprocess.check_output([sys.executable, "-c", _FINEST_TREE])) / 1e6
    work = partial(solve, heat(dt=0.0125), 100, 2 * 0.0125**2)
    children, taken = 100 * sum(work().level_sizes[:-1]), seconds(work)
    each = taken / children * 1e9
    what = f"`solve`, dt = 0.0125, {children / 1e6:.1f} million children"
    yield what, f"{taken:.2f} s, {each:.0f} ns per child", "100 ns, within a tenth", each <= 110
    yield "the same, peak memory of the process", f"{megabytes:.0f} MB", "500 MB", megabytes < 500


def against_oracle() -> Iterator[Row]:
    """`solve` beside the plain Python version in the tests. This takes minutes."""
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
    from tree_oracle import oracle

    arguments = heat(dt=0.025), np.linspace(-1, 0, 100)[:, None], 2 * 0.025**2
    ours = seconds(lambda: solve(*arguments, share_levels=True))
    theirs = seconds(lambda: oracle(*arguments, share_levels=True), 1, warm=False)
    figure = f"{ours * 1e3:.0f} ms against {theirs:.0f} s: {theirs / ours:,.0f}×"
    yield "`solve`, dt = 0.025, against the Python oracle", figure, "200×", theirs / ours >= 200


def heat_actions() -> Iterator[Row]:
    """`act` on disturbed heat, beside warm-started OSQP."""
    env = make("Heat", process_noise=0.05)
    tree, mpc = TSAPlanner(env), MPCPlanner(env)
    times: dict[str, list[float]] = {"between": [], "regrowing": [], "osqp": []}

    def timed(obs: Any) -> Any:
        plans, started = tree.stats.plans, time.perf_counter()
        action = tree.act(obs)
        taken = time.perf_counter() - started
        times["between" if tree.stats.plans == plans else "regrowing"].append(taken)
        return action

    solve_program = BoundedProgram.solve

    def timed_solve(program: BoundedProgram, state: Any, n: int, warm: Any) -> Any:
        started = time.perf_counter()
        solution = solve_program(program, state, n, warm)
        if warm is not None:
            times["osqp"].append(time.perf_counter() - started)
        return solution

    # Only the solve counts against OSQP, without the checks and conversions around it.
    with mock.patch.object(BoundedProgram, "solve", timed_solve):
        for seed in range(100):
            rollout(env, timed, seed)
            rollout(env, mpc, seed)
    ours, regrowing, theirs = (float(np.median(taken)) for taken in times.values())
    figure = f"{ours * 1e6:.1f} µs against {theirs * 1e6:.1f} µs: {ours / theirs:.2f}"
    yield "`act` on disturbed heat, against a warm OSQP solve", figure, "0.5", ours / theirs <= 0.5
    share = len(times["regrowing"]) / (len(times["regrowing"]) + len(times["between"]))
    yield "an `act` that regrows", f"{regrowing * 1e3:.1f} ms, {share:.1%} of actions", "", None
    taken = seconds(partial(first_plan, make("Heat")))
    yield "the first plan on heat", f"{taken * 1e3:.1f} ms", "150 ms", taken <= 0.15


def against_ipopt() -> Iterator[Row]:
    """Allen–Cahn with Jacobians, beside IPOPT on a sparse symbolic statement."""
    for actuators in (1, 4):
        env = make("AllenCahn", actuators=actuators)
        ours = seconds(partial(first_plan, env))
        solves = [ipopt.solve_open_loop(env.spec.id, actuators=actuators) for _ in range(3)]
        theirs = float(np.median([found.solve_seconds for found in solves]))
        figure = f"{ours * 1e3:.0f} ms against {theirs * 1e3:.0f} ms: {ours / theirs:.2f}"
        yield f"Allen–Cahn, m = {actuators}: first plan, against IPOPT", figure, "1", ours <= theirs
        env = make("AllenCahn", actuators=actuators, process_noise=0.05)
        peer = ipopt.IpoptMPC(env)
        pairs = [(rollout(env, TSAPlanner(env), s), rollout(env, peer, s)) for s in range(10)]
        ours, theirs = np.mean([[episode.seconds for episode in pair] for pair in pairs], axis=0)
        cost, peer_cost = np.mean([[episode.cost for episode in pair] for pair in pairs], axis=0)
        figure = (
            f"{ours * 1e3:.0f} ms against {theirs * 1e3:.0f} ms: {ours / theirs:.2f}, "
            f"at a cost of {cost / peer_cost - 1:+.4%}"
        )
        yield "the same: a disturbed episode, against IPOPT MPC", figure, "0.2", ours <= theirs / 5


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
        figure = f"time {slower:.1f}×, memory {larger:.1f}×"
        yield f"{name}, `{keyword}` {small} → {large}", figure, "12×", max(slower, larger) <= 12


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
    figure = f"{reduced.seconds:.1f} s against {full.seconds:.1f} s, at a cost of {excess:+.3%}"
    met = reduced.seconds < full.seconds and excess < 0.01
    yield "AllenCahn2D, reduced against full", figure, "faster, within 1%", met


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
    yield "a 1-D step at 256 unknowns", figure, "300 µs", steps[slowest] < 3e-4
    native, sync = (
        seconds(partial(_idle_episode, gym.make_vec("tsa_gym/Heat-v0", 256, mode)))
        for mode in ("vector_entry_point", "sync")
    )
    yield (
        "256 heat environments, native against sync",
        f"{sync / native:.0f}×",
        "20×",
        sync >= 20 * native,
    )


def _idle_episode(env: Any) -> None:
    env.reset(seed=None)
    action = np.zeros(env.action_space.shape, np.float32)
    while not np.any(env.step(action)[2]):
        pass


def command() -> Iterator[Row]:
    """`tsa-gym compare heat`, with an empty compilation cache and then with a full one."""
    program = [sys.executable, str(Path(__file__).with_name("compare.py")), "heat"]
    with tempfile.TemporaryDirectory() as cache:

        def run() -> None:
            with tempfile.TemporaryDirectory() as folder:
                variables = os.environ | {"NUMBA_CACHE_DIR": cache}
                subprocess.run(program, cwd=folder, env=variables, check=True, capture_output=True)

        cold, warm = seconds(run, 1, warm=False), seconds(run, 3, warm=False)
    yield "`tsa-gym compare heat`, in all", f"{warm:.1f} s", "5 s", warm < 5
    yield "compilation, once per install", f"{cold - warm:.0f} s", "", None


PARTS = (
    published_tree,
    against_oracle,
    heat_actions,
    against_ipopt,
    scaling,
    reduction,
    environments,
    command,
)


def main() -> None:
    """Print a Markdown table."""
    names = [part.__name__ for part in PARTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    chosen = parser.parse_args().only
    print("| Measure | Result | Target | Met |\n|---|---|---|---|")
    # One thread, which the peers also run best with. The variables reach libraries loaded later.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with threadpool_limits(1):
        for part in PARTS:
            for what, figure, target, met in part() if part.__name__ in chosen else ():
                verdict = "" if met is None else "yes" if met else "**no**"
                print(f"| {what} | {figure} | {target} | {verdict} |", flush=True)


if __name__ == "__main__":
    main()
