"""A time budget."""

import math
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Deadline:
    """A moment on the monotonic clock; by default, never."""

    at: float = math.inf

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        """The deadline that many seconds from now; None is never."""
        return cls() if seconds is None else cls(time.perf_counter() + seconds)

    @property
    def remaining(self) -> float:
        """Seconds left; negative once it has passed."""
        return self.at - time.perf_counter()

    def share(self, fraction: float) -> "Deadline":
        """An earlier deadline that takes this fraction of the time left."""
        return Deadline.after(fraction * self.remaining)


NEVER = Deadline()
