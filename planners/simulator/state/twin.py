"""Private copies of an environment, and what stepping them has shown about it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from planners.simulator.state.anatomy import (
    MISSING,
    Address,
    differences,
    fetch,
    has_identity,
    name_of,
    parts,
)
from planners.simulator.state.copying import duplicate
from planners.simulator.state.identity import Anchors, Bindings
from planners.simulator.state.streams import Draws, global_streams, own_streams
from planners.simulator.state.variables import Accessed, Layout
from tsa_gym.arrays import Array

ADVICE = (
    "Pass get_state(env) and set_state(env, state) that cover everything its step depends on, "
    "or state the task as a tsa_gym.Problem."
)


class Discovery(Exception):
    """A step has changed a part, or drawn from a stream, that none had before. Start again."""


class StepError(ValueError):
    """The environment's own code failed on a copy."""


class Outcome(NamedTuple):
    """What a step returned. `ended` stands for both termination and truncation."""

    obs: Any
    reward: float
    ended: bool


@dataclass(eq=False)
class Original:
    """The user's unwrapped environment, which is only ever read, and what is known of its step."""

    env: gym.Env
    accessed: Accessed | None
    changing: set[Address] = field(default_factory=set)  # the parts that a step may change
    streams: set[Address] = field(default_factory=set)  # and those that it may draw from
    pointers: set[Address] = field(default_factory=set)  # see `Bindings.rebound`
    renewed: set[Address] = field(default_factory=set)
    random: bool = False  # whether its draws have changed a reward or the state
    steps: int = 0  # taken on copies
    searched: int = 0  # of them, by searches
    report: Callable[[], Any] | None = None  # is called at each of those steps

    @property
    def name(self) -> str:
        """For messages."""
        return type(self.env).__name__

    def anchors(self, env: gym.Env) -> Anchors:
        """Those of the environment or of a copy. What `get_state` gives is all held by value."""
        if self.accessed is not None:
            return Anchors(env, {(name,) for name in parts(env)})
        return Anchors(env, self.changing, self.renewed)

    def forget_absent(self) -> None:
        """Drop the parts of objects that only an earlier episode had."""

        def is_present(address: Address) -> bool:
            holder = fetch(self.env, address[:-1])
            if isinstance(holder, dict | list | tuple):
                return fetch(holder, address[-1:]) is not MISSING
            return has_identity(holder)

        self.changing = set(filter(is_present, self.changing))


class Still:
    """A copy that is never stepped, to tell what has changed since it was made."""

    def __init__(self, original: Original) -> None:
        self._original = original
        self.env, self._apart = duplicate(original.env, original.accessed is not None)
        self._bindings = Bindings(original.env)

    @cached_property
    def real(self) -> Anchors:
        """The original's anchors, to be asked for once its changing parts are known."""
        return self._original.anchors(self._original.env)

    def is_outdated(self) -> bool:
        """Whether something that no step changes, such as a goal, has changed in the original."""
        original = self._original
        pointers = self._bindings.rebound()[0] - original.changing
        return bool(_outside(pointers, original.changing) or self.changes(original.env))

    def changes(self, env: gym.Env) -> list[Address]:
        """The parts in which `env` differs, besides those that steps are known to change."""
        return differences(self.env, env, self._apart | self._original.changing)

    def require_untouched(self) -> None:
        """Refuse an environment that its copies reach back into."""
        touched = differences(self.env, self._original.env, self._apart)
        if touched:
            raise ValueError(
                f"Stepping a copy of {self._original.name} changed {name_of(touched[0])} in the "
                "original, which its step must reach through a global name or a shared object. "
                "Make it go through self, and reset the environment."
            )


class Twin:
    """A copy to step, which starts in the original's present state.

    Only one that is `watched` can `note_changes`, for which it lists all of its objects now.
    """

    def __init__(self, original: Original, still: Still, watched: bool = False) -> None:
        self.original, self.still = original, still
        self.env = duplicate(original.env, original.accessed is not None)[0]
        if (accessed := original.accessed) is not None:
            try:
                accessed.set_state(self.env, copy.deepcopy(accessed.value(original.env)))
            except Exception as error:
                raise StepError(
                    f"get_state and set_state failed on {original.name}: {error!r}. They are given "
                    "the unwrapped environment or its copy, which must have been reset."
                ) from error
        self.draws = Draws(own_streams(self.env) | global_streams(self.env), original.streams)
        self._attributes = dict(vars(self.env))
        self._bindings = Bindings(self.env) if watched else None

    @cached_property
    def anchors(self) -> Anchors:
        """To be asked for once the changing parts are known."""
        return self.original.anchors(self.env)

    def step(self, action: Any, n: int) -> Outcome:
        """Take step n."""
        self.draws.seek(n)
        self.original.steps += 1
        if self.original.report is not None:
            self.original.report()
        try:
            obs, reward, terminated, truncated, _ = self.env.step(action)
            if not isinstance(reward, float):
                reward = float(np.asarray(reward).item())
            return Outcome(obs, reward, bool(terminated or truncated))
        except (ArithmeticError, np.linalg.LinAlgError):  # this branch has blown up
            return Outcome(None, np.nan, True)
        except Exception as error:
            raise StepError(
                f"A copy of {self.original.name} failed in step({action!r}): {error!r}. It must "
                "have been reset, take every action in its action space, and return (obs, "
                "reward, terminated, truncated, info)."
            ) from error

    def step_from(self, layout: Layout, row: Array, action: Any, n: int, after: Array) -> Outcome:
        """Take step n from the row's state. `after`, a row of zeros, gets the next state."""
        layout.write(self.env, n, row)
        outcome = self.step(action, n)
        if not outcome.ended:
            layout.read(self.anchors, n + 1, after)
            return outcome
        after[-1] = 1  # all that have ended are in one state
        if self.original.accessed is not None:  # some remember the end, as CartPole does
            vars(self.env).update(self._attributes)
        return outcome

    def note_changes(self) -> bool:
        """Note the parts that this copy's steps have changed. True if rows leave one out."""
        original = self.original
        assert self._bindings is not None
        known = original.changing, original.pointers, original.renewed
        pointers, renewed = self._bindings.rebound()
        # Pointers come first, or the objects that they led to would be compared with each other.
        self._add(pointers | self._bindings.hiding_places)
        changes = self.still.changes(self.env)
        self._add(
            {
                *changes,
                *(cell for address in (*changes, *pointers) for cell in self._vacancies(address)),
            }
        )
        changing = original.changing
        original.pointers = original.pointers | (pointers & changing)
        original.renewed = original.renewed | _outside(renewed - changing, changing)
        news = known != (original.changing, original.pointers, original.renewed)
        return news and original.accessed is None

    def _add(self, addresses: set[Address]) -> None:
        if not addresses <= self.original.changing:
            known = self.original.changing | addresses
            self.original.changing = _outside(known, known)

    def _vacancies(self, address: Address) -> list[Address]:
        """An object that has entered or left a cell of a list may go to any empty one next."""
        cells = fetch(self.still.env, address[:-1])
        if not isinstance(cells, list):
            return []
        return [(*address[:-1], i) for i, cell in enumerate(cells) if cell is None]

    def note_draws(self) -> bool:
        """Note the streams that they have drawn from. True if one was not set for each step."""
        streams = self.draws.newly_used()
        self.original.streams |= streams
        return bool(streams)


def _outside(addresses: set[Address], others: set[Address]) -> set[Address]:
    """Those that do not lie within one of the others."""
    return {a for a in addresses if all(a[:i] not in others for i in range(len(a)))}
