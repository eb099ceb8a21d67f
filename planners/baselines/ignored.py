"""What a baseline says of the parts of a problem that it takes no account of."""

import warnings

from planners.base import ModelPlanner
from planners.core.errors import PlanWarning
from tsa_gym import Problem
from tsa_gym.constraints import KINDS


def refuse_until(problem: Problem, name: str) -> None:
    """For a method whose last step is fixed."""
    if problem.until is not None:
        raise ValueError(
            f"{name} plans to the horizon, so it cannot take a problem with until. "
            "Use TSAPlanner or MPPIPlanner, or drop until."
        )


def warn_of_ignored_constraints(planner: ModelPlanner) -> None:
    """Name the constraints that the planner's problem has, if any."""
    if kinds := [kind for kind in KINDS if getattr(planner.problem, kind) is not None]:
        warnings.warn(
            f"{type(planner).__name__} ignores the problem's {' and '.join(kinds)}. "
            "Read info['violation'], or use MPCPlanner or TSAPlanner.",
            PlanWarning,
            stacklevel=3,
        )
