"""What the readers of every format return."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from scipy import sparse

# By dotted name: an array, an `Unusable`, or a function that reads one of these when it is needed.
Variables = dict[str, Any]

_MOST_COMPRESSION = 1032  # deflate's limit


class Unusable(NamedTuple):
    """A variable that is an error only if it is needed. The reason follows its name."""

    reason: str


NOT_NUMBERS = Unusable("holds text, cells or records, not numbers. Save it as a plain matrix.")
MATLAB_OBJECT = Unusable(
    "is a MATLAB object, which only MATLAB can read. "
    "Save its matrices: [A, B, C, D, E] = dssdata(sys)."
)


def numeric(value: Any) -> Any:
    """The array, if it holds numbers."""
    if value.dtype.kind not in "fiubc":
        return NOT_NUMBERS
    if sparse.issparse(value) and value.format in ("csr", "csc"):
        value.check_format()  # SciPy's kernels trust the indices, which a damaged file spoils
    return value


@contextmanager
def damage_reported(message: str, file_size: int) -> Iterator[None]:
    """Turn the many errors that libraries raise on a bad file into `message`, with {} the cause.

    Running out of memory is not damage, unless the array asked for cannot be in so small a file.
    """
    try:
        yield
    except Exception as error:
        entries = math.prod(getattr(error, "shape", ()))  # NumPy's MemoryError has one
        if isinstance(error, MemoryError) and entries <= _MOST_COMPRESSION * file_size:
            raise
        raise ValueError(message.format(error)) from None


@contextmanager
def blamed_on(subject: str) -> Iterator[None]:
    """Say which file an error is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot use {subject}: {error}") from None
    except MemoryError as error:
        cause = f" {str(error).rstrip('.')}." if str(error) else ""
        raise MemoryError(
            f"There is not enough memory for {subject}.{cause} "
            "Storing large matrices as sparse ones, and nothing else in the file, takes least."
        ) from None
