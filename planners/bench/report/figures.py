"""A case's figures. They are drawn without pyplot, so no display and no global state is touched."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from planners.bench.report.sweeps import Series
from planners.bench.results import CaseResult, Run, briefly
from planners.bench.summary import summarise

_PANELS_PER_ROW = 5
_LINEAR_GAP = 0.01  # per cent; gap axes are logarithmic above it
_DASHES = ("--", "-.", ":")
_MARKERS = {"planner": "o", "agent": "s"}
_PLAIN = FuncFormatter(lambda value, _: f"{value:g}")  # spares loading the mathematics parser


def figures(case: CaseResult) -> dict[str, Figure]:
    """`histories`, `mesh`, `estimates`, `compute` and `learning`, where they show something."""
    drawn = {"histories": _histories(case), "mesh": _mesh(case), "estimates": _estimates(case)}
    drawn |= {"compute": _compute(case), "learning": _learning(case)}
    return {name: figure for name, figure in drawn.items() if figure is not None}


def sweep_figure(line: Series) -> Figure:
    """Each planner's cost, with its interval, against a swept keyword."""
    figure, axes = _single_axes(line.title)
    values = line.values
    are_numbers = all(type(value) in (int, float) for value in values)
    places = np.array(values if are_numbers else range(len(values)), dtype=float)
    order, rows = np.argsort(places), [summarise(case) for case in line.cases]
    costs = np.array([[row.cost for row in each] for each in rows], dtype=float)
    intervals = np.array([[row.cost_interval or 0.0 for row in each] for each in rows])
    for i, row in enumerate(rows[0]):
        style = _style(line.cases[0], row.planner) | {"marker": _MARKERS.get(row.kind, "D")}
        style |= {"linestyle": _DASHES[(i - 1) % len(_DASHES)]} if i else {"linewidth": 3.5}
        axes.errorbar(places[order], costs[order, i], intervals[order, i], capsize=3, **style)
    if are_numbers and _spans_decades(places):
        axes.set_xscale("log")
        axes.xaxis.set(major_formatter=_PLAIN, minor_formatter=NullFormatter())
    if not are_numbers or len(places) <= _PANELS_PER_ROW:
        labels = [f"{value:g}" if are_numbers else _plain(briefly(value)) for value in values]
        axes.set_xticks(places, [textwrap.fill(label, 16) for label in labels])
    if _spans_decades(costs[np.isfinite(costs)]):
        axes.set_yscale("log")
    axes.set(xlabel=_plain(line.keyword), ylabel="cost")
    axes.grid(color="0.92")
    _legend(axes)
    return figure


def _spans_decades(values: Any) -> bool:
    return len(values) > 1 and 0 < 10 * values.min() <= values.max()


def _plain(text: str) -> str:
    """A label's dollar signs are not mathematics."""
    return text.replace("$", r"\$")


def _style(case: CaseResult, planner: str) -> dict[str, Any]:
    """The same colour in every figure."""
    place = list(dict.fromkeys(run.planner for run in case.runs)).index(planner)
    label = _plain(textwrap.fill(planner, 14))
    return {"color": f"C{place % 10}", "label": f" {label}"}  # legends skip a leading underscore


def _first_episodes(case: CaseResult, having: str) -> dict[str, Any]:
    """Each planner's history, if it has this entry."""
    shown: dict[str, Any] = {}
    for run in case.runs:
        if run.history is not None and having in run.history:
            shown.setdefault(run.planner, run.history)
    return shown


def _histories(case: CaseResult) -> Figure | None:
    if not (shown := _first_episodes(case, "states")):
        return None
    rows = math.ceil(len(shown) / _PANELS_PER_ROW)
    columns, height = math.ceil(len(shown) / rows), 3.9 + 2.4 * rows
    # Margins are set by hand, since an automatic layout would double the time to draw.
    figure = Figure(figsize=(10, height))
    figure.suptitle(_plain(f"{case.title}: the first episode"), y=1 - 0.1 / height)
    margins: dict[str, Any] = {"left": 0.08, "right": 0.86}
    above = {"top": 1 - 0.75 / height, "bottom": 3.75 / height, "hspace": 0.45, "wspace": 0.12}
    below = {"top": 3.0 / height, "bottom": 0.55 / height, "wspace": 0.3}
    cells = figure.add_gridspec(rows, columns, **margins, **above)
    panels = [figure.add_subplot(cells[divmod(i, columns)]) for i in range(len(shown))]
    pair = figure.add_gridspec(1, 2, **margins, **below)
    controls, costs = figure.add_subplot(pair[0]), figure.add_subplot(pair[1])
    peaks = [np.abs(each["states"]).max() for each in shown.values()]
    reach = min(max(peaks), 3 * min(peaks)) or 1.0  # or one that diverges would flatten the rest
    signed = any(np.min(each["states"]) < -0.05 * reach for each in shown.values())
    for i, (axes, (planner, history)) in enumerate(zip(panels, shown.items(), strict=True)):
        style = _style(case, planner)
        # Good planners' lines lie on each other, so the first is wide and the rest are broken.
        style |= {"linestyle": _DASHES[(i - 1) % len(_DASHES)]} if i else {"linewidth": 3.5}
        mesh = _draw_states(axes, history, -reach if signed else 0.0, reach)
        axes.set_title(style["label"], fontsize="medium")
        axes.set_xlabel("t" if i + columns >= len(shown) else "")
        axes.locator_params(axis="x", nbins=3)
        if i % columns:
            axes.set(ylabel="", yticklabels=[])
        inputs = np.array(history["controls"])
        times = history["dt"] * np.arange(len(inputs) + 1)
        controls.step(times, np.append(inputs[:, 0], inputs[-1, 0]), where="post", **style)
        costs.plot(times, np.cumsum([0.0, *history["costs"]]), **style)
    if mesh is not None:
        bar = figure.add_axes((0.88, above["bottom"], 0.015, above["top"] - above["bottom"]))
        figure.colorbar(mesh, cax=bar, label="state")
    controls.set(xlabel="t", ylabel="control" if inputs.shape[1] == 1 else "first control")
    costs.set(xlabel="t", ylabel="cost so far")
    totals = [sum(each["costs"]) for each in shown.values()]
    if max(totals) > 20 * min(totals) > 0:
        costs.set_ylim(0, 5 * min(totals))
    _legend(costs)
    return figure


def _draw_states(axes: Any, history: dict[str, Any], low: float, high: float) -> Any:
    times, states = history["dt"] * np.array(history["steps"]), np.array(history["states"])
    if history["x"] is None:
        axes.plot(times, states, linewidth=1)
        axes.set(ylabel="state", ylim=(low - 0.1 * high, 1.1 * high))
        return None
    axes.set_ylabel("x")
    colours = "RdBu_r" if low < 0 else "Reds"
    return axes.pcolormesh(times, history["x"], states.T, cmap=colours, vmin=low, vmax=high)


def _mesh(case: CaseResult) -> Figure | None:
    """A row for each planner: the state on a plane mesh, at a few times."""
    if not (shown := _first_episodes(case, "snapshots")):
        return None
    columns = max(len(each["snapshots"]["steps"]) for each in shown.values())
    height = 0.8 + 2.1 * len(shown)
    figure = Figure(figsize=(10, height))
    figure.suptitle(_plain(f"{case.title}: the state in the first episode"), y=1 - 0.1 / height)
    top, bottom = 1 - 0.7 / height, 0.3 / height
    cells = figure.add_gridspec(
        len(shown), columns, left=0.1, right=0.86, top=top, bottom=bottom, hspace=0.3
    )
    peaks = [np.abs(each["snapshots"]["values"]).max(initial=0.0) for each in shown.values()]
    reach = min(max(peaks), 3 * min(peaks)) or 1.0
    for row, (planner, history) in enumerate(shown.items()):
        taken = history["snapshots"]
        extent = np.transpose([taken["low"], taken["high"]]).ravel()
        for column, (step, values) in enumerate(zip(taken["steps"], taken["values"], strict=True)):
            field = np.full(taken["shape"], np.nan)
            field.flat[taken["pixels"]] = values
            axes: Any = figure.add_subplot(cells[row, column], facecolor="0.8")
            image = axes.imshow(
                field.T, "RdBu_r", vmin=-reach, vmax=reach, origin="lower", extent=extent
            )
            axes.set_title(f"t = {step * history['dt']:.3g}", fontsize="medium")
            axes.set(
                xticks=extent[:2] if not column else [], yticks=extent[2:] if not column else []
            )
            axes.set_ylabel("" if column else _style(case, planner)["label"])
    figure.colorbar(image, cax=figure.add_axes((0.88, bottom, 0.015, top - bottom)), label="state")
    return figure


def _estimates(case: CaseResult) -> Figure | None:
    """A row for each planner with a filter: two profiles, and the least certain entry in time."""
    if not (shown := _first_episodes(case, "estimates")):
        return None
    height = 1.1 + 2.0 * len(shown)
    figure = Figure(figsize=(10, height))
    figure.suptitle(_plain(f"{case.title}: the estimate in the first episode"), y=1 - 0.1 / height)
    margins = {"left": 0.09, "right": 0.84, "top": 1 - 0.7 / height, "bottom": 0.5 / height}
    panels = figure.subplots(
        len(shown), 3, squeeze=False, gridspec_kw=margins | {"hspace": 0.55, "wspace": 0.3}
    )
    for row, (planner, history) in zip(panels, shown.items(), strict=True):
        style, times = _style(case, planner), history["dt"] * np.array(history["steps"])
        fields = np.array([history[name] for name in ("states", "estimates", "spreads")])
        name, places = ("x", history["x"]) if history["x"] else ("entry", range(fields.shape[2]))
        for axes, level in zip(row[:2], (0, len(times) // 2), strict=True):
            _draw_estimate(axes, places, fields[:, level], style["color"])
            axes.set(xlabel=name, title=f"t = {times[level]:.3g}")
        entry = fields[2].mean(axis=0).argmax()
        _draw_estimate(row[2], times, fields[:, :, entry], style["color"])
        row[2].set(xlabel="t", title=f"{name} = {places[entry]:.3g}, the least certain")
        row[0].set_ylabel(style["label"])
        _legend(row[2])
    return figure


def _draw_estimate(axes: Any, along: Any, fields: Any, colour: str) -> None:
    truth, mean, spread = fields
    marker = "o" if len(truth) < 5 else ""
    axes.plot(along, truth, color="black", marker=marker, label="true state")
    axes.plot(along, mean, color=colour, marker=marker, linestyle="--", label="estimate")
    band = {"color": colour, "alpha": 0.25, "linewidth": 0, "label": "± 2 std. dev."}
    axes.fill_between(along, mean - 2 * spread, mean + 2 * spread, **band)
    axes.title.set_fontsize("medium")


def _compute(case: CaseResult) -> Figure | None:
    rows = [row for row in summarise(case) if row.gap_percent is not None and row.kind in _MARKERS]
    if len(rows) < 2:
        return None
    figure, axes = _single_axes(f"{case.title}: cost against compute")
    for row in rows:
        seconds = (row.preparation_cpu_seconds or 0.0) + (row.episode_seconds or 0.0)
        style = _style(case, row.planner) | {"marker": _MARKERS[row.kind], "linestyle": ""}
        axes.errorbar(seconds, row.gap_percent, row.gap_interval, capsize=3, **style)
    axes.set(xscale="log", xlabel="seconds to prepare and run one episode")
    axes.xaxis.set(major_formatter=_PLAIN, minor_formatter=NullFormatter())
    left, right = np.log10(axes.get_xlim())
    axes.set_xlim(10 ** np.floor(left), 10 ** np.ceil(right))
    _gap_axis(axes, "cost above the best known (%)", [row.gap_percent or 0.0 for row in rows])
    return figure


def _learning(case: CaseResult) -> Figure | None:
    curves: list[tuple[Run, Any]] = [
        (run, np.array(run.training["curve"])) for run in case.runs if run.training
    ]
    levels = [
        (run, run.validation_cost)
        for run in case.runs
        if run.validation_cost is not None and not run.training and not run.seed
    ]
    costs = [*(cost for _, curve in curves for cost in curve[:, 1]), *(c for _, c in levels)]
    if not curves or (best := min(costs)) == 0:
        return None

    def gap(cost: Any) -> Any:
        return 100 * (cost - best) / abs(best)

    figure, axes = _single_axes(f"{case.title}: learning, on the validation episodes")
    for run, curve in curves:
        end = {"marker": "o", "markevery": [-1], "markersize": 3}  # a curve may be a single point
        axes.plot(curve[:, 0], gap(curve[:, 1]), linewidth=1.2, **_style(case, run.planner) | end)
    for i, (run, cost) in enumerate(levels):
        # Staggered dashes, so that level lines at one height all show.
        dashes = (4 * i, (4, 4 * max(len(levels) - 1, 1)))
        style = _style(case, run.planner)
        axes.axhline(gap(cost), linewidth=0.8, **style)
        axes.axhline(gap(cost), linestyle=dashes, linewidth=2.5, color=style["color"], zorder=3)
    if _spans_decades(np.array([curve[-1, 0] for _, curve in curves])):
        axes.set(xlabel="training steps", xscale="log")  # or the short curves would not show
    else:
        axes.set(xlabel="training steps", xlim=(0, None))
        axes.locator_params(axis="x", nbins=5)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    _gap_axis(axes, "cost above the lowest shown (%)", gap(np.array(costs)))
    return figure


def _single_axes(title: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(7, 4))
    figure.subplots_adjust(left=0.12, right=0.77, bottom=0.13, top=0.9)
    axes = figure.add_subplot()
    axes.set_title(_plain(textwrap.fill(title, 80)), fontsize="medium")
    return figure, axes


def _gap_axis(axes: Any, label: str, gaps: Any) -> None:
    axes.set_yscale("symlog", linthresh=_LINEAR_GAP, linscale=0.5)
    limits = min(2 * min(gaps), -0.4 * _LINEAR_GAP), max(3 * max(gaps), _LINEAR_GAP)
    axes.set(ylabel=label, ylim=limits)
    axes.yaxis.set_major_formatter(_PLAIN)
    axes.grid(color="0.92")
    _legend(axes)


def _legend(axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))  # an agent has a line for each seed
    axes.legend(once.values(), once, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
