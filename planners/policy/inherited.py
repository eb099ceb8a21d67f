"""The plans and trees of a file of format 1 or 2, which answer wherever they cover."""

from dataclasses import dataclass

import numpy as np

from planners.policy.policy import Policy
from tsa_gym.arrays import Array


@dataclass(frozen=True, eq=False)
class Inherited:
    """Each policy has a tree alone or a plan alone. With no root, they serve any episode."""

    trees: list[Policy]
    plans: list[Policy]
    rows: dict[int, Policy]  # the plan that each row of a batch was using

    def tree(self, state: Array, n: int) -> Policy | None:
        """The first tree that covers the state."""
        return next((policy for policy in self.trees if policy.in_tree(state, n)), None)

    def plan(self, state: Array, n: int, row: int) -> Policy | None:
        """The row's own plan if it covers the state, else the closest that does."""
        own = [self.rows[row]] if row in self.rows else []
        for policies in (own, self.plans):
            distances = [each.plan.distance(state, n) for each in policies if each.plan]
            if min(distances, default=np.inf) <= 1:
                return policies[int(np.argmin(distances))]
        return None
