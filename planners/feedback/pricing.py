"""Meet `risk` by a price on each step that breaks a constraint, which passes raise or lower."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from planners.feedback.passes import Candidate

_LEAST_RISK = 1e-6  # Gaussian noise allows nothing to be certain
_DEAREST = 1e3  # price of a breach, in costs of an episode
_WORTHWHILE = 3e-3  # of the cost: the least saving for which a price is lowered again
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
        else:  # a much higher price may have bought next to no safety
            stalled = any(5 * p < self.price and risk > 0.9 * r for p, r in self._history)
            self.found = stalled or self.price == _DEAREST * self.scale
        self.price = min(self.price * self._factor(self.risk), _DEAREST * self.scale)

    def cheapest(self, tried: Sequence["Candidate"]) -> "Candidate | None":
        """Of those that meet the risk; or else of those that chance could make the safest."""
        if self.risk is None or len(tried) < 2:
            return None
        tried = tried[1:]
        least = min(candidate.trial.risk for candidate in tried)
        if least <= self.risk:
            safe = [candidate for candidate in tried if candidate.trial.risk <= self.risk]
            return min(safe, key=lambda candidate: candidate.trial.charged(0).mean())
        near = least + np.sqrt(min(least, 1) * max(1 - least, 0) / _MANY)
        dearest = max(candidate.tree.price for candidate in tried)
        safest = [candidate for candidate in tried if min(candidate.trial.risk, 1) <= near]
        return min(safest, key=lambda candidate: candidate.trial.charged(dearest).mean())

    def _factor(self, wanted: float) -> float:
        """A secant step on the logarithms of price and risk, aimed a little inside the limit."""
        prices, risks = np.log(np.array(self._history[-2:]) + np.array([0.0, wanted / 100])).T
        slope = 0.8
        if np.ptp(prices) > 0.25:
            slope = 1 / np.clip((risks[0] - risks[1]) / (prices[1] - prices[0]), 0.4, 3.0)
        return float(np.exp(np.clip(slope * (risks[-1] - np.log(0.9 * wanted)), -2.0, 2.0)))
