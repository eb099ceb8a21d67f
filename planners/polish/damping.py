"""Which Hessian a Newton step uses, and how much is added to its diagonal."""

from collections.abc import Iterator

import numpy as np

_SOME, MOST = 1e-4, 1e4  # like every damping here, in units of the cost's variation


class Damping:
    """Newton's own Hessian and the convex one have a damping each. The one that needs less is used.

    Newton's needs enough to be convex. Either needs more when its step does not keep its promise.
    """

    def __init__(self, least: float) -> None:
        self._least = least
        self._values = {True: least, False: least}
        self.exact = True  # whether the latest step was Newton's own
        self.forced = False  # whether its damping had to rise before there was a step

    @property
    def value(self) -> float:
        """The latest step's damping."""
        return self._values[self.exact]

    def attempts(self) -> Iterator[tuple[bool, float]]:
        """Hessians and dampings to try, until one gives a step."""
        values, self.forced = self._values, False
        while True:
            self.exact = True
            yield True, values[True]
            more = max(3 * values[True], values[False] / 300)
            if more > values[False]:
                break
            values[True], self.forced = more, True
        self.exact, self.forced = False, False
        values[False] = max(values[False], values[True])
        while values[False] <= MOST:
            yield False, values[False]
            values[False], self.forced = 100 * values[False], True

    def scale(self, factor: float) -> None:
        """Multiply both dampings."""
        for exact, value in self._values.items():
            self._values[exact] = min(max(factor * value, self._least), MOST)

    def relax(self) -> None:
        """The step kept its promise."""
        self._values[self.exact] = max(self.value / 10, self._least)
        if not self.exact:
            self._values[True] = min(self._values.values())

    def stiffen(self, lacking: float, length: float, moved: bool) -> None:
        """The step was best at this length, and its model lacked this much curvature along it."""
        most = max(self.value, _SOME) * 10 / length
        raised = float(np.fmin(self.value + max(lacking, self.value) / 2, most))
        # No damping shortens a step that only closes gaps, so one that moved is not at an end.
        self._values[self.exact] = min(raised, MOST / 100) if moved else raised
