"""Merge each child into the nearest node within the tolerance, or keep it as a new node.

Nodes are found through a spatial hash on three orthonormal directions. A projection never
lengthens a distance, so the hash misses no neighbour, and the full norm has the last word: the
directions change the speed and never the tree.
"""

from collections.abc import Callable

import numpy as np

from planners.core.compiled import kernel
from planners.tree.siblings import Siblings
from tsa_gym.arrays import Array

CUT = -1  # the edge of a child that is not finite
_CELLS_PER_NODE = 8  # a node is filed under every cell from which it can be reached
_SLOTS_PER_ENTRY = 4  # at most, as a bucket moves to twice the room whenever it is full
_WORK = 100_000_000  # coordinates compared before the kernel lets Ctrl-C in
_TIE = 1e-9  # squared distances this close, relatively, are equal; the earlier node wins


class NodeStore:
    """The nodes kept so far, and their hash.

    It can merge `siblings`, and any others that have no runs. `reserve(bytes)` is called with
    the store's new size before it grows, and may refuse.
    """

    def __init__(
        self,
        directions: Array,
        siblings: Siblings,
        tolerance: float,
        reserve: Callable[[int], None],
    ) -> None:
        self._directions = np.zeros((3, directions.shape[1]))
        self._directions[: len(directions)] = directions[:3]
        # Turned so that a run extends in the first direction alone, and cells need be long in one.
        turn = np.linalg.qr((self._directions @ siblings.axis)[:, None], mode="complete")[0]
        self._directions = turn.T @ self._directions
        self._half_run = float(
            np.abs(siblings.along).max() * abs(self._directions[0] @ siblings.axis)
        )
        self._tolerance, self._reserve = tolerance, reserve
        self._counts = np.zeros(2, np.int64)  # nodes, slots in use
        self._nodes = np.empty((0, directions.shape[1]))
        self._keys = np.empty((0, 3))
        self._resize(16)

    @property
    def nodes(self) -> Array:
        """The nodes, in the order in which they were kept."""
        return self._nodes[: self._counts[0]]

    def merge(self, bases: Array, siblings: Siblings, edges: Array) -> None:
        """Write into `edges`, flat, the node of each child bases[i] + offset j, i slowest."""
        done = 0
        while done < len(edges):
            if self._counts[0] == len(self._nodes):
                self._resize(2 * len(self._nodes))
            done = _merge(
                bases, *siblings, edges, done, self._directions, self._tolerance, self._half_run,
                self._nodes, self._keys, self._buckets, self._slots, self._counts,
            )  # fmt: skip

    def _resize(self, capacity: int) -> None:
        count, size = int(self._counts[0]), self._nodes.shape[1]
        cells = _CELLS_PER_NODE if self._tolerance > 0 else 1
        nbytes = capacity * (8 * (size + 3) + (8 + 4 * _SLOTS_PER_ENTRY) * cells)
        # The old nodes live until they are copied. The hash is built anew, so it can go first.
        self._reserve(nbytes + self._nodes.nbytes + self._keys.nbytes)
        self._buckets = self._slots = np.empty(0)
        nodes, keys = np.empty((capacity, size)), np.empty((capacity, 3))
        nodes[:count], keys[:count] = self._nodes[:count], self._keys[:count]
        self._nodes, self._keys, self.nbytes = nodes, keys, nbytes
        self._buckets = np.zeros((capacity * cells, 2), np.int32)  # first slot, number of nodes
        self._slots = np.empty(capacity * cells * _SLOTS_PER_ENTRY, np.uint32)
        self._counts[1] = _file(
            keys, 0, count, self._tolerance, self._half_run, self._buckets, self._slots, 0
        )


@kernel
def _cell(coordinate: float, reach: float) -> float:
    """Cells are a little over two reaches wide, so a node is in at most two per direction."""
    return np.floor(coordinate * (0.499 / reach) + 0.5) if reach > 0 else coordinate + 0.0


@kernel
def _cells_near(coordinate: float, reach: float) -> tuple[float, int]:
    """The first cell within reach of a coordinate, and how many there are."""
    first = _cell(coordinate - 1.001 * reach, reach)
    return first, 1 + (_cell(coordinate + 1.001 * reach, reach) > first)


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
    keys: Array,
    first: int,
    last: int,
    tolerance: float,
    half_run: float,
    buckets: Array,
    slots: Array,
    used: int,
) -> int:
    """Enter nodes first … last − 1 into the hash; returns the number of slots in use.

    A bucket's nodes lie side by side, since following links would be most of a search's time.
    """
    for node in range(first, last):
        x, along_x = _cells_near(keys[node, 0], tolerance + half_run)
        y, along_y = _cells_near(keys[node, 1], tolerance)
        z, along_z = _cells_near(keys[node, 2], tolerance)
        for i in range(along_x):
            for j in range(along_y):
                for k in range(along_z):
                    bucket = _bucket(x + i, y + j, z + k, len(buckets))
                    start, count = buckets[bucket, 0], buckets[bucket, 1]
                    if count & (count - 1) == 0:  # zero or a power of two: full
                        for slot in range(count):
                            slots[used + slot] = slots[start + slot]
                        start, used = used, used + max(1, 2 * count)
                    slots[start + count] = node
                    buckets[bucket, 0], buckets[bucket, 1] = start, count + 1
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
    axis: Array,
    along: Array,
    ends: Array,
    edges: Array,
    child: int,
    directions: Array,
    tolerance: float,
    half_run: float,
    nodes: Array,
    keys: Array,
    buckets: Array,
    slots: Array,
    counts: Array,
) -> int:
    """Merge children from `child` on, until the end, a full store or the work limit.

    Each pass takes the rest of a run, up to the first child that becomes a node.
    """
    size, children = bases.shape[1], len(offsets)
    offset_keys, slope = np.empty((children, 3)), np.dot(directions[0], axis)
    for j in range(children):
        offset_keys[j, 0], offset_keys[j, 1], offset_keys[j, 2] = _project(directions, offsets, j)
    i, j, work = child // children, child % children, 0
    base_key = _project(directions, bases, i)
    passed = np.empty(len(buckets), np.uint32)
    nearest, best = np.empty(children, np.int64), np.empty(children)
    while child < len(edges) and counts[0] < len(nodes) and work < _WORK:
        if j == children:
            i, j = i + 1, 0
            base_key = _project(directions, bases, i)
        x = base_key[0] + offset_keys[j, 0] - slope * along[j]  # at the middle of the run
        y = base_key[1] + offset_keys[j, 1]
        z = base_key[2] + offset_keys[j, 2]
        if not np.isfinite(x + y + z):
            edges[child], child, j = CUT, child + 1, j + 1
            continue
        cell = _cell(x, tolerance + half_run), _cell(y, tolerance), _cell(z, tolerance)
        bucket = _bucket(cell[0], cell[1], cell[2], len(buckets))
        start, found, close = buckets[bucket, 0], buckets[bucket, 1], 0
        for slot in range(np.uint64(start), np.uint64(start + found)):
            node = slots[slot]
            gap = max(abs(keys[node, 0] - x) - half_run, 0.0) ** 2 + (keys[node, 1] - y) ** 2
            passed[close] = node
            close += gap + (keys[node, 2] - z) ** 2 <= 1.001 * tolerance**2
        first, last = np.uint64(j), np.uint64(ends[j])  # unsigned indices let the loops vectorise
        work += 8 * found + (size + ends[j] - j) * close
        for sibling in range(first, last):
            nearest[sibling], best[sibling] = CUT, tolerance**2
        # From the latest node to the earliest, which so wins a tie.
        for c in range(close - 1, -1, -1):
            node, square, lead, origin = passed[c], 0.0, 0.0, along[first]
            for k in range(size):
                difference = bases[i, k] + offsets[j, k] - nodes[node, k]
                square, lead = square + difference**2, lead + difference * axis[k]
            for sibling in range(first, last):
                shift = along[sibling] - origin
                distance = square + shift * (2 * lead + shift)
                wins = distance <= best[sibling] * (1 + _TIE)
                nearest[sibling] = node if wins else nearest[sibling]
                best[sibling] = min(best[sibling], distance)
        end = ends[j]
        while j < end and nearest[j] != CUT:
            edges[child], child, j = nearest[j], child + 1, j + 1
        if j < end:
            new = counts[0]
            for k in range(size):
                nodes[new, k] = bases[i, k] + offsets[j, k]
            keys[new, 0], keys[new, 1], keys[new, 2] = x + slope * along[j], y, z
            counts[0] += 1
            counts[1] = _file(keys, new, new + 1, tolerance, half_run, buckets, slots, counts[1])
            edges[child], child, j = new, child + 1, j + 1
    return child
