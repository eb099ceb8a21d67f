"""A policy: a plan, and under noise a tree of expected values."""

from dataclasses import dataclass, field

import numpy as np

from planners.feedback.value_tree import ValueTree
from planners.horizon.endings import expiry
from planners.planning.check import Report
from planners.planning.plan import Plan
from tsa_gym.arrays import Array


@dataclass(frozen=True, eq=False)
class Policy:
    """It depends on the model, its root, its step, the settings and its own episode's earlier
    policy, and never changes. Keeping one only saves time.

    The tree answers for the states that it covers, and the plan for any others near its path.
    """

    plan: Plan | None
    tree: ValueTree | None = None
    report: Report = Report()  # noqa: RUF009  (it is immutable)
    risk_warning: str | None = None
    treeless: bool = False  # whether trees have proved worthless, earlier in its episode
    roots: Array | None = None  # (k, d): the states that its tree was grown from
    # What is worked out from it when it is first needed: its plan's narrow tree, its next window.
    derived: dict[str, "Plan | Policy | None"] = field(default_factory=dict, init=False)

    @property
    def nbytes(self) -> int:
        """Roughly the memory that it holds."""
        return sum(part.nbytes for part in (self.plan, self.tree) if part is not None)

    def in_tree(self, state: Array, n: int) -> bool:
        """Whether the tree answers."""
        expired = self.plan is not None and self.tree is not None and n >= self.expires
        return (
            self.tree is not None and not expired and self.tree.covers(self.tree.reduced(state), n)
        )

    @property
    def expires(self) -> float:
        """The first step that its tree no longer answers for."""
        return np.inf if self.tree is None else expiry(self.tree.steps, self.tree.model.n_steps)
