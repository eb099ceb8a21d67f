"""Pictures of a solved tree."""

from typing import TYPE_CHECKING

import numpy as np

from planners.core.pod import pod
from planners.tree.solve import Tree

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWN = 20_000  # nodes; a larger tree is sampled


def plot_tree(tree: Tree) -> "Figure":
    """Draw a `tree`: its nodes per level, their values with the optimal path, and its controls.

    A state of one or two entries is drawn as it is, a larger one in its two leading directions.
    The figure is not pyplot's, so it needs no display: save it with `savefig`.
    """
    from matplotlib.figure import Figure

    depth, size = len(tree.level_sizes) - 1, tree.optimal_states.shape[1]
    most = max(min(_DRAWN, 20_000_000 // size) // (depth + 1), 2)
    levels = [tree.level(n, most) for n in range(depth + 1)]
    nodes, values = (np.concatenate(column) for column in zip(*levels, strict=True))
    steps = np.repeat(np.arange(depth + 1), [len(level[1]) for level in levels])
    directions = np.eye(size) if size <= 2 else pod(nodes - nodes.mean(axis=0), 1e-6, 2)[0]
    names = ["y₁", "y₂"] if size <= 2 else ["first direction", "second direction"]
    points, path = nodes @ directions.T, tree.optimal_states @ directions.T
    if len(directions) == 1:
        points, path = np.column_stack([steps, points]), np.column_stack([range(len(path)), path])
        names = ["step", names[0]]

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    sizes, cloud, controls = figure.subplots(1, 3, width_ratios=[1, 1.6, 1])
    sizes.bar(range(depth + 1), tree.level_sizes, width=1.0)
    sizes.set(xlabel="level", ylabel="new nodes", title=f"{tree.n_nodes:,} nodes")
    # Latest first: a node that levels share then shows the value of the level of its birth.
    dots = cloud.scatter(*points[::-1].T, c=np.ma.masked_invalid(values[::-1]), s=5, linewidths=0)
    cloud.plot(*path.T, color="tab:red", marker=".", markersize=4, label="optimal path")
    cloud.set(xlabel=names[0], ylabel=names[1], title=f"V₀ = {tree.value:.5g}")
    cloud.legend()
    figure.colorbar(dots, ax=cloud, label="value")
    for control in tree.optimal_controls.T:
        controls.stairs(control, baseline=None)
    controls.set(xlabel="step", ylabel="control", title="Optimal controls")
    return figure
