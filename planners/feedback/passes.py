"""Improve a policy under noise: grow a tree under it, sweep back, try the result, and repeat."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planners.core.budget import Deadline
from planners.core.path import Path
from planners.feedback.choose import evaluations
from planners.feedback.episodes import Episodes, Estimate, Feedback, World
from planners.feedback.sweep import sweep
from planners.feedback.value_tree import ValueTree
from tsa_gym.arrays import Array

TRIAL_SEED = 1000  # apart from those that trees are grown with
WIDTHS = (128, 256, 512, 512, 1024, 1024)
_EXTRA = 3  # further passes at the last width, for a small state whose policy has not settled
_KICKS = (0.5, 0.4, 0.3, 0.2)  # of the span, pass by pass; the last is kept
_CALIBRATIONS = 12  # passes, at most, in which the price of a breach is set
_SETTLED = 3e-3  # of the cost
_LENIENT = 0.05  # of the cost
_MISLED = 0.1  # of the cost
_LEAST_RISK = 1e-6  # Gaussian noise allows nothing to be certain
_DEAREST = 1e3  # price of a breach, in costs of an episode


class Candidate(NamedTuple):
    """A tree, and how its policy did on episodes that it was not grown from."""

    tree: ValueTree
    trial: Episodes

    @property
    def cost(self) -> Estimate:
        """The mean cost with the price of breaches, which is what the tree's values estimate."""
        return Estimate.of(self.trial.charged(self.tree.price))

    @property
    def overrun(self) -> float:
        """By how much `cost` is above what the root's values promised."""
        return self.cost.mean - float(self.tree.levels[0].values.mean())


@dataclass(eq=False)
class Passes:
    """The passes for one world. They start from a `feedback` that keeps near `path`."""

    world: World
    path: Path
    feedback: Feedback
    span: Array
    interpolation: str
    width: int | None  # the user's limit
    deadline: Deadline
    nodes: int = 0
    _done: int = 0
    _runner_up: Feedback | None = None  # the latest policy that is not the best
    _misled: bool = False  # whether the latest policy was drawn to where its values are too low

    def work(self, nodes: float) -> float:
        """Roughly the arithmetic of passes with this many nodes a level in all."""
        world = self.world
        stepping = 2 * evaluations(world.space) * (len(world.state) + 40)
        averaging = len(world.noise.quadrature[1]) * (len(world.state) / 2 + 40)
        return nodes * len(world.steps) * (stepping + averaging)

    def improving(self, price: float) -> Iterator[tuple[Candidate, bool]]:
        """After each pass, the best so far, and whether the pass found nothing left to gain."""
        best = None
        for width in self._widths(WIDTHS + WIDTHS[-1:] * _EXTRA * self.world.mixed_units):
            count = 2 * width if self.world.mixed_units else width // 4
            latest = self._run(width, price, max(count // 2 * 2, 64))
            if latest is None:
                return
            change = None if best is None else latest.trial.excess(best.trial, latest.tree.price)
            # A later tree is the wider, and was grown in a better place, so it wins a tie.
            # The first was held on a leash, and covers too little to be kept for a small gain.
            lenience = _LENIENT * self.path.cost_scale * (self._done == 2)
            if (
                best is None
                or change is None
                or change.mean <= min(2 * change.error, _SETTLED * abs(best.cost.mean)) + lenience
            ):
                best = latest
            self._follow(best, latest)
            scale = max(self.path.cost_scale, abs(best.cost.mean))
            yield (
                best,
                change is not None and abs(change.mean) + 2 * change.error < _SETTLED * scale,
            )

    def within(self, risk: float) -> Candidate | None:
        """The cheapest policy found that breaks a constraint this seldom, or else the safest.

        Each breach has a price, which is raised or lowered between passes. The most that a riskier
        policy could save is that price times the risk left unused, which says when to stop.
        """
        risk, scale = max(risk, _LEAST_RISK), self.path.cost_scale
        price, tried, leader = scale / 4, list[Candidate](), None
        for width in self._widths((*WIDTHS[:3], *WIDTHS[3:4] * (_CALIBRATIONS - 3))):
            early = self._done < 2
            latest = self._run(width, price, 256 if early else 2048 // (2 - self.world.mixed_units))
            if latest is None:
                break
            change = None if leader is None else latest.trial.excess(leader.trial, price)
            if change is None or change.mean <= 2 * change.error + _SETTLED * scale:
                leader = latest
            self._follow(leader or latest, latest)
            if not early:
                tried.append(latest)
                found = latest.trial.risk
                saving = price * (risk - found) if found <= risk else np.inf
                if leader is latest and saving < _SETTLED * scale and len(tried) > 1:
                    break
                if found > risk and (price == _DEAREST * scale or _stalled(tried)):
                    break
            if leader is latest:
                price = min(price * _price_factor(tried or [latest], risk), _DEAREST * scale)
        return _cheapest_within(tried, risk) if tried else leader

    def _follow(self, best: Candidate, latest: Candidate) -> None:
        self._runner_up = self.feedback if best is latest else latest.tree.controls
        self.feedback = best.tree.controls

    def _mixed(self, states: Array, n: int) -> Array:
        """The best policy, but the runner-up for a quarter of the twins.

        A policy that lost has gone where its values were wrong, so the next tree needs nodes there.
        A field has too many directions to spare any nodes for that.
        """
        controls = self.feedback(states, n)
        if self._runner_up is not None and self.world.mixed_units:
            rows = np.arange(len(states)) % (len(states) // 2) % 4 == 0
            controls[rows] = self._runner_up(states[rows], n)
        return controls

    def _widths(self, widths: tuple[int, ...]) -> list[int]:
        if self.width is None:
            return list(widths)
        # A user's width is a limit, or, if it is above the usual ones, what the last passes use.
        return [self.width if w == widths[-1] else min(w, self.width) for w in widths]

    def _run(self, width: int, price: float, episodes: int) -> Candidate | None:
        world, done = self.world, self._done
        kick, leash = _KICKS[min(done, len(_KICKS) - 1)], None if done else self.path.states
        nodes, centres = world.grow(self._mixed, width, kick * self.span, done, leash)
        nodes[0][-1] = self.path.states[0]  # so that it is covered, however starts are spread
        tree = sweep(
            world,
            nodes,
            centres,
            self.span,
            price=price,
            interpolation=self.interpolation,
            deadline=self.deadline,
            # A linear model's values are nearly quadratic, and safe to extrapolate.
            wary=self._misled or (leash is not None and world.basis is None),
        )
        if tree is None:
            return None
        self._done, self.nodes = done + 1, self.nodes + tree.n_nodes
        widths = [level.widths for level in tree.levels[1:]]
        found = Candidate(tree, world.run(tree.controls, episodes, TRIAL_SEED, widths=widths))
        self._misled = (
            done > 0 and found.overrun > _MISLED * self.path.cost_scale + 2 * found.cost.error
        )
        return found


def _price_factor(tried: list[Candidate], risk: float) -> float:
    """A secant step on the logarithms of price and risk, aimed a little inside the limit."""
    prices = np.log([candidate.tree.price for candidate in tried[-2:]])
    risks = np.log([candidate.trial.risk + risk / 100 for candidate in tried[-2:]])
    slope = 0.6
    if np.ptp(prices) > 0.25:
        slope = 1 / np.clip((risks[0] - risks[1]) / (prices[1] - prices[0]), 0.4, 3.0)
    return float(np.exp(np.clip(slope * (risks[-1] - np.log(0.9 * risk)), -2.0, 2.0)))


def _stalled(tried: list[Candidate]) -> bool:
    """Whether a much higher price has bought next to no safety."""
    last = tried[-1]
    cheaper = [each for each in tried if 5 * each.tree.price < last.tree.price]
    return any(last.trial.risk > 0.9 * each.trial.risk for each in cheaper)


def _cheapest_within(tried: list[Candidate], risk: float) -> Candidate:
    """If none meets the risk, those that chance could make the safest are compared by breaches."""
    least = min(candidate.trial.risk for candidate in tried)
    if least <= risk:
        return min(
            (c for c in tried if c.trial.risk <= risk), key=lambda c: c.trial.charged(0).mean()
        )
    near = least + np.sqrt(min(least, 1) * max(1 - least, 0) / len(tried[0].trial.costs))
    safest = [c for c in tried if min(c.trial.risk, 1) <= near]
    dearest = max(candidate.tree.price for candidate in tried)
    return min(safest, key=lambda c: c.trial.charged(dearest).mean())
