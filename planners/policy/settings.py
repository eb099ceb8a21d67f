"""The tree planner's arguments, checked, and the pipeline that they stand for."""

from typing import Any, NamedTuple

import numpy as np

from planners.core.controls import ControlSpace
from planners.planning import reduce as reduction
from planners.planning.pipeline import Pipeline
from planners.planning.sizes import PLAN_MEMORY_LIMIT
from planners.tree.solve import MEMORY_LIMIT, TreeSettings, require_members
from tsa_gym import checks
from tsa_gym.actions import ActionMap
from tsa_gym.problem import Problem


class Settings(NamedTuple):
    """`TSAPlanner` explains each of them."""

    feedback: str
    polish: bool
    risk: float
    width: int | None
    time_budget: float | None
    lookahead: int | None
    reduce: bool | None
    controls: Any
    tolerance: float | None
    norm: str
    share_levels: bool | None
    memory_limit: float | None

    @classmethod
    def checked(cls, problem: Problem, actions: ActionMap, *arguments: Any) -> "Settings":
        """The settings, with `reduce` decided and `controls` as an array."""
        given, members = cls(*arguments), actions.control_set
        checks.choice("feedback", given.feedback, ("rbf", "nearest"))
        if (risk := checks.non_negative("risk", given.risk)) > 1:
            raise ValueError(
                f"risk is a share of episodes, so it is at most 1; got {given.risk!r}."
            )
        if not isinstance(given.polish, bool | np.bool_):
            raise ValueError(f"polish must be True or False, got {given.polish!r}.")
        if not given.polish and problem.terminal_equality is not None and members is None:
            raise ValueError(
                "Trees alone cannot meet a terminal_equality exactly. Drop polish=False, or state "
                "a terminal_constraint that leaves a tolerance."
            )
        if given.reduce and problem.is_constrained:
            raise ValueError("A POD model's error could cross the constraint; drop reduce=True.")
        large = problem.state_dim >= reduction.LARGE and reduction.is_semilinear(problem)
        controls = given._published(problem, members).controls
        if given.controls is not None and members is not None:
            require_members(controls, members)
        return given._replace(
            risk=risk,
            width=checks.optional(checks.count, "width", given.width),
            time_budget=checks.optional(checks.positive, "time_budget", given.time_budget),
            lookahead=checks.optional(checks.count, "lookahead", given.lookahead),
            reduce=large and not problem.is_constrained if given.reduce is None else given.reduce,
            controls=None if given.controls is None else controls,
        )

    def pipeline(self, problem: Problem, actions: ActionMap, searching: bool) -> Pipeline:
        """Without `searching`, the polish works alone, between the members of any finite set."""
        space = control_space(problem, actions)
        if not (searching or space.relaxable):
            raise ValueError("The polish needs controls between those of the control_set.")
        return Pipeline(
            problem.guarded(),
            space if searching else space.relaxed,
            self.feedback,
            self.width,
            self.time_budget,
            self.lookahead,
            bool(self.reduce) and not problem.is_linear_quadratic,
            self.controls,
            self._published(problem, space.members) if self._grows_published else None,
            PLAN_MEMORY_LIMIT if self.memory_limit is None else float(self.memory_limit),
            bool(self.polish),
            searching,
        )

    @property
    def _grows_published(self) -> bool:
        return self.tolerance is not None or bool(self.share_levels)

    def _published(self, problem: Problem, members: Any) -> TreeSettings:
        # On many inputs the default grid is too large to make, so 1 stands in where it is unused.
        default = members if self._grows_published or members is not None else 1
        return TreeSettings(
            problem,
            default if self.controls is None else self.controls,
            self.tolerance,
            self.norm,
            self.share_levels,
            MEMORY_LIMIT if self.memory_limit is None else self.memory_limit,
        )


def control_space(problem: Problem, actions: ActionMap) -> ControlSpace:
    """The controls that the environment's actions stand for."""
    # A user's function need not be defined between the rows of its control_set; a matrix B is.
    relaxable = problem.control_set is None or problem.B is not None
    return ControlSpace(
        *problem.control_bounds, actions.control_set, relaxable, problem.working_bounds
    )
