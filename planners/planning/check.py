"""Try a plan out on its own model, and on a finer integration of it, before it is trusted."""

from typing import NamedTuple

import numpy as np

from planners.core.path import Path
from planners.horizon.endings import cut, ending
from planners.planning.plan import Plan
from planners.polish.probes import across
from tsa_gym.arrays import Array
from tsa_gym.plant import Plant
from tsa_gym.problem import Problem

_GREATLY = 0.25  # of the cost
_GROSS = 0.1  # in the frame, for the integration error of one step
_NEGLIGIBLE = 1e-3  # in the frame
_ASTRAY = 2  # times `state_scale`, which is about as far as steps that do not grow can lead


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
    partial = plan.model.matrices is not None and len(path.states[0]) < len(state)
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


def infeasibility_advice(problem: Problem, plan: Plan, state: Array) -> str:
    """What to try when no plan meets the constraints, which an unstable scheme may break."""
    advice, finer = (
        "Relax the constraint, widen the control bounds, or raise width.",
        problem.refined(),
    )
    if finer is not None:
        true = plan.carry_out(problem, state, plan.path.steps)
        if _gross(_step_errors(finer, plan, true)):
            return (
                "The scheme may be unstable at this dt, since halving its step changes the states "
                "greatly. Raise substeps, lower dt, or choose an implicit scheme. If that does not "
                f"help: {advice.lower()}"
            )
    return advice


def short_sighted(problem: Problem, plan: Plan, state: Array) -> str | None:
    """Why a `lookahead` seems too short. Each of its windows alone may look sound."""
    path = plan.path
    if path.steps.stop == problem.n_steps or not path.costs[-2] >= path.costs[0] > 0:
        return None
    last = plan.lifted(path.states[-1])
    if np.abs(last).max() > max(np.abs(state).max(), _ASTRAY * problem.state_scale):
        return (
            "The plan leads the state far beyond its usual size, at a growing cost. The window may "
            "be too short to hold it: raise lookahead, or widen the control bounds."
        )
    unended = problem.until is not None and ending(plan.model, path) == path.steps.stop
    if unended and path.start == 0 and problem.ending_values(last[None], path.steps.stop)[0] > 0:
        return (
            "No plan within the window ends the episode or lowers its running cost. If until is a "
            "goal, nothing leads there: raise lookahead, or charge the distance in running_cost."
        )
    return None


def _allowance(plan: Plan) -> float:
    """A change in cost that counts as great. Near a cost of zero, tiny deviations set it."""
    curvature = 0.0 if plan.terms is None else np.abs(plan.terms.hessian[-2:]).max()
    return _GREATLY * plan.path.cost_scale + _NEGLIGIBLE**2 * curvature


def _suspicious(finer: Problem, plan: Plan, true: Path) -> bool:
    """Whether a step's integration error is gross, or all of them are dear by the plan's value.

    Only then does a trial run mean anything: an unstable model magnifies any error, in a way that
    planning again would stop.
    """
    errors = _step_errors(finer, plan, true)
    if _gross(errors) or plan.terms is None:
        return _gross(errors)
    levels = slice(1, len(errors) + 1)
    slopes = (
        plan.terms.gradient[levels] + (plan.terms.hessian[levels] @ errors[..., None])[..., 0] / 2
    )
    return bool(abs(true.discounts[levels] @ (slopes * errors).sum(axis=1)) > _allowance(plan) / 2)


def _step_errors(finer: Problem, plan: Plan, true: Path) -> Array:
    """What finer integration changes in each step of the episode, in the frame."""
    true = cut(finer, true)
    at = true.states[:-1, None], true.controls[:, None]
    after = across(finer.next_states, finer.autonomous, true.start, *at)[:, 0]
    return plan.reduced(after - true.states[1:]) @ plan.frame.coordinates


def _gross(errors: Array) -> bool:
    return not np.linalg.norm(errors, axis=1).max() < _GROSS
