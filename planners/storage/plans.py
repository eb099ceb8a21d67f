"""A `Plan` as named arrays, and back."""

from dataclasses import replace

import numpy as np

from planners.core.frame import Frame
from planners.core.path import Path
from planners.feedback.narrow import NarrowTree
from planners.feedback.noise import Noise
from planners.planning.pipeline import Pipeline
from planners.planning.plan import Plan, TreePlan
from planners.polish.quadratic import Terms
from planners.storage.archive import Arrays, check_axes, group, grouped
from planners.storage.format1 import CorrectedTree, Corrections
from planners.storage.trees import tree_arrays, tree_from

# Each array's axes: H steps and L = H + 1 levels, d unknowns in full and z in the model, r frame
# coordinates, m inputs, w nodes. The last five are those of format 1's corrections.
_AXES = {
    "limits": "4",
    "flags": "2",
    "disturbances": "k d",  # no longer written; it only steered the making of later plans
    "basis": "z d",
    "states": "L z",
    "controls": "H m",
    "costs": "L",
    "violations": "H",
    "directions": "r z",
    "coordinates": "z r",
    "span": "m",
    "gradient": "L r",
    "hessian": "L r r",
    "control_gradient": "H m",
    "control_hessian": "H m m",
    "coupling": "H m r",
    "shift": "H m",
    "gain": "H m r",
    "nodes": "L w r",
    "values": "L w",
    "axes": "L 3 r",
    "box": "L 2 3",
    "centres": "L w 3",
    "weights": "L w",
    "tail": "L 10",
}
_PATH = ("states", "controls", "costs", "violations")
_FRAME = ("directions", "coordinates", "span")


def plan_arrays(plan: Plan) -> Arrays:
    """Everything that the plan holds but its model, which the basis determines."""
    arrays = {"limits": np.array([plan.path.start, plan.expires, plan.radius, plan.slack])}
    arrays |= {name: getattr(plan.path, name) for name in _PATH}
    arrays |= {name: getattr(plan.frame, name) for name in _FRAME}
    arrays["flags"] = np.array([plan.deferred, plan.irreducible], float)
    if plan.basis is not None:
        arrays["basis"] = plan.basis
    if plan.terms is not None:
        arrays |= plan.terms._asdict()
    if plan.tree is not None:
        arrays |= {"nodes": plan.tree.nodes, "values": plan.tree.values}
    if isinstance(plan.tree, CorrectedTree):
        arrays |= plan.tree.corrections._asdict()
    if isinstance(plan, TreePlan):
        arrays |= grouped({"tree": tree_arrays(plan.values)})
    return arrays


def plan_from(arrays: Arrays, pipeline: Pipeline) -> Plan:
    """The plan again. Raises KeyError or ValueError if the arrays do not make one."""
    problem, depth = pipeline.problem, len(arrays["controls"])
    sizes = {"H": depth, "L": depth + 1, "d": problem.state_dim, "m": problem.control_dim}
    sizes |= {} if "basis" in arrays else {"z": problem.state_dim}
    check_axes({k: a for k, a in arrays.items() if not k.startswith("tree/")}, _AXES, sizes)
    start, expires, radius, slack = arrays["limits"].tolist()
    if not 0 <= start < expires <= start + depth:
        raise ValueError(f"the plan covers steps {start} to {expires}")
    states, controls, costs, violations = (arrays[name] for name in _PATH)
    path = Path(int(start), states, controls, costs, violations, problem.step_discount)
    frame = Frame(*(arrays[name] for name in _FRAME))
    terms = Terms(*(arrays[name] for name in Terms._fields)) if "gain" in arrays else None
    tree: NarrowTree | None = None
    if "tail" in arrays and arrays["axes"].any():
        corrections = Corrections(*(arrays[name] for name in Corrections._fields))
        tree = CorrectedTree(arrays["nodes"], arrays["values"], corrections)
    elif "nodes" in arrays:
        tree = NarrowTree(arrays["nodes"], arrays["values"])
    basis = arrays.get("basis")
    model = pipeline.model_for(basis)
    plan = Plan(model, pipeline.space, basis, path, frame, terms, tree, radius, slack, int(expires))
    deferred, irreducible = map(bool, arrays.get("flags", (0, 0)))
    plan = replace(plan, deferred=deferred, irreducible=irreducible)
    values = group(arrays, "tree")
    return TreePlan.around(plan, tree_from(values, pipeline, Noise())) if values else plan
