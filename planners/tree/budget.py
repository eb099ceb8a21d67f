"""Find the merging tolerance at which a tree just fits a budget of nodes."""

import math
from collections.abc import Callable
from typing import TypeVar

from planners.core.errors import TreeTooLargeError

Grown = TypeVar("Grown")

_FULL, _AIM = 0.7, 0.85  # shares of the budget: one that will do, and the middle of what does
_CLOSE = 1.02  # tolerances this alike are not worth another tree; on a lattice the count jumps


def fit(
    grow: Callable[[float], tuple[Grown, int]], max_nodes: int, coarse: float, finest: float
) -> tuple[Grown, float]:
    """A tree that nearly fills the budget, or is as fine as `finest` allows, and its tolerance.

    `grow(tolerance)` gives a tree and its count of nodes, or raises `TreeTooLargeError`. The count
    goes as a power of the tolerance, so a secant on logarithms finds it. The search comes from the
    `coarse` side, where trees cost next to nothing.
    """
    tolerance, too_fine, stride = max(coarse, finest), 0.0, 2.0
    while True:
        try:
            tree, count = grow(tolerance)
            break
        except TreeTooLargeError:
            too_fine, tolerance, stride = tolerance, tolerance * stride, stride * stride
            if math.isinf(tolerance * tolerance):
                raise
    stride = 2.0
    while count < _FULL * max_nodes and tolerance > max(finest, _CLOSE * too_fine):
        trial = max(tolerance / stride, finest, math.sqrt(too_fine * tolerance))
        try:
            finer, more = grow(trial)
        except TreeTooLargeError:
            too_fine = trial
            continue
        power = math.log(max(more / count, 1.0)) / math.log(tolerance / trial)
        # The power rises as trees get finer, so strides are short once the count has begun to grow.
        longest = 2.0 if power > 1 else 2 * tolerance / trial
        wanted = math.log(_AIM * max_nodes / more) / power if power else math.inf
        stride = max(math.exp(min(wanted, math.log(longest))), _CLOSE)
        tree, count, tolerance = finer, more, trial
    return tree, tolerance
