"""What baselines keep between actions: what they prepared from the problem, and warm starts."""

from abc import abstractmethod
from typing import Any, Generic, TypeVar

from planners.base import ModelPlanner
from planners.core.fingerprint import Snapshot
from tsa_gym import Problem
from tsa_gym.arrays import Array

Memory = TypeVar("Memory")


class Prepared(ModelPlanner):
    """Subclasses call `_prepare_anew` once they are made, and `_notice` before each control."""

    _relied: tuple[str, ...] = ("rows", "repeats", "jacobians")
    _snapshot: Snapshot | None = None
    _noticed = -1, -1  # the latest row and step

    def _prepare(self, problem: Problem) -> Snapshot | None:
        """Work out what every action needs. The snapshot is of what that relied on, if any."""
        return None

    def reset(self) -> None:
        super().reset()
        if not self.problem.fixed:
            self._prepare_anew()

    def _use(self, problem: Problem) -> None:
        super()._use(problem)
        self._prepare_anew()

    def _prepare_anew(self) -> None:
        self._snapshot = self._prepare(self.problem.guarded())

    def _notice(self, n: int, row: int) -> None:
        """Once for a whole batch, and again for a row that is behind those before it."""
        if self._snapshot is None or self.problem.fixed:
            return
        last_row, checked = self._noticed
        if row <= last_row or n < checked:
            checked = n
            if self._snapshot.changed(n):
                self._prepare_anew()
        self._noticed = row, checked


class Replanner(Prepared, Generic[Memory]):
    """Keeps a warm start for each row of a batch, for as long as that row's clock moves forward."""

    def __init__(self, env: Any, estimator: str | None = None, **unknowns: Any) -> None:
        super().__init__(env, estimator, **unknowns)
        self._memories: dict[int, tuple[int, Memory]] = {}

    @abstractmethod
    def _replan(self, state: Array, n: int, memory: Memory | None) -> tuple[Array, Memory]:
        """The control and what to remember. `memory` is from an earlier step of this episode."""

    def reset(self) -> None:
        super().reset()
        self._memories.clear()

    def _control(self, state: Array, n: int, row: int) -> Array:
        self._notice(n, row)
        earlier, memory = self._memories.get(row, (n, None))
        control, remembered = self._replan(state, n, memory if earlier < n else None)
        self._memories[row] = n, remembered
        return control
