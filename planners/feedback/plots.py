"""A picture of one level of a tree of values."""

from typing import TYPE_CHECKING

import numpy as np

from planners.feedback.value_tree import ValueTree

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PIXELS = 64
_MOST_INPUTS = 4  # drawn


def plot_level(tree: ValueTree, n: int) -> "Figure":
    """Step n's nodes, over the interpolated value and over each input of the policy."""
    from matplotlib.figure import Figure

    level = tree.levels[n - tree.start]
    chart, rank = level.chart, level.nodes.shape[1]
    if not rank:
        raise ValueError(f"Step {n} of the tree is a single state. Draw a later step.")
    whole = rank == len(chart.centre) <= 2 and (tree.basis is None or tree.basis.shape[1] <= 2)
    dots = chart.states(level.nodes) if whole else level.nodes[:, :2]
    names = ["y₁", "y₂"] if whole else ["first direction", "second direction"]
    lines = [
        np.linspace(low, high, _PIXELS) for low, high in zip(dots.min(0), dots.max(0), strict=True)
    ]
    places = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(lines))
    states = places if whole else chart.states(np.pad(places, ((0, 0), (0, rank - len(lines)))))
    with np.errstate(all="ignore"):
        controls = tree.controls(states, n)[:, :_MOST_INPUTS]
        panels = {"interpolated value": tree.best(states, n)[1]}
    panels |= {f"control {a + 1}": control for a, control in enumerate(controls.T)}
    bare = [not tree.covers(state, n) for state in states]

    figure = Figure(figsize=(4.6 * len(panels), 3.8), layout="constrained")
    figure.suptitle(f"Step {n}: {len(dots):,} nodes")
    for axes, (title, values) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        shown, of_values = np.ma.masked_where(bare, values), title == "interpolated value"
        if len(lines) == 1:
            axes.plot(lines[0], shown)
            heights = level.values if of_values else np.interp(dots[:, 0], lines[0], values)
            axes.scatter(dots[:, 0], heights, s=4, color="black", linewidths=0)
            axes.set(xlabel=names[0], title=title)
            continue
        colours = "viridis" if of_values else "coolwarm"
        figure.colorbar(axes.pcolormesh(*lines, shown.reshape(_PIXELS, -1), cmap=colours), ax=axes)
        axes.scatter(*dots.T, s=4, color="white" if of_values else "black", linewidths=0)
        axes.set(xlabel=names[0], ylabel=names[1], title=title)
    return figure
