"""A `ValueTree` as named arrays, and back. Its levels differ in size, so each has its own."""

import numpy as np

from planners.core.model import Model
from planners.feedback.chart import Chart
from planners.feedback.hazard import limits
from planners.feedback.nearest import Nearest
from planners.feedback.surface import Surface
from planners.feedback.value_tree import Level, ValueTree
from planners.planning.pipeline import Pipeline
from planners.storage.archive import Arrays, check_axes, group

# H steps, d unknowns in full and z in the model, m inputs. On a level: w nodes in r coordinates,
# c centres in k of those, t terms of the quadratic, g constraints.
_AXES = {"limits": "3", "basis": "z d", "centres": "H m", "span": "m"}
_LEVEL_AXES = {
    "centre": "z",
    "units": "z",
    "axes": "z r",
    "lengths": "r",
    "limits": "2",
    "nodes": "w r",
    "values": "w",
    "widths": "g",
    "metric": "k",
    "centres": "k c",
    "weights": "c",
    "tail": "t",
    "scale": "3",
    "floors": "3 c",
}


def tree_arrays(tree: ValueTree) -> Arrays:
    """Everything that the tree holds but its model, which the basis determines."""
    arrays = {
        "limits": np.array([tree.start, tree.price, tree.leeway]),
        "centres": tree.centres,
        "span": tree.span,
    }
    arrays |= {} if tree.basis is None else {"basis": tree.basis}
    for i, level in enumerate(tree.levels):
        named = {"nodes": level.nodes, "values": level.values, "widths": level.widths}
        named |= level.chart._asdict()
        named |= level.surface._asdict() if isinstance(level.surface, Surface) else {}
        arrays |= {f"level{i}/{name}": array for name, array in named.items()}
    return arrays


def tree_from(arrays: Arrays, pipeline: Pipeline) -> ValueTree:
    """The tree again. Raises KeyError or ValueError if the arrays do not make one."""
    problem, basis = pipeline.problem, arrays.get("basis")
    sizes = {"d": problem.state_dim, "m": problem.control_dim}
    sizes |= {"z": problem.state_dim} if basis is None else {}
    sizes = check_axes({k: a for k, a in arrays.items() if "/" not in k}, _AXES, sizes)
    (start, price, leeway), model = arrays["limits"].tolist(), pipeline.model_for(basis)
    if not 0 <= start < start + sizes["H"] <= problem.n_steps:
        raise ValueError(f"the tree starts at step {start}")
    levels = [_level(group(arrays, f"level{i}"), sizes["z"]) for i in range(sizes["H"] + 1)]
    tree = ValueTree(
        model,
        pipeline.space,
        basis,
        int(start),
        levels,
        arrays["centres"],
        arrays["span"],
        price,
        leeway,
    )
    _check_constraints(tree, model)
    return tree


def _level(arrays: Arrays, entries: int) -> Level:
    sizes = check_axes(arrays, _LEVEL_AXES, {"z": entries})
    chart, nodes, values = (
        Chart(*(arrays[k] for k in Chart._fields)),
        arrays["nodes"],
        arrays["values"],
    )
    if "weights" not in arrays:
        return Level(chart, nodes, values, Nearest(nodes, chart.lengths, values), arrays["widths"])
    surface, rank = Surface(*(arrays[name] for name in Surface._fields)), sizes["r"]
    if sizes["k"] > rank or sizes["t"] != (rank + 1) * (rank + 2) // 2 or not 0 < sizes["c"] < 256:
        raise ValueError("a level's interpolant does not fit its coordinates")
    return Level(chart, nodes, values, surface, arrays["widths"])


def _check_constraints(tree: ValueTree, model: Model) -> None:
    for n, level in enumerate(tree.levels[1:], tree.start + 1):
        if len(level.widths) != limits(model, level.chart.centre[None], n).shape[1]:
            raise ValueError(f"step {n} has another number of constraints")
