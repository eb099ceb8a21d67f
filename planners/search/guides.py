"""Estimates of the cost to go, by which a tree over a finite set of controls ranks its nodes."""

from dataclasses import replace

import numpy as np

from planners.core.frame import ScaledModel
from planners.core.path import Path
from planners.polish.expansion import Curvatures, Site, Slopes, expand
from planners.polish.polish import Polished
from planners.polish.quadratic import LocalProblem, Quadratic, convexified

# What changing a control by its span is charged, in mean costs per step. Uncharged, the guide
# counts on corrections that neither the bounds nor a finite set allow.
_STIFFNESSES = (0.3, 10.0)


def relaxed_guides(scaled: ScaledModel, relaxed: Polished) -> list[Quadratic]:
    """The value near the relaxed optimum, with later corrections cheap, and with them dear."""
    if relaxed.quadratic is None:
        return []
    if scaled.model.is_constrained:
        return [_convex(relaxed.quadratic)]  # only this one knows the constraint's multipliers
    path, frame, space = relaxed.quadratic.path, relaxed.quadratic.frame, scaled.space
    slopes, (cost, step, final) = _expansion(
        scaled, Site(path, frame, True, relaxed.quadratic.costates())
    )
    local = LocalProblem(path, frame, slopes, cost if step is None else cost + step, final)
    unit, room = path.cost_scale / len(path.controls), space.room(path.controls, frame.span)
    guides = [local.sweep(*room, unit * share) for share in _STIFFNESSES]
    return [_convex(guide) for guide in guides if guide is not None]


def tail_guide(scaled: ScaledModel, path: Path) -> Quadratic | None:
    """What it would cost to apply the rest of the path's own controls from a nearby state."""
    frame = scaled.around(path)
    slopes, (cost, _, final) = _expansion(scaled, Site(path, frame))
    still = np.zeros_like(path.controls)
    guide = LocalProblem(path, frame, slopes, cost, final).sweep(still, still)
    return None if guide is None else _convex(guide)


def _expansion(scaled: ScaledModel, site: Site) -> tuple[Slopes, Curvatures]:
    ((slopes, curvatures),) = expand(scaled.model, scaled.space, [site])
    assert curvatures is not None
    return slopes, curvatures


def _convex(guide: Quadratic) -> Quadratic:
    """So that straying far never looks like a gain."""
    return replace(guide, terms=guide.terms._replace(hessian=convexified(guide.terms.hessian)))
