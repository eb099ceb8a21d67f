"""Show on a terminal that a long plan is still being made."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any

from planners.core.budget import Deadline

_PATIENCE = 3.0  # seconds before anything is shown


class _Line:
    """A line on standard error, which tqdm draws only if that is a terminal."""

    def __init__(self) -> None:
        self._started, self._doing = monotonic(), "a first tree"
        self.bar: Any = None

    def __call__(self, doing: str = "") -> None:
        self._doing = doing or self._doing
        if (seconds := monotonic() - self._started) < _PATIENCE:
            return
        if self.bar is None:
            from tqdm import tqdm  # slow to import, and seldom needed

            self.bar = tqdm(bar_format="{desc}", file=sys.stderr, disable=None, leave=False)
        self.bar.set_description_str(f"Planning for {seconds:.0f} s: {self._doing}", refresh=False)
        self.bar.update()


@contextmanager
def watched(time_budget: float | None) -> Iterator[Deadline]:
    """A deadline whose every check also keeps the line up to date."""
    line = _Line()
    try:
        yield Deadline(Deadline.after(time_budget).at, line)
    finally:
        if line.bar is not None:
            line.bar.close()
