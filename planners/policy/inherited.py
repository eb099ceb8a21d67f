"""The plans and trees of a file of format 1 or 2, which answer wherever they cover."""

from collections.abc import Iterator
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

    def around(self, own: Policy | None, state: Array, n: int, row: int) -> Iterator[Policy | None]:
        """In the order to try them: the trees, the episode's own policy, its row's, the closest."""
        yield from (*self.trees, own, self.rows.get(row))
        yield min(
            self.plans,
            key=lambda each: each.plan.distance(state, n) if each.plan else np.inf,
            default=None,
        )
