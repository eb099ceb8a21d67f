"""What planning can raise or warn of, beyond bad arguments."""


class TreeTooLargeError(MemoryError):
    """The tree would pass its memory limit."""


class InfeasibleError(ValueError):
    """No plan found satisfies the constraint. `step` is the first at which every plan fails."""

    def __init__(self, step: int, advice: str) -> None:
        super().__init__(step, advice)
        self.step = step

    def __str__(self) -> str:
        return (
            f"No feasible plan was found: the constraint first fails at step {self.step}. "
            f"{self.args[1]}"
        )


class ConstraintWarning(UserWarning):
    """From the observed state the constraint cannot be met, so the action violates it least."""


class PlanWarning(UserWarning):
    """A plan may be far from the best, or may not do what it promises. The message says why."""
