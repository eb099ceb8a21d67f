"""Write a solved episode: its controls, its states and a plot."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from planners.core.atomic import atomic_writes
from planners.episode import Episode
from tsa_gym import Problem

FILES = ("controls.csv", "states.csv", "solution.png")
_MOST_LINES = 10


def write_solution(folder: Path, problem: Problem, episode: Episode) -> None:
    """Each CSV has a header, and the time in its first column. All are written, or none."""
    figure = _plot(problem, episode)
    with atomic_writes() as create:
        for name, letter, rows in zip(
            FILES, "uy", (episode.controls, episode.states), strict=False
        ):
            header = ",".join(["t", *(f"{letter}{j + 1}" for j in range(rows.shape[1]))])
            table = np.column_stack([problem.dt * np.arange(len(rows)), rows])
            with create(folder / name) as file:
                np.savetxt(file, table, fmt="%.15g", delimiter=",", header=header, comments="")
        with create(folder / FILES[2]) as file:
            figure.savefig(file, format="png", dpi=120)


def _plot(problem: Problem, episode: Episode) -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    times = problem.dt * np.arange(len(episode.states))
    as_outputs = problem.C is not None and problem.C.shape[0] <= _MOST_LINES
    if as_outputs or problem.state_dim <= _MOST_LINES:
        for j, values in enumerate(
            problem.C @ episode.states.T if as_outputs else episode.states.T
        ):
            left.plot(times, values, label=f"output {j + 1}" if as_outputs else f"y{j + 1}")
        if problem.reference is not None and (as_outputs or problem.C is None):
            left.set_prop_cycle(None)  # each reference takes its own line's colour
            left.plot(times, [problem.reference_at(t) for t in times], "--", linewidth=1)
        left.legend()
    else:
        places = np.arange(1, problem.state_dim + 1) if problem.grid is None else problem.grid.x
        stride = 1 + problem.state_dim // 1000
        shown, limit = episode.states.T[::stride], np.abs(episode.states).max() or 1.0
        mesh = left.pcolormesh(times, places[::stride], shown, cmap="RdBu_r", clim=(-limit, limit))
        figure.colorbar(mesh)
        left.set(ylabel="unknown" if problem.grid is None else "x")
    for j, values in enumerate(episode.controls.T):
        right.stairs(values, times, baseline=None, label=f"u{j + 1}", linewidth=1.5)
    if problem.control_dim <= _MOST_LINES:
        right.legend()
    left.set(title="Outputs" if as_outputs else "State", xlabel="t")
    right.set(title=f"Controls (cost {episode.cost:.6g})", xlabel="t")
    return figure
