"""Merge each child into the nearest node within the tolerance, or keep it as a new node.

Nodes are found through a spatial hash on three orthonormal directions. A projection never
lengthens a distance, so the hash misses no neighbour, and the full norm has the last word: the
directions change the speed and never the tree.
"""

from collections.abc import Callable

import numpy as np

from planners.tree.compiled import kernel
from tsa_gym.arrays import Array

CUT = -1  # the edge of a child that is not finite
_CELLS_PER_NODE = 8  # a node is filed under every cell that its ball touches
_WORK = 100_000_000  # coordinates compared before the kernel lets Ctrl-C in
_TIE = 1e-9  # squared distances this close, relatively, are equal; the earlier node wins


class NodeStore:
    """The nodes kept so far, and their hash.

    `reserve(bytes)` is called with the store's new size before it grows, and may refuse.
    """

    def __init__(self, directions: Array, tolerance: float, reserve: Callable[[int], None]) -> None:
        self._directions = np.zeros((3, directions.shape[1]))
        self._directions[: len(directions)] = directions[:3]
        self._tolerance, self._reserve = tolerance, reserve
        self._counts = np.zeros(2, np.int64)  # nodes, hash entries
        self._nodes = np.empty((0, directions.shape[1]))
        self._keys = np.empty((0, 3))
        self.nbytes = 0
        self._resize(16)

    @property
    def nodes(self) -> Array:
        """The nodes, in the order in which they were kept."""
        return self._nodes[: self._counts[0]]

    def merge(self, bases: Array, offsets: Array, edges: Array) -> None:
        """Write into `edges`, flat, the node of each child bases[i] + offsets[j], i slowest."""
        done = 0
        while done < len(edges):
            if self._counts[0] == len(self._nodes):
                self._resize(2 * len(self._nodes))
            done = _merge(
                bases, offsets, edges, done, self._directions, self._tolerance,
                self._nodes, self._keys, self._heads, self._entries, self._counts,
            )  # fmt: skip

    def _resize(self, capacity: int) -> None:
        count, size = int(self._counts[0]), self._nodes.shape[1]
        cells = _CELLS_PER_NODE if self._tolerance > 0 else 1
        nbytes = capacity * (8 * (size + 3) + 12 * cells)
        self._reserve(nbytes + self.nbytes)  # the old arrays live until they are copied
        nodes, keys = np.empty((capacity, size)), np.empty((capacity, 3))
        nodes[:count], keys[:count] = self._nodes[:count], self._keys[:count]
        self._nodes, self._keys, self.nbytes = nodes, keys, nbytes
        self._heads = np.full(capacity * cells, -1, np.int32)
        self._entries = np.empty((capacity * cells, 2), np.int32)  # node, next entry
        self._counts[1] = _file(keys, 0, count, self._tolerance, self._heads, self._entries, 0)


@kernel
def _cell(coordinate: float, tolerance: float) -> float:
    """Cells are a little over two tolerances wide, so a ball touches at most two per direction."""
    return np.floor(coordinate * (0.499 / tolerance) + 0.5) if tolerance > 0 else coordinate + 0.0


@kernel
def _bucket(a: float, b: float, c: float, buckets: int) -> int:
    mixed = np.uint64(0)
    for cell in (a, b, c):
        mixed = (mixed ^ np.float64(cell).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    mixed *= np.uint64(0x9E3779B97F4A7C15)
    return np.int64(mixed >> np.uint64(32)) & (buckets - 1)  # type: ignore[return-value]


@kernel
def _file(
    keys: Array, first: int, last: int, tolerance: float, heads: Array, entries: Array, used: int
) -> int:
    """Enter nodes first … last − 1 into the hash; returns the number of entries in use."""
    reach = 1.001 * tolerance
    for node in range(first, last):
        x, y, z = keys[node, 0], keys[node, 1], keys[node, 2]
        low = _cell(x - reach, tolerance), _cell(y - reach, tolerance), _cell(z - reach, tolerance)
        high = _cell(x + reach, tolerance), _cell(y + reach, tolerance), _cell(z + reach, tolerance)
        for i in range(1 + (high[0] > low[0])):
            for j in range(1 + (high[1] > low[1])):
                for k in range(1 + (high[2] > low[2])):
                    bucket = _bucket(low[0] + i, low[1] + j, low[2] + k, len(heads))
                    entries[used, 0], entries[used, 1] = node, heads[bucket]
                    heads[bucket] = used
                    used += 1
    return used


@kernel
def _project(directions: Array, rows: Array, i: int) -> tuple[float, float, float]:
    x = y = z = 0.0
    for k in range(rows.shape[1]):
        x += directions[0, k] * rows[i, k]
        y += directions[1, k] * rows[i, k]
        z += directions[2, k] * rows[i, k]
    return x, y, z


@kernel
def _merge(
    bases: Array,
    offsets: Array,
    edges: Array,
    start: int,
    directions: Array,
    tolerance: float,
    nodes: Array,
    keys: Array,
    heads: Array,
    entries: Array,
    counts: Array,
) -> int:
    """Merge children from `start` on, until the end, a full store or the work limit."""
    size, fan = bases.shape[1], len(offsets)
    offset_keys = np.empty((fan, 3))
    for j in range(fan):
        offset_keys[j, 0], offset_keys[j, 1], offset_keys[j, 2] = _project(directions, offsets, j)
    i, j, work = start // fan, start % fan, 0
    base_key = _project(directions, bases, i)
    neighbours, passed = np.empty(len(entries), np.uint32), np.empty(len(entries), np.uint32)
    cell, found = (np.nan, np.nan, np.nan), 0
    for child in range(start, len(edges)):
        if j == fan:
            i, j = i + 1, 0
            base_key = _project(directions, bases, i)
        x = base_key[0] + offset_keys[j, 0]
        y = base_key[1] + offset_keys[j, 1]
        z = base_key[2] + offset_keys[j, 2]
        nearest, best = CUT, tolerance * tolerance
        if np.isfinite(x + y + z):
            here = _cell(x, tolerance), _cell(y, tolerance), _cell(z, tolerance)
            # Walking a chain is the slow part, and successive children often share a cell.
            if here != cell:
                cell, found = here, 0
                entry = heads[_bucket(here[0], here[1], here[2], len(heads))]
                while entry >= 0:
                    neighbours[found], entry = entries[entry, 0], entries[entry, 1]
                    found += 1
            close = 0
            for c in range(found):
                node = neighbours[c]
                projected = (keys[node, 0] - x) ** 2 + (keys[node, 1] - y) ** 2
                passed[close] = node
                close += projected + (keys[node, 2] - z) ** 2 <= 1.001 * best
            work += 8 * found + size * close
            for c in range(close):
                node = passed[c]
                distance = 0.0
                for k in range(size):
                    distance += (bases[i, k] + offsets[j, k] - nodes[node, k]) ** 2
                # Chains run from the latest node to the earliest, so a tie goes to this one.
                if distance <= best * (1 + _TIE):
                    nearest, best = int(node), min(best, distance)
            if nearest == CUT:
                nearest, cell = counts[0], (np.nan, np.nan, np.nan)
                for k in range(size):
                    nodes[nearest, k] = bases[i, k] + offsets[j, k]
                keys[nearest, 0], keys[nearest, 1], keys[nearest, 2] = x, y, z
                counts[0] += 1
                counts[1] = _file(keys, nearest, nearest + 1, tolerance, heads, entries, counts[1])
        edges[child] = nearest
        j += 1
        if counts[0] == len(nodes) or work > _WORK:
            return child + 1
    return len(edges)
