"""The warning of a baseline that takes no account of constraints."""

import warnings

from planners.base import ModelPlanner
from planners.core.errors import PlanWarning
from tsa_gym.constraints import KINDS


def warn_of_ignored_constraints(planner: ModelPlanner) -> None:
    """Name the constraints that the planner's problem has, if any."""
    if kinds := [kind for kind in KINDS if getattr(planner.problem, kind) is not None]:
        warnings.warn(
            f"{type(planner).__name__} ignores the problem's {' and '.join(kinds)}. "
            "Read info['violation'], or use MPCPlanner or TSAPlanner.",
            PlanWarning,
            stacklevel=3,
        )
