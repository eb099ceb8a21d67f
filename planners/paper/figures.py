"""The paper's three figures, drawn from our runs."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from planners.baselines.riccati import riccati_path
from planners.paper import published
from planners.paper.experiments import Run, final_states
from planners.paper.study import Study
from tsa_gym.arrays import Array


def figures(study: Study) -> dict[str, Figure]:
    """By file name."""
    return {
        "paper-heat.png": _heat(study.heat_by_step),
        "paper-advection-2-controls.png": _advection(study.advection_2_controls[-1], True),
        "paper-advection-5-controls.png": _advection(study.advection_5_controls[-1], False),
    }


def _panels(count: int, title: str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4 * count, 3.5), layout="constrained")
    figure.suptitle(title)
    return figure, list(figure.subplots(1, count))


def _times(run: Run) -> Array:
    return np.linspace(0, run.problem.horizon, run.problem.n_steps + 1)


def _heat(runs: list[Run]) -> Figure:
    figure, (nodes, values, controls) = _panels(3, f"Heat, {runs[0].n_controls} controls")
    dts = [run.problem.dt for run in runs]
    steps = np.array([run.problem.n_steps for run in runs])
    bound = (runs[0].n_controls - 1) * steps * (steps + 1) / 2 + steps + 1
    nodes.loglog(dts, bound, "k--", label="the paper's bound")
    nodes.loglog(dts, [run.nodes for run in runs], "o-", label="ours")
    printed = [row.nodes for row in published.HEAT_BY_STEP[: len(runs)]]
    nodes.loglog(dts, printed, "x:", markersize=8, label="published")
    nodes.set(title="Nodes", xlabel="dt", xticks=dts, xticklabels=[str(dt) for dt in dts])
    nodes.set_xticks([], minor=True)
    for run in runs:
        label = f"dt = {run.problem.dt}"
        values.plot(_times(run), run.values, label=label)
        controls.stairs(run.controls[:, 0], _times(run), baseline=None, label=label)
    exact = riccati_path(runs[-1].problem)
    values.plot(_times(runs[-1]), exact.values, "k--", label="Riccati")
    controls.plot(_times(runs[-1]), exact.controls, "k--", label="Riccati")
    values.set(title="Value along the optimal path", xlabel="t")
    controls.set(title="Optimal control", xlabel="t")
    nodes.legend()
    values.legend()
    return figure


def _advection(run: Run, with_states: bool) -> Figure:
    title = f"Advection, {run.n_controls} controls, dt = {run.problem.dt}"
    figure, panels = _panels(3 if with_states else 2, title)
    panels[0].plot(run.level_sizes)
    panels[0].set(title="Nodes per level", xlabel="level")
    if with_states:
        assert run.problem.grid is not None
        for (name, state), style in zip(
            final_states(run).items(), ("k--", "C1", "C0"), strict=True
        ):
            panels[1].plot(run.problem.grid.x, state, style, label=name)
        panels[1].set(title="Final state", xlabel="x")
        panels[1].legend(loc="upper left")
    panels[-1].stairs(run.controls[:, 0], _times(run), baseline=None)
    panels[-1].set(title="Optimal control", xlabel="t")
    return figure
