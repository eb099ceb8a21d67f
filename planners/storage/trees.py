"""A `ValueTree` as named arrays, and back. Its levels differ in size, so each has its own."""

from typing import Any

import numpy as np

from planners.feedback.hazard import limits
from planners.feedback.level import Arrival, Level
from planners.feedback.neighbours import strip_order
from planners.feedback.noise import Noise
from planners.feedback.patches import HEAD, Patches
from planners.feedback.value_tree import Steering, ValueTree
from planners.planning.pipeline import Pipeline
from planners.storage import format2
from planners.storage.archive import Arrays, check_axes, group, grouped
from planners.tree.chart import Chart
from planners.tree.felt import Felt

# H steps, d unknowns in full and z in the model, m inputs, q felt and e explored directions.
_AXES = {"limits": "3", "basis": "z d", "centres": "H m", "span": "m", "finest": "m"}
_AXES |= {"gauge": "z q", "units": "z", "explored": "e z"}
# On a level: w nodes in r coordinates, g constraints, S and T samples of the noise.
_SHARED_AXES = {"centre": "z", "axes": "z r", "lengths": "r", "limits": "2"}
_SHARED_AXES |= {"nodes": "w r", "values": "w", "widths": "g"}
_LEVEL_AXES = _SHARED_AXES | {"usual": "u", "offsets": "S z", "weights": "S"}
_LEVEL_AXES |= {"moves": "T r", "shares": "T"}
_LEVEL_AXES |= {"rest/centres": "a r", "rest/table": "a s", "surface/centres": "c r"}
_LEVEL_AXES |= {"surface/table": "c t"}
# In format 2: c centres in k of the coordinates, and t terms of the quadratic.
_SPLINE_AXES = _SHARED_AXES | {"units": "z", "metric": "k", "centres": "k c", "weights": "c"}
_SPLINE_AXES |= {"tail": "t", "scale": "3", "floors": "3 c"}


def tree_arrays(tree: ValueTree) -> Arrays:
    """Everything that the tree holds but its model and its noise, which the problem determines."""
    centres, span, finest, confined = tree.steering
    arrays: Arrays = {"centres": centres, "span": span}
    arrays |= {} if tree.basis is None else {"basis": tree.basis}
    if isinstance(tree, format2.SplineTree):
        arrays["limits"] = np.array([tree.start, tree.price, tree.leeway])
    else:
        arrays["limits"] = np.array(
            [tree.start, tree.price, confined + 2 * (not tree.noise.additive)]
        )
        arrays |= {"finest": finest, **tree.felt._asdict()}
    return arrays | grouped(
        {f"level{i}": _level_arrays(each) for i, each in enumerate(tree.levels)}
    )


def tree_from(arrays: Arrays, pipeline: Pipeline, noise: Noise) -> ValueTree:
    """The tree again. Raises KeyError or ValueError if the arrays do not make one."""
    problem, basis = pipeline.problem, arrays.get("basis")
    sizes = {"d": problem.state_dim, "m": problem.control_dim}
    sizes |= {"z": problem.state_dim} if basis is None else {}
    sizes = check_axes({k: a for k, a in arrays.items() if "/" not in k}, _AXES, sizes)
    (start, price, flags), model = arrays["limits"].tolist(), pipeline.model_for(basis)
    if not 0 <= start < start + sizes["H"] <= problem.n_steps:
        raise ValueError(f"the tree starts at step {start}")
    read = _level if "gauge" in arrays else _spline_level
    levels: list[Any] = [read(group(arrays, f"level{i}"), sizes) for i in range(sizes["H"] + 1)]
    for n, level in enumerate(levels[1:], int(start) + 1):
        if len(level.widths) != limits(model, level.chart.centre[None], n).shape[1]:
            raise ValueError(f"step {n} has another number of constraints")
    common = model, pipeline.space, basis
    steering = Steering(arrays["centres"], arrays["span"], arrays.get("finest", arrays["span"]))
    if read is _spline_level:
        unused: Any = None
        return format2.SplineTree(
            *common, Noise(), unused, int(start), levels, steering, price, flags
        )
    felt, steering = (
        Felt(*(arrays[k] for k in Felt._fields)),
        steering._replace(confined=flags % 2 > 0),
    )
    noise = noise.projected(basis) if flags >= 2 else Noise()
    return ValueTree(*common, noise, felt, int(start), levels, steering, price)


def _level_arrays(level: Any) -> Arrays:
    arrays = {"nodes": level.nodes, "values": level.values, "widths": level.widths}
    arrays |= level.chart._asdict()
    if not isinstance(level, Level):
        return arrays | (
            level.surface._asdict() if isinstance(level.surface, format2.Spline) else {}
        )
    samples = {name: part for name, part in level.arrival._asdict().items() if name != "rest"}
    patches = {"rest": level.arrival.rest, "surface": level.surface}
    tables = {name: {"centres": p.centres, "table": p.table} for name, p in patches.items()}
    return arrays | samples | grouped(tables) | {"limits": level.limits}


def _level(arrays: Arrays, known: dict[str, int]) -> Level:
    sizes = check_axes(arrays, _LEVEL_AXES, {"z": known["z"]})
    chart, terms = (
        Chart(*(arrays[k] for k in Chart._fields)),
        (sizes["r"] + 1) * (sizes["r"] + 2) // 2,
    )
    rest, surface = (
        Patches(chart.metric, arrays[f"{name}/centres"], arrays[f"{name}/table"])
        for name in ("rest", "surface")
    )
    for centres, table in (rest[1:], surface[1:]):
        ordered = not centres.size or (centres[strip_order(centres)] == centres).all()
        if not (len(table) and ordered and table.shape[1] in (HEAD, HEAD + terms)):
            raise ValueError("a level's interpolant does not fit its coordinates")
    if sizes["u"] not in (0, known["m"]) or not sizes["w"]:
        raise ValueError("a level has no nodes, or a control of another size")
    samples = (arrays[name] for name in Arrival._fields[2:])
    arrival = Arrival(arrays["usual"], rest, *samples)
    nodes, values, widths, reach = (arrays[k] for k in ("nodes", "values", "widths", "limits"))
    return Level(chart, nodes, values, arrival, surface, widths, reach)


def _spline_level(arrays: Arrays, known: dict[str, int]) -> format2.SplineLevel:
    sizes = check_axes(arrays, _SPLINE_AXES, {"z": known["z"]})
    chart = format2.Chart(*(arrays[k] for k in format2.Chart._fields))
    nodes, values, rank = arrays["nodes"], arrays["values"], sizes["r"]
    surface: format2.Spline | format2.Nearest = format2.Nearest(nodes, chart.lengths, values)
    if "weights" in arrays:
        surface = format2.Spline(*(arrays[name] for name in format2.Spline._fields))
        if sizes["k"] > rank or sizes["t"] != (rank + 1) * (rank + 2) // 2 or not sizes["c"]:
            raise ValueError("a level's interpolant does not fit its coordinates")
    return format2.SplineLevel(chart, nodes, values, surface, arrays["widths"])
