"""A piece of work whose product is one file, and how it fails."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from planners.core.errors import TreeTooLargeError
from tsa_gym.extras import MissingExtraError

Report = Callable[[float], object]  # is told the fraction of a job that is done


class Job(Protocol):
    """It needs no files and no shared state, so it can run in any process."""

    @property
    def title(self) -> str:
        """What a progress bar shows."""

    @property
    def file_name(self) -> str | None:
        """A name that only this work has; None if the product must not be reused."""

    def __call__(self, report: Report) -> bytes:
        """Do the work, and return the file's contents."""


@dataclass(frozen=True)
class Failure:
    """Why a job has no product, in one line."""

    message: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        """An exception as a failure."""
        if isinstance(error, MemoryError):
            return cls(one_line(out_of_memory(error)))
        kind = "" if isinstance(error, MissingExtraError) else f"{type(error).__name__}: "
        return cls(kind + one_line(error))


def one_line(message: object) -> str:
    """Anyone's error or warning, as text that every file and terminal can take."""
    try:
        words = " ".join(str(message).split())
    except Exception:  # its own __str__ is broken
        return "its message cannot be shown"
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in words)


def out_of_memory(error: MemoryError) -> str:
    """Say what ran out, since Python's own message is often empty."""
    if isinstance(error, TreeTooLargeError) or "memory" in str(error).lower():
        return str(error)  # it explains itself
    detail = f" ({str(error).rstrip('.')})" if str(error) else ""
    return f"Memory ran out{detail}. Use a coarser grid or fewer steps, or allow the process more."


Outcome = bytes | Failure


def attempt(job: Callable[[Report], bytes], report: Report = lambda fraction: None) -> Outcome:
    """Run a job, so that its failure stops no other."""
    try:
        return job(report)
    except (Exception, SystemExit) as error:
        return Failure.of(error)
