"""The plans that a planner holds, so that interleaved episodes each keep theirs."""

import numpy as np

from planners.planning.plan import Plan
from tsa_gym.arrays import Array

_SPARE = 32  # plans kept besides those that the rows of a batch are using


class PlanCache:
    """Plans from the least to the most recently used, and the plan of each row of a batch."""

    def __init__(self, memory_limit: float) -> None:
        self.plans: list[Plan] = []
        self.by_row: dict[int, Plan] = {}
        self._memory_limit = memory_limit

    def covering(self, state: Array, n: int, row: int) -> Plan | None:
        """The row's own plan if it covers the state, else the closest that does."""
        own = self.by_row.get(row)
        if own is not None and own.distance(state, n) <= 1:
            return own
        distances = [plan.distance(state, n) for plan in self.plans]
        if min(distances, default=np.inf) > 1:
            return None
        plan = self.plans[int(np.argmin(distances))]
        self.use(plan, row)
        return plan

    def warm_start(self, n: int, row: int) -> Plan | None:
        """The row's own plan, or else the latest, whose path has a control for step n."""
        own = [self.by_row[row]] if row in self.by_row else []
        return next(
            (
                p
                for p in own + self.plans[::-1]
                if p.path.start <= n <= p.expires and n <= p.path.steps.stop
            ),
            None,
        )

    def swap(self, old: Plan, new: Plan) -> None:
        """Put `new` wherever `old` is."""
        self.plans = [new if plan is old else plan for plan in self.plans]
        self.by_row = {row: new if plan is old else plan for row, plan in self.by_row.items()}

    def use(self, plan: Plan, row: int) -> None:
        """Make `plan` the row's, and drop the oldest of those that no row uses."""
        by_row = self.by_row | {row: plan}
        plans = [other for other in self.plans if other is not plan] + [plan]
        in_use = set(by_row.values())
        spare, size = (
            [other for other in plans if other not in in_use],
            sum(p.nbytes for p in plans),
        )
        while spare and (len(spare) > _SPARE or size > self._memory_limit):
            size -= spare[0].nbytes
            plans.remove(spare.pop(0))
        self.plans, self.by_row = plans, by_row
