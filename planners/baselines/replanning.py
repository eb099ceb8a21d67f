"""What planners that solve again at every step have in common."""

from abc import abstractmethod
from typing import Any, Generic, TypeVar

from planners.base import ModelPlanner
from tsa_gym.arrays import Array

Memory = TypeVar("Memory")


class Replanner(ModelPlanner, Generic[Memory]):
    """Keeps a warm start for each row of a batch, for as long as that row's clock moves forward."""

    def __init__(self, env: Any, estimator: str | None = None) -> None:
        super().__init__(env, estimator)
        self._memories: dict[int, tuple[int, Memory]] = {}

    @abstractmethod
    def _replan(self, state: Array, n: int, memory: Memory | None) -> tuple[Array, Memory]:
        """The control and what to remember. `memory` is from an earlier step of this episode."""

    def reset(self) -> None:
        self._memories.clear()

    def _control(self, state: Array, n: int, row: int) -> Array:
        earlier, memory = self._memories.get(row, (n, None))
        control, remembered = self._replan(state, n, memory if earlier < n else None)
        self._memories[row] = n, remembered
        return control
