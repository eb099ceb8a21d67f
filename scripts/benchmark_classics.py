"""The tree planner on the classic problems, beside IPOPT and fatrop. Needs the extra `dev`.

Run it alone on the machine. Times are CPU times of warm runs on one thread. Each peer is tried in
several setups, with the known cost as its unit, and its best setup for each problem counts.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from planners import TSAPlanner, rollout
from planners.baselines.rounding import ROUNDINGS, Rounding
from planners.baselines.shooting import simulate
from planners.bench.classics import CLASSICS, bryson_denham
from planners.bench.peers import fatrop, ipopt
from planners.bench.peers.solves import OpenLoop, Starts
from tsa_gym import ControlEnv, Problem

STARTS = 8
COLUMNS = (
    "Problem | Known cost | Ours | IPOPT from rest | IPOPT, 8 starts | fatrop, 8 starts | "
    "Our first plan | IPOPT, build + 8 solves | fatrop, build + 8 solves"
)
# Its program takes so long to build that the peers get one setup, and not four.
_DENSE = "schrodinger"


class Ours(NamedTuple):
    """An episode's cost and violation, and the median time of the first plan."""

    cost: float
    violation: float
    seconds: float
    warned: bool


def run_planner(problem: Problem, repeats: int) -> Ours:
    """The default planner. The episode comes first, and warms it up."""
    env, times = ControlEnv(problem), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        episode = rollout(env, TSAPlanner(env), seed=0)
        for _ in range(repeats):
            started = time.process_time()
            TSAPlanner(env).act(env.reset(seed=0)[0])
            times.append(time.process_time() - started)
    return Ours(episode.cost, episode.violation, float(np.median(times)), bool(caught))


def run_peer(solve: Callable[..., Starts], setups: list, name: str, repeats: int) -> Starts:
    """The peer's best setup, in the run of median time."""
    classic = CLASSICS[name]
    problem = bryson_denham(tolerance=None) if name == "bryson_denham" else classic.build()
    setups = [setup._replace(known_cost=classic.cost) for setup in setups]
    if name == _DENSE:
        setups = [setup for setup in setups if setup.scaled and not setup.held][:1]
    runs = [solve(problem, STARTS, setups)]
    if classic.smooth_and_small:
        runs += [solve(problem, STARTS, [runs[0].setup]) for _ in range(repeats - 1)]
    middle = sorted(runs, key=seconds)[(len(runs) - 1) // 2]
    return middle._replace(solves=[found and rounded(problem, found) for found in middle.solves])


def rounded(problem: Problem, found: OpenLoop) -> OpenLoop:
    """The peers relax a finite control set, so their plans are rounded, in the better way."""
    if problem.control_set is None:
        return found
    plans = (Rounding(problem.control_set, how).sequence(found.controls) for how in ROUNDINGS)
    return found._replace(cost=min(simulate(problem, problem.initial_state, u).cost for u in plans))


def seconds(starts: Starts) -> float:
    """The build and all the solves."""
    return starts.best.build_seconds + starts.solve_seconds


def cost_cell(cost: float, known: float) -> str:
    """The excess over the known cost."""
    return f"{(cost - known) / abs(known):+,.3%}" if np.isfinite(cost) else "infeasible"


def peer_cell(found: OpenLoop | None, known: float) -> str:
    """A peer's excess, marked if it did not converge."""
    if found is None:
        return "hung"
    return cost_cell(found.cost, known) + ("" if found.converged else " (not converged)")


def time_cell(starts: Starts) -> str:
    """Build + solves, in milliseconds."""
    hung = starts.solves.count(None)
    note = f" ({hung} hung, not counted)" if hung else ""
    return f"{starts.best.build_seconds * 1e3:,.0f} + {starts.solve_seconds * 1e3:,.0f} ms{note}"


def row(name: str, repeats: int, planner: bool, peers: bool) -> tuple[list[str], float | None]:
    """The table's cells, and our first plan's time over fatrop's."""
    classic = CLASSICS[name]
    costs, times, ratio = ["not run"] * 4, ["not run"] * 3, None
    if planner:
        ours = run_planner(classic.build(), repeats)
        costs[0], times[0] = cost_cell(ours.cost, classic.cost), f"{ours.seconds * 1e3:,.0f} ms"
        costs[0] += f" (violates by {ours.violation:.1g})" if ours.violation > 1e-5 else ""
        costs[0] += " (warned)" if ours.warned else ""
    if peers:
        staged_solve = partial(fatrop.solve_from_starts, patience=60.0 if name == _DENSE else 2.0)
        interior = run_peer(ipopt.solve_from_starts, ipopt.SETUPS, name, 1)
        staged = run_peer(staged_solve, fatrop.SETUPS, name, repeats)
        found = interior.solves[0], interior.best, staged.best
        costs[1:] = [peer_cell(each, classic.cost) for each in found]
        times[1:] = time_cell(interior), time_cell(staged)
        ratio = ours.seconds / seconds(staged) if planner else None
    return [f"`{name}`", f"{classic.cost:.7g}", *costs, *times], ratio


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table, and the geometric mean of the ratio of times."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(CLASSICS), default=list(CLASSICS))
    parser.add_argument("--smooth", action="store_true", help="the smooth small problems only")
    parser.add_argument("--repeats", type=int, default=3, help="timed runs of ours and of fatrop")
    parser.add_argument("--peers-only", action="store_true", help="leave the tree planner out")
    parser.add_argument("--dense", action="store_true", help=f"run the peers on {_DENSE}: minutes")
    args = parser.parse_args(arguments)
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")
    names = [name for name in args.only if CLASSICS[name].smooth_and_small or not args.smooth]
    print(f"| {COLUMNS} |\n|---|{'--:|' * COLUMNS.count('|')}")
    ratios = []
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for libraries loaded later
    with threadpool_limits(1):
        for name in names:
            cells, ratio = row(
                name, args.repeats, not args.peers_only, args.dense or name != _DENSE
            )
            print(f"| {' | '.join(cells)} |", flush=True)
            if ratio and CLASSICS[name].smooth_and_small:
                ratios.append(ratio)
    print("\nCosts are given as the excess over the known cost.")
    if ratios:
        print(
            f"On the {len(ratios)} smooth small problems, our first plan takes "
            f"{np.exp(np.log(ratios).mean()):.2f} times fatrop's build and {STARTS} solves, "
            "in the geometric mean."
        )


if __name__ == "__main__":
    main()
