"""Where episodes start, when that is not always the problem's initial state."""

from typing import Any, Self

import numpy as np

from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.pickling import PicklesFunctions


class Starts(PicklesFunctions):
    """`ControlEnv`'s `starts`. `given` is the function, or the (k, d) states."""

    def __init__(self, given: Any, size: int) -> None:
        self.given, self._size = given, size
        if callable(given):
            self.draw(np.random.default_rng(0))  # so that a mistake shows where it was made
            return
        states = checks.finite_array("starts", given)
        if states.ndim < 2:
            states = states.reshape(-1, 1) if size == 1 else states.reshape(1, -1)
        if states.shape[1:] != (size,) or not len(states):
            raise ValueError(
                f"starts has shape {np.shape(given)}; it must be (k, {size}) with a state in each "
                "row, or a function from a random generator to a state."
            )
        states.flags.writeable = False
        self.given = states

    def draw(self, rng: np.random.Generator) -> Array:
        """One start."""
        if callable(self.given):
            return checks.vector("What starts returned", self.given(rng), self._size)
        return self.given[rng.integers(len(self.given))]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self
