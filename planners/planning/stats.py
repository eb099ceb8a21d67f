"""What a tree planner has spent."""

from dataclasses import dataclass


@dataclass
class Stats:
    """Totals since the planner was made or reset. `stats["nodes"]` works too."""

    nodes: int = 0  # in all the trees grown
    plans: int = 0
    seconds: float = 0.0  # spent making plans

    @property
    def regrowths(self) -> int:
        """The number of plans after the first."""
        return max(self.plans - 1, 0)

    def __getitem__(self, name: str) -> float:
        return getattr(self, name)
