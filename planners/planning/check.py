"""Try a plan out on its own model, and on a finer integration of it, before it is trusted."""

from typing import NamedTuple

import numpy as np

from planners.core.linear import LinearModel
from planners.core.path import Path
from planners.horizon.endings import ending
from planners.planning.plan import Plan
from planners.polish.probes import across
from tsa_gym.arrays import Array
from tsa_gym.plant import Plant
from tsa_gym.problem import Problem

_GREATLY = 0.25  # of the cost
_GROSS = 0.1  # in the frame, for the integration error of one step
_NEGLIGIBLE = 1e-3  # in the frame


class Report(NamedTuple):
    """How the making of a plan went."""

    stage: str = ""
    trouble: str = ""  # why the polish did not converge, if it did not
    failure: str | None = None  # why the plan is unusable, if it is
    unsettled: str | None = None  # why a wider tree may do better, if one may
    rivals: bool = False  # whether the search met other minima

    @property
    def warning(self) -> str | None:
        """What the user must be told."""
        if self.failure is None and self.trouble:
            return f"The polish did not converge, so the plan may not be the best: {self.trouble}."
        return self.failure or self.unsettled


def failure(problem: Problem, plan: Plan, state: Array) -> str | None:
    """Why the plan, which starts at `state`, cannot be relied on; None if it can."""
    path, steps = plan.path, range(plan.path.start, ending(plan.model, plan.path))
    # A plan with no gains is followed by planning again, which a trial run cannot imitate.
    true = path if plan.terms is None else plan.carry_out(problem, state, steps)
    limit = Plant(problem, 0.0, 0.0, 0.0, None).state_limits(state[None])[0]
    if not (np.abs(true.states).max() <= limit and true.cost < np.inf):
        return (
            f"The best plan found lets the state diverge, past {limit:.3g}. The controls may be "
            "too weak to hold it: widen their bounds, or shorten the horizon."
        )
    # A reduced linear model leaves out a part of the cost that no control changes.
    partial = isinstance(plan.model, LinearModel) and len(path.states[0]) < len(state)
    if not partial and true.cost - path.cost > _allowance(plan):
        return (
            f"The plan promises a cost of {path.cost:.6g}, but carried out on its own model it "
            f"costs {true.cost:.6g}. Pass reduce=False if the model is reduced. Otherwise it "
            "may be too sensitive for float64, or its functions may not be deterministic."
        )
    finer = problem.refined()
    if finer is None or (plan.basis is not None and plan.terms is None):
        return None
    if not _suspicious(finer, plan, true):
        return None
    refined = plan.carry_out(finer, state, steps)
    if abs(refined.cost - true.cost) <= _allowance(plan):
        return None
    return (
        f"Halving the integrator's step changes the plan's cost from {true.cost:.6g} to "
        f"{refined.cost:.6g}, so the plan relies on integration error. Raise substeps, lower dt, "
        "choose an implicit scheme, or narrow control_bounds."
    )


def _allowance(plan: Plan) -> float:
    """A change in cost that counts as great. Near a cost of zero, tiny deviations set it."""
    curvature = 0.0 if plan.terms is None else np.abs(plan.terms.hessian[-2:]).max()
    return _GREATLY * plan.path.cost_scale + _NEGLIGIBLE**2 * curvature


def _suspicious(finer: Problem, plan: Plan, true: Path) -> bool:
    """Whether a step's integration error is gross, or all of them are dear by the plan's value.

    Only then does a trial run mean anything: an unstable model magnifies any error, in a way that
    planning again would stop.
    """
    depth = len(true.controls) if plan.terms else ending(plan.model, true) - true.start
    at = true.states[:depth, None], true.controls[:depth, None]
    after = across(finer.next_states, finer.autonomous, true.start, *at)[:, 0]
    errors = plan.reduced(after - true.states[1 : depth + 1]) @ plan.frame.coordinates
    if not np.linalg.norm(errors, axis=1).max() < _GROSS:
        return True
    if plan.terms is None:
        return False
    levels = slice(1, depth + 1)
    slopes = (
        plan.terms.gradient[levels] + (plan.terms.hessian[levels] @ errors[..., None])[..., 0] / 2
    )
    return bool(abs(true.discounts[1:] @ (slopes * errors).sum(axis=1)) > _allowance(plan) / 2)
