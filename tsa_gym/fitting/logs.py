"""Logged episodes: read them as users hold them, and lay their steps out for regression."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from tsa_gym import checks
from tsa_gym.arrays import Array

FOLDS = 4
_LONG = 8  # a row of so many controls is more likely an episode of one input than one step
_LEAST_GROUPS = 2 * FOLDS  # fewer episodes than this are held out in pieces


@dataclass(frozen=True, eq=False)
class Log:
    """Each episode's (N + 1, d) states, (N, m) controls and, if they are known, (N,) costs."""

    states: list[Array]
    controls: list[Array]
    costs: list[Array] | None = None

    @classmethod
    def read(cls, states: Any, controls: Any, costs: Any) -> Self:
        """One episode or several, checked. A flat list is a state or a control of one entry."""
        single = _is_one_episode(states, controls)
        given = {"states": states, "controls": controls} | (
            {} if costs is None else {"costs": costs}
        )
        parts = {name: _episodes(name, [each] if single else each) for name, each in given.items()}
        for name, episodes in parts.items():
            if len(episodes) != len(parts["states"]):
                raise ValueError(
                    f"states has {len(parts['states'])} episodes and {name} has {len(episodes)}. "
                    "Give a list of episodes for each, in the same order."
                )
            for i, (rows, path) in enumerate(zip(episodes, parts["states"], strict=True)):
                if name != "states" and len(rows) != len(path) - 1:
                    raise ValueError(
                        f"Episode {i} has {len(path)} states and {len(rows)} {name}. N steps have "
                        f"N + 1 states, the first and the last included, and N {name}."
                    )
        if costs is not None and parts["costs"][0].shape[1] != 1:
            raise ValueError("costs must have one number for each step.")
        kept = [i for i, rows in enumerate(parts["controls"]) if len(rows)]
        paths, inputs, *charges = ([episodes[i] for i in kept] for episodes in parts.values())
        return cls(paths, inputs, [each[:, 0] for each in charges[0]] if charges else None)

    @cached_property
    def lengths(self) -> Array:
        """The steps of each episode."""
        return np.array([len(each) for each in self.controls], dtype=int)

    @cached_property
    def before(self) -> Array:
        """The state before each step of each episode in turn."""
        return np.vstack([path[:-1] for path in self.states])

    @cached_property
    def after(self) -> Array:
        """The state after it."""
        return np.vstack([path[1:] for path in self.states])

    @cached_property
    def applied(self) -> Array:
        """Its control."""
        return np.vstack(self.controls)

    @cached_property
    def indices(self) -> Array:
        """Its index n within its episode."""
        return np.concatenate([np.arange(length) for length in self.lengths])

    @cached_property
    def lasts(self) -> Array:
        """The row of each episode's last step."""
        return np.cumsum(self.lengths) - 1

    @cached_property
    def groups(self) -> Array:
        """Steps that are held out together share a number: an episode's, or a stretch of one."""
        pieces = -(-_LEAST_GROUPS // len(self.lengths))
        labels = [i * pieces + np.arange(n) * pieces // n for i, n in enumerate(self.lengths)]
        return np.unique(np.concatenate(labels), return_inverse=True)[1]


def _is_one_episode(states: Any, controls: Any) -> bool:
    """Flat rows are one episode's states, unless they pair off with long rows of controls."""
    try:
        paths, inputs = (np.asarray(x) if hasattr(x, "iloc") else x for x in (states, controls))
        depth, flat = np.ndim(paths[0]), np.ndim(inputs[0]) == 1
        if depth != 1 or not flat or len(paths) != len(inputs):
            return depth < 2
        return len(paths[0]) != len(inputs[0]) + 1 or max(map(len, inputs)) < _LONG
    except (TypeError, LookupError, ValueError):
        raise ValueError(
            "states and controls must each be a list of episodes, or one episode: arrays of "
            "shapes (N + 1, d) and (N, m)."
        ) from None


def _episodes(name: str, episodes: Any) -> list[Array]:
    arrays: list[Array] = []
    for i, episode in enumerate(episodes):
        try:
            rows = checks.finite_array(f"Episode {i} of {name}", episode)
        except ValueError as error:
            advice = " Split the episode at the gap." if "NaN" in str(error) else ""
            raise ValueError(f"{error}{advice}") from None
        rows = rows[:, None] if rows.ndim == 1 else rows
        if rows.ndim != 2 or (arrays and len(rows) and rows.shape[1] != arrays[0].shape[1]):
            wanted = f"{arrays[0].shape[1]} entries, as in episode 0" if arrays else "its entries"
            raise ValueError(
                f"Episode {i} of {name} has shape {np.shape(episode)}. It must have a row for each "
                f"step, with {wanted}."
            )
        arrays.append(rows)
    return arrays
