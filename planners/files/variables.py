"""What the readers of every format return."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

from scipy import sparse

from tsa_gym.claims import MOST_COMPRESSION
from tsa_gym.limits import MAX_INPUTS, MAX_UNKNOWNS

# By dotted name: an array, an `Unusable`, a `Stored`, or a function that gives one when needed.
Variables = dict[str, Any]
Opener = Callable[[], IO[bytes]]

MOST_ENTRIES = MAX_UNKNOWNS * MAX_INPUTS  # as in the largest B
MOST_VECTOR_ENTRIES = 10 * MAX_UNKNOWNS  # the largest state, in a table of ten columns


class Stored(NamedTuple):
    """An array whose shape is known, and whose numbers are yet to be read."""

    shape: tuple[int, ...]
    read: Callable[[], Any]
    is_sparse: bool = False
    remark: str = ""  # what its owner should know if it is used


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
    if sparse.issparse(value) and value.format in ("csr", "csc", "bsr"):
        value.check_format()  # SciPy's kernels trust the indices, which a damaged file spoils
        return value.tocsr() if value.format == "bsr" else value
    return value.tocoo() if sparse.issparse(value) else value


def excess(shape: tuple[int, ...], is_sparse: bool, is_vector: bool = False) -> str:
    """Why an array of this shape is too large to read, to follow its name; empty if it is not."""
    if is_vector and math.prod(shape) > MOST_VECTOR_ENTRIES:
        return (
            f"has shape {shape}, past the limit of {MOST_VECTOR_ENTRIES:,} entries. Save a vector."
        )
    if max(shape, default=0) > MOST_VECTOR_ENTRIES:
        return f"has shape {shape}, past the limit of {MAX_UNKNOWNS:,} unknowns. Check its size."
    if not is_sparse and math.prod(shape) > MOST_ENTRIES:
        return (
            f"has shape {shape}, past the limit of {MOST_ENTRIES:,} entries. "
            "Save it as a sparse matrix."
        )
    return ""


@contextmanager
def damage_reported(message: str, file_size: int) -> Iterator[None]:
    """Turn the many errors that libraries raise on a bad file into `message`, with {} the cause.

    Running out of memory is not damage, unless the array asked for cannot be in so small a file.
    """
    try:
        yield
    except Exception as error:
        entries = math.prod(getattr(error, "shape", ()))  # NumPy's MemoryError has one
        if isinstance(error, MemoryError) and entries <= MOST_COMPRESSION * file_size:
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
