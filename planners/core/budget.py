"""A time budget."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Deadline:
    """A moment on the monotonic clock; by default, never.

    Long loops check it, so it also carries `report`, which shows that they are still at work.
    """

    at: float = math.inf
    report: Callable[..., None] = lambda doing="": None

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        """The deadline that many seconds from now; None is never."""
        return cls() if seconds is None else cls(time.perf_counter() + seconds)

    @property
    def remaining(self) -> float:
        """Seconds left; negative once it has passed."""
        self.report()
        return self.at - time.perf_counter()

    def share(self, fraction: float) -> "Deadline":
        """An earlier deadline that takes this fraction of the time left."""
        return Deadline(Deadline.after(fraction * self.remaining).at, self.report)


NEVER = Deadline()
