"""How closely `time_budget` is kept: the first action's time as a share of its budget.

Each problem is planned once with no budget, and then with shares of the time that took. The
planner's clock is made the process's CPU time, so that other work on the machine does not count.
Names on the command line choose among the problems.
"""

import sys
import time
import warnings
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from planners import TSAPlanner
from tsa_gym import ControlEnv, Problem

SHARES = (0.5, 0.2, 0.05)
LONGEST = 3.0  # seconds, for the plan that stands for one with no budget


def pendulum(**statement: Any) -> ControlEnv:
    """Its motor is too weak to lift it in one swing."""
    usual: dict[str, Any] = {
        "running_cost": lambda y, u, t: 1 + np.cos(y[:, 0]) + u[:, 0] ** 2 / 99
    }
    usual |= {} if "control_set" in statement else {"control_bounds": (-0.5, 0.5)}
    return ControlEnv(
        Problem.from_ode(
            f=lambda y, u, t: np.column_stack([y[:, 1], u[:, 0] - np.sin(y[:, 0])]),
            initial_state=[0.0, 0.0], dt=0.2, horizon=12.0, autonomous=True, **usual | statement,
        )
    )  # fmt: skip


PROBLEMS: dict[str, Any] = {
    "swing": pendulum,
    "equality": partial(pendulum, terminal_equality=lambda y: y - [np.pi, 0]),
    "until": partial(pendulum, until=lambda y, t: np.hypot(y[:, 0] - np.pi, y[:, 1]) - 0.1),
    "finite": partial(pendulum, control_set=[-0.5, 0, 0.5]),
    "noise": lambda: ControlEnv(pendulum().problem, process_noise=0.1),
    "chaos": partial(gym.make, "tsa_gym/KuramotoSivashinsky-v0"),
    "reduced": partial(gym.make, "tsa_gym/AllenCahn2D-v0"),
}


def first_action(env: Any, budget: float) -> tuple[float, bool, float]:
    """Its seconds, whether it warned of the budget, and its plan's cost if there is no noise."""
    planner, obs = TSAPlanner(env, time_budget=budget), env.reset(seed=0)[0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        started = time.process_time()
        planner.act(obs)
        seconds = time.process_time() - started
        warned = any("time_budget" in str(each.message) for each in caught)
        return seconds, warned, planner.value(obs)


def main() -> None:
    """Print a row for each problem."""
    time.perf_counter = time.process_time
    print("problem | seconds in full | budget: time over budget, * if it warned, cost over full")
    for name in sys.argv[1:] or PROBLEMS:
        env = PROBLEMS[name]()
        first_action(env, LONGEST / 8)  # loads the kernels
        (full, _, least), cells = first_action(env, LONGEST), []
        for budget in np.multiply(SHARES, full):
            seconds, warned, cost = first_action(env, budget)
            cells.append(
                f"{budget:.3f} s: {seconds / budget:.2f}{'*' * warned}, {cost / least:.3f}"
            )
        print(name, f"{full:.2f}", *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
