"""Check the sizes that a file claims, before anything is allocated for them."""

import math
import zipfile
from typing import IO

import numpy as np

MOST_COMPRESSION = 1032  # deflate's limit
# Plans and weights are floats that hardly compress: the files in the tests shrink under fivefold.
_MOST_SHRINKING = 200
_HARMLESS_BYTES = 100_000_000


def require_room(claimed: int, room: int) -> None:
    """Refuse a claim of more bytes than there are."""
    if claimed > room:
        raise ValueError(f"it claims {claimed:,} bytes where there are at most {room:,}")


def npy_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the type of the array in a .npy file, if its `size` bytes can hold that."""
    npy = np.lib.format
    read = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    if not dtype.hasobject:
        require_room(math.prod(shape) * max(dtype.itemsize, 1), size)
    return shape, dtype


def member_header(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo, size: int
) -> tuple[tuple[int, ...], np.dtype]:
    """`npy_header` for a member of an archive of `size` bytes."""
    with archive.open(member) as file:
        return npy_header(file, min(member.file_size, MOST_COMPRESSION * size))


def require_modest(archive: zipfile.ZipFile, size: int) -> None:
    """Refuse a saved planner or agent of `size` bytes that would unpack to more than any does."""
    unpacked = sum(member.file_size for member in archive.infolist())
    require_room(unpacked, _HARMLESS_BYTES + _MOST_SHRINKING * size)
