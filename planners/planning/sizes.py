"""Refuse a plan that would not fit in memory, before any of it is allocated."""

from typing import NamedTuple

from planners.core.errors import TreeTooLargeError

PLAN_MEMORY_LIMIT = 4e9


class PlanSize(NamedTuple):
    """What a plan's memory depends on."""

    depth: int
    width: int
    children: int  # per node
    unknowns: int
    stepped: int  # entries of the state in the model that is planned in
    rank: int  # of the frame
    inputs: int

    @property
    def bytes(self) -> float:
        """An estimate of the plan's arrays."""
        level = 4 * self.width * self.children * (self.stepped + self.inputs)
        derivatives = 6 * (self.rank + self.inputs) ** 2
        per_step = self.width * (self.inputs + 1) + derivatives + 32 * self.stepped + self.unknowns
        return 8.0 * (level + self.depth * per_step)

    def require_within(self, memory_limit: float) -> None:
        """Raise `TreeTooLargeError` if the plan would pass the limit."""
        if (needed := self.bytes) > memory_limit:
            raise TreeTooLargeError(
                f"A plan of {self.depth:,} steps at width {self.width:,} on {self.unknowns:,} "
                f"unknowns needs about {needed:.2g} bytes, above memory_limit={memory_limit:.2g}. "
                "Set lookahead, lower width or controls, or raise memory_limit."
            )
