"""Tell which episode an observation belongs to, so that each keeps its own policy."""

from dataclasses import dataclass, field

import numpy as np

from planners.core.model import Model
from planners.policy.policy import Policy
from tsa_gym.arrays import Array

_MOST = 32  # episodes that may take turns in one row


@dataclass(eq=False, slots=True)
class Episode:
    """The latest state that an episode was answered at. It has no policy once the model changes."""

    policy: Policy | None
    n: int
    state: Array
    control: Array | None  # None after a compiled route, which keeps near its plan's
    turn: int = 0  # how many answers had been given in its row by then

    def aim(self, model: Model) -> Array:
        """Where its latest step led, but for noise."""
        return model.next_states(self.state[None].astype(float), self.taken()[None], self.n)[0]

    def taken(self) -> Array:
        """Its latest control, or nearly."""
        if self.control is not None:
            return self.control
        assert self.policy is not None and self.policy.plan is not None
        return self.policy.plan.path.controls[self.n - self.policy.plan.path.start]


@dataclass(eq=False)
class Episodes:
    """The episodes in progress in each row of a batch. A row has several if they take turns."""

    rows: dict[int, list[Episode]] = field(default_factory=dict)
    size: int = 0  # of the latest batch

    def find(self, model: Model, states: Array, steps: list[int]) -> list[Episode | None]:
        """Each state's episode, or None if it begins one.

        A state that is asked again, in any row, is the same episode's. Otherwise an episode goes
        on at its next step, in its own row. Where several could, or if the batch has changed its
        size, it is the one whose step led nearest.
        """
        same_size = len(states) == self.size
        everyone = [] if same_size else [each for row in self.rows.values() for each in row]
        latest = {(e.n, e.state.tobytes()): e for row in self.rows.values() for e in row}
        aims: dict[Episode, Array] = {}
        found: list[Episode | None] = []
        for row, (state, n) in enumerate(zip(states, steps, strict=True)):
            known = self.rows.get(row, []) if same_size else everyone
            same = [each for each in known if each.n == n and np.array_equal(each.state, state)]
            ahead = same[:1] or [each for each in known if each.n + 1 == n]
            if not same and (elsewhere := latest.get((n, state.tobytes()))):
                ahead = [elsewhere]
            if len(ahead) > 1:
                for each in ahead:
                    if each not in aims:
                        aims[each] = each.aim(model)
                misses = np.array([aims[each] for each in ahead]) - state
                ahead = [ahead[int(np.einsum("ij,ij->i", misses, misses).argmin())]]
            found.append(ahead[0] if ahead else None)
        return found

    def note(self, before: list[Episode | None], after: list[Episode | None]) -> None:
        """Each row's episode has moved on. One that has missed its turn is over."""
        moved, old = set(before), self.rows if len(after) == self.size else {}
        self.rows, self.size = {}, len(after)
        for row, (was, now) in enumerate(zip(before, after, strict=True)):
            known = old.get(row, [])
            repeated = was is not None and now is not None and was.n == now.n
            oldest = was.turn if was is not None and not repeated else 0
            self.rows[row] = [e for e in known if e not in moved and e.turn >= oldest][-_MOST:]
            if now is not None:
                now.turn = max((each.turn for each in known), default=0) + 1
                self.rows[row].append(now)

    def alone(self, n_steps: int) -> Episode | None:
        """The latest episode, if no other is in progress."""
        known = self.rows.get(0, [])
        over = all(each.n + 1 == n_steps for each in known[:-1])
        return known[-1] if known and self.size == 1 and over else None

    def forget_policies(self) -> None:
        """The episodes go on, under a model that has changed."""
        for row in self.rows.values():
            for episode in row:
                episode.control, episode.policy = episode.taken(), None
