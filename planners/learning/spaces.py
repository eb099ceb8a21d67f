"""An environment's actions as controls, and its observations as states and a clock."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from tsa_gym import checks
from tsa_gym.arrays import Array

_MOST_CHOICES = 256
_LONGEST_EPISODE = 1000  # steps; a clock's bound beyond this is taken to mean none


class Actions:
    """A Box's actions are the controls. Each choice of a discrete space is a 0 or 1 in them."""

    def __init__(self, space: Any) -> None:
        self.space = space
        self._choices: list[Any] = []
        self.members: Array | None = None
        if isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating):
            self.low, self.high = space.low.astype(float).ravel(), space.high.astype(float).ravel()
            if not (self.high - self.low < np.finfo(np.float32).max).all():
                raise ValueError(
                    "learn explores the whole action space, so it needs finite bounds. Wrap the "
                    "environment in one whose Box has the range that is safe to try."
                )
            return
        if isinstance(space, spaces.Discrete):
            counts, first = np.array(space.n), space.start
        elif isinstance(space, spaces.MultiDiscrete):
            counts, first = space.nvec, space.start
        elif isinstance(space, spaces.MultiBinary):
            counts, first = np.full(space.shape, 2), 0
        else:
            raise ValueError(
                f"learn cannot act in {space}. It takes a Box of floats, Discrete, MultiDiscrete "
                "or MultiBinary."
            )
        checks.count(
            "The number of different actions", np.prod(counts, dtype=float), 2, _MOST_CHOICES
        )
        picks = np.array(list(np.ndindex(*counts.ravel())))
        self._choices = [(first + p.reshape(counts.shape)).astype(space.dtype)[()] for p in picks]
        hot = [
            np.eye(count)[column, 1:] for count, column in zip(counts.ravel(), picks.T, strict=True)
        ]
        self.members = np.hstack(hot)
        self.low, self.high = self.members.min(axis=0), self.members.max(axis=0)

    def action(self, control: Array) -> Any:
        """What `step` takes for this control, or for the nearest that is allowed."""
        if self.members is not None:
            return self._choices[np.abs(self.members - control).sum(axis=1).argmin()]
        action = control.astype(self.space.dtype).reshape(self.space.shape)
        return action.clip(self.space.low, self.space.high)

    @property
    def admissible(self) -> dict[str, Any]:
        """As `Problem`'s keywords."""
        if self.members is None:
            return {"control_bounds": (self.low, self.high)}
        return {"control_set": self.members}


def flattened(space: Any, obs: Any) -> Array:
    """One observation as a vector of floats."""
    flat = np.ravel(obs) if isinstance(space, spaces.Box) else spaces.flatten(space, obs)
    return checks.vector("observation", flat, spaces.flatdim(space))


@dataclass(frozen=True, eq=False)
class Clock:
    """The entry of an observation that is `start` + `tick`·n at step n of every episode."""

    entry: int
    start: float
    tick: float

    @classmethod
    def find(cls, episodes: list[Array]) -> Self | None:
        """From each episode's observations, if there is such an entry."""
        longest = max(episodes, key=len)
        start, tick = longest[0], (longest[-1] - longest[0]) / (len(longest) - 1)
        regular = (tick != 0) & (len(longest) > 2)
        for rows in episodes:
            expected = start + tick * np.arange(len(rows))[:, None]
            regular &= np.abs(rows - expected).max(axis=0) < 1e-3 * np.abs(tick)
        if not regular.any() or len(start) == 1:
            return None
        entry = int(np.flatnonzero(regular)[-1])
        return cls(entry, float(start[entry]), float(tick[entry]))

    def states(self, observations: Array) -> Array:
        """Observations without this entry."""
        return np.delete(observations, self.entry, axis=-1)

    def last_step(self, space: Any) -> int:
        """The n at which it reaches its bound in the observation space, or 0 if that is far off."""
        box: Any = spaces.flatten_space(space)
        steps = (
            float((box.high if self.tick > 0 else box.low)[self.entry]) - self.start
        ) / self.tick
        return round(steps) if steps <= _LONGEST_EPISODE else 0

    def step(self, observation: Array) -> int:
        """The n that it shows."""
        return max(round((observation[self.entry] - self.start) / self.tick), 0)
