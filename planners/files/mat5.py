"""The headers of the variables in a MATLAB file of versions 5 to 7, read without their numbers.

After 128 bytes, such a file is a row of records, each a variable that may be compressed. A variable
is a row of tagged elements: its flags, its shape, its name, and its numbers or further variables.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from tsa_gym.claims import MOST_COMPRESSION, require_room

HEADER = 128
STRUCT, SPARSE = 2, 5  # classes of variables
OBJECTS, NUMERIC = (3, 17), range(5, 16)
_MATRIX, _COMPRESSED, _INTEGERS = 14, 15, (5, 6)  # types of elements
_CHUNK = 1 << 16


class Header(NamedTuple):
    """What a variable says of itself."""

    name: str
    kind: int
    shape: tuple[int, ...]


class Record:
    """One variable, as it is stored. `order` is the file's byte order, as `struct` writes it."""

    def __init__(self, content: memoryview, order: str) -> None:
        self.content, self._order = content, order
        self.is_compressed = struct.unpack(f"{order}I", content[:4])[0] == _COMPRESSED

    def headers(self) -> Iterator[Header]:
        """Its own, and then those of all the variables inside it."""
        self._chunks, self._rest, self._place = self._unpacked(), b"", 0
        room = len(self.content) * (MOST_COMPRESSION if self.is_compressed else 1)
        kind, size = struct.unpack(f"{self._order}II", self._read(8))
        if kind != _MATRIX:
            raise ValueError("a record is not a variable")
        require_room(size, room)
        return self._variable(size)

    def _variable(self, size: int) -> Iterator[Header]:
        end, shape = self._place + size, (1, 1)
        kind = struct.unpack(f"{self._order}4I", self._read(16))[2] & 0xFF
        element, name = self._short_element()
        if element in _INTEGERS:  # an object of a class has no shape
            shape = struct.unpack(f"{self._order}{len(name) // 4}I", name)
            name = self._short_element()[1]
        if kind != SPARSE:  # each entry takes a byte at least
            require_room(math.prod(shape), max(size, _CHUNK))
        yield Header(name.decode("latin1"), kind, shape)
        while self._place + 8 <= end:
            element, length = struct.unpack(f"{self._order}II", self._read(8))
            if element >> 16:  # it lies within its tag
                continue
            require_room(length, end - self._place)
            if element == _MATRIX and length:
                yield from self._variable(length)
            else:
                for left in range(min(length + -length % 8, end - self._place), 0, -_CHUNK):
                    self._read(min(left, _CHUNK))

    def _short_element(self) -> tuple[int, bytes]:
        tag = self._read(8)
        element, length = struct.unpack(f"{self._order}II", tag)
        if element >> 16:
            return element & 0xFFFF, tag[4 : 4 + (element >> 16)]
        require_room(length, _CHUNK)
        return element, self._read(length + -length % 8)[:length]

    def _read(self, count: int) -> bytes:
        while len(self._rest) < count:
            if (chunk := next(self._chunks, None)) is None:
                raise ValueError("a variable is cut short")
            self._rest += chunk
        taken, self._rest = self._rest[:count], self._rest[count:]
        self._place += count
        return taken

    def _unpacked(self) -> Iterator[bytes]:
        stream = zlib.decompressobj()
        for start in range(8 * self.is_compressed, len(self.content), _CHUNK):
            chunk = bytes(self.content[start : start + _CHUNK])
            if not self.is_compressed:
                yield chunk
                continue
            while unpacked := stream.decompress(chunk, _CHUNK):
                yield unpacked
                chunk = stream.unconsumed_tail


def is_version_5(content: bytes) -> bool:
    """Whether the header ends with the mark of the byte order."""
    return content[HEADER - 2 : HEADER] in (b"IM", b"MI") and 0 not in content[:4]


def records(content: bytes) -> Iterator[Record]:
    """Each variable in the file."""
    order, start = "<" if content[HEADER - 2 : HEADER] == b"IM" else ">", HEADER
    while start < len(content):
        size = 8 + struct.unpack_from(f"{order}I", content, start + 4)[0]
        require_room(size, len(content) - start)
        yield Record(memoryview(content)[start : start + size], order)
        start += size
