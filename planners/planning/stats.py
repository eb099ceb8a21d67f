"""What a tree planner has spent, and what came of it."""

from dataclasses import dataclass
from typing import Any


@dataclass
class Stats:
    """Totals since the planner was made or reset, and how its latest plan went.

    `stats["nodes"]` works too.
    """

    nodes: int = 0  # in all the trees grown
    plans: int = 0
    seconds: float = 0.0  # spent making plans
    simulator_steps: int = 0  # taken on private copies, by `for_simulator`'s planner
    stage: str = ""  # which stage found the latest plan
    converged: bool = True  # False if that plan's polish stopped short of a minimum
    failure: str | None = None  # why that plan is unusable, if it is

    @property
    def regrowths(self) -> int:
        """The number of plans after the first."""
        return max(self.plans - 1, 0)

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)
