"""Meet `risk` by a price on each step that breaks a constraint, which passes raise or lower."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from planners.feedback.world import Rollouts

_LEAST_RISK = 1e-6  # Gaussian noise allows nothing to be certain
_DEAREST = 1e3  # price of a breach, in costs of an episode
_WORTHWHILE = 3e-3  # of the cost: the least saving for which a price is lowered again
_BRACKET = 1.5  # prices within this factor are as good as one
_FEW, _MANY = 64, 1024  # episodes that try a policy out; a risk needs many


@dataclass(eq=False)
class Pricing:
    """With no `risk`, the price stays as it is."""

    price: float
    scale: float  # of an episode's cost
    risk: float | None
    found: bool = field(init=False)  # whether a further change of the price would gain nothing
    _history: list[tuple[float, float]] = field(default_factory=list)  # prices, and their risks

    def __post_init__(self) -> None:
        self.found = self.risk is None
        self.risk = None if self.risk is None else max(self.risk, _LEAST_RISK)

    def episodes(self, done: int) -> int:
        """How many should try out the policy of the pass after so many."""
        return _FEW if self.risk is None else _MANY if done else _MANY // 4

    def learn(self, risk: float, done: int) -> None:
        """Take in the risk that the latest price gave, and set the next.

        The most that a riskier policy could save is the price times the risk left unused.
        """
        if self.risk is None:
            return
        self._history = [*self._history[done == 2 :], (self.price, risk)]  # the first is rough
        if risk <= self.risk:
            self.found = self.price * (self.risk - risk) < _WORTHWHILE * self.scale
        else:
            self.found = self.price == _DEAREST * self.scale
        # The risk falls about as the price rises. The step is damped, and aims a little inside.
        excess = np.log((risk + self.risk / 100) / (0.9 * self.risk))
        factor = float(np.exp(np.clip(0.8 * excess, -2.0, 2.0)))
        self.price = min(self.price * factor, _DEAREST * self.scale)
        # Where one route gives way to another the risk jumps, and no price between them will do.
        safe = min((price for price, r in self._history if r <= self.risk), default=np.inf)
        unsafe = max((price for price, r in self._history if r > self.risk), default=0.0)
        if unsafe < safe < np.inf:
            self.found |= safe < _BRACKET * unsafe
            self.price = (
                self.price if unsafe < self.price < safe else np.sqrt(unsafe * safe) or safe
            )

    def cheapest(self, trials: Sequence[Rollouts], dearest: float) -> int | None:
        """Which trial is best, of those that meet the risk or else that chance could make safest.

        The first pass is too rough to count. `dearest` is the highest price that was tried.
        """
        if self.risk is None or len(trials) < 2:
            return None
        risks = {i: min(trial.risk, 1.0) for i, trial in enumerate(trials) if i}
        least = min(risks.values())
        most, price = self.risk, 0.0
        if least > self.risk:
            most, price = least + np.sqrt(least * (1 - least) / _MANY), dearest
        safe = (i for i, risk in risks.items() if risk <= most)
        return min(safe, key=lambda i: trials[i].charged(price).mean())
