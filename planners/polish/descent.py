"""The course of Newton steps in one basin: which to take, and when to stop."""

from collections import deque
from typing import NamedTuple

import numpy as np

from planners.core.frame import Frame, ScaledModel
from planners.core.path import Path
from planners.polish.constraints import MARGIN, TOLERANCE, ConstraintRows
from planners.polish.damping import MOST, Damping
from planners.polish.expansion import Expansion, Site
from planners.polish.local_models import LocalModels
from planners.polish.newton import LocalModel
from planners.polish.program import Solution, solve
from planners.polish.trials import LENGTHS, Step, Trials
from tsa_gym.arrays import Array
from tsa_gym.probes import DOUBLE

_KINKED_PROMISE = 1e-6  # of the cost: the least that is pursued along kinks
MOST_STEPS = 400
_SUFFICIENT = 0.05  # the share of its promise that a step must keep
_FUNNEL = 3.0  # in the frame: the most that gaps and violations may add up to at first
_PATIENCE = 20  # steps that lower neither the cost nor the promise
_PRICES = (1e2, 1e4, 1e6)  # of breaking a constraint; each is tried if the last was too low


class Accuracy(NamedTuple):
    """When to stop, in shares of the cost. A simulator's dear steps call for less than `FULL`."""

    promise: float  # a step that promises less is not taken
    noise: float  # a promise this small that is not kept is the derivatives' error
    roughness: float  # jumps in the cost's slope that add up to less do not count as kinks
    steps: int = MOST_STEPS  # after which it stops, unless it is working along kinks


FULL = Accuracy(1e-8, 3e-5, 1e-5)


class Descent:
    """Sequential quadratic programming from one guess. Its owner evaluates the model for it."""

    def __init__(
        self,
        scaled: ScaledModel,
        constraints: ConstraintRows,
        start: int,
        guess: Trials,
        accuracy: Accuracy,
    ) -> None:
        self._scaled, self._start, self._accuracy = scaled, start, accuracy
        self._linear = scaled.model.matrices is not None
        # Relative to the cost's variation, what the derivatives can tell from rounding.
        self._resolution = 1e-18 if self._linear else 1e-9
        self._move_to(guess)
        self._models, self._prices = LocalModels(scaled, constraints, self.path), list(_PRICES)
        self._costates: Array | None = None  # in the model's units, as are the multipliers
        self._multipliers: Array | None = None
        self.local: LocalModel | None = None
        self.iterations = 0
        self._begin()

    def _begin(self) -> None:
        self.converged, self.trouble = False, ""
        self.solution: Solution | None = None
        self.savings = deque([np.inf], maxlen=4)  # the latest steps' promises, in the cost's units
        self._damping = Damping(self._resolution)
        self._idle, self._records = 0, np.full(2, np.inf)  # the least promise and cost so far

    @property
    def frame(self) -> Frame:
        """The frame of the latest step."""
        return self._models.frame

    @property
    def running(self) -> bool:
        """Whether it wants another step."""
        return not (self.converged or self.trouble)

    @property
    def kinked(self) -> bool:
        """Whether its steps allow for kinks in the cost."""
        return self._models.kinks is not None

    @property
    def feasible(self) -> bool:
        """Whether the guess meets the constraints, as far as its latest slopes can tell."""
        if self.local is None:
            return False
        reach = TOLERANCE * np.linalg.norm(self.local.rows.slopes, axis=2)
        return bool((self.guess.rows <= reach).all())

    def on_kinks(self) -> bool:
        """Whether the path lies on kinks of the cost that the steps do not yet allow for."""
        if self._linear or self.kinked or self._accuracy.roughness == np.inf:
            return False
        struggling = bool(self.trouble) or (self.running and self.iterations > _PATIENCE)
        return (
            self._models.kinked_cost().roughness(self.path, struggling)
            > self._accuracy.roughness * self.path.cost_scale
        )

    def expect_kinks(self) -> None:
        """Carry on, even if it had stopped, with a model of the cost that has kinks."""
        self._models.kinks, self._models.refresh = self._models.kinked_cost(), True
        self._begin()

    def sites(self) -> tuple[Site, Array | None]:
        """Where the next step needs derivatives, and the multipliers of the constraints' own."""
        return self._models.site(self.path, self._costates), self._multipliers

    def propose(self, expansion: Expansion, rows: tuple[Array, Array | None]) -> Step | None:
        """The step to try, or None if there is none this time."""
        self.iterations += 1
        before, local = self.local, self._models.build(self.path, self.guess, expansion, *rows)
        self.local, unit, damping = local, local.variation, self._damping
        if not np.isfinite(unit + local.slopes.step.sum() + local.defects.sum()):
            self.trouble = "the model returns NaN or infinity right beside the path"
            return None
        if before is not None and before.frame is local.frame:
            damping.scale(before.variation / unit)
        self._scale = min(max(self.path.cost_scale / unit, 100 * self._resolution), 1.0)
        least = max(self._accuracy.promise, _KINKED_PROMISE * self.kinked)
        tolerance = self._scale * max(least, 10 * self._scaled.model.precision)
        solution = self._solve(local, tolerance / 10)
        if solution is None:
            self.trouble = "no Newton step could be found"
            return None
        self.solution, self._verdict = solution, local.verdict(solution)
        self._costates = unit * solution.costates @ self.frame.coordinates.T
        self._multipliers = unit * local.multipliers(solution) / local.rows.units
        self._note_progress(unit)
        if self.trouble:
            return None
        tolerance += float((np.abs(solution.costates) * self._rounding).sum())
        if self._verdict.saving > tolerance or abs(self._verdict.removed) > self._least_gaps:
            return self.step(1.0)
        self._settle()
        return None

    def step(self, length: float) -> Step:
        """The latest solution as a step; of length 0 for its feedback alone."""
        assert self.solution is not None
        rank, size = len(self.frame.directions), len(self.frame.joined)
        x, gains = length * self.solution.x, self.solution.gains[:-1, : size - rank]
        return Step(self.path, self.frame, x[:, :rank], x[:-1, rank:size], gains)

    def accept(self, trials: Trials) -> None:
        """Take the best length of the proposed step, and adjust the damping to how it went."""
        assert self.local is not None and self.solution is not None
        local, verdict, x = self.local, self._verdict, self.solution.x
        shares = local.kept(self.solution, verdict, trials, _FUNNEL * 0.97**self.iterations)
        chosen, kept = int(shares.argmax()), shares.max()
        slight = (
            verdict.saving < self._accuracy.noise * self._scale
            and abs(verdict.removed) < self._least_gaps
        )
        if slight and kept < 0.1 and (not self.kinked or self._damping.value > 1):
            self._settle()
            return
        length = LENGTHS[chosen] if kept > _SUFFICIENT * LENGTHS[chosen] else 0.0
        if length:
            self._move_to(trials.take(chosen))
        if self._models.kinks is not None:
            self._models.kinks.learn(x, self.solution.duals, length)
        if chosen == 0 and kept > 0.5:
            self._damping.relax()
        elif self._models.age > 1:
            self._models.refresh = True
        else:
            lacking = (1 - shares[0]) * abs(verdict.gain) / (x**2).sum(axis=1).mean()
            self._damping.stiffen(lacking, LENGTHS[chosen], moved=bool(length))
        if self._damping.value > MOST:
            self.trouble = "no step lowers the cost; the problem may have jumps or kinks"

    @property
    def _least_gaps(self) -> float:
        """What gaps and violations may add up to: half the margin, or all the steps' rounding."""
        return max(MARGIN / 2, len(self.path.controls) * float(self._rounding.sum()))

    @property
    def _rounding(self) -> Array:
        """The gaps that rounding alone can give a step, in the frame. Float64's do not count."""
        precision = self._scaled.model.precision
        if precision <= DOUBLE:
            return np.zeros(1)
        # A gap is the difference of two results, each of a few operations.
        return 4 * precision * np.abs(self.path.states).max(axis=0) @ np.abs(self.frame.coordinates)

    def _note_progress(self, unit: float) -> None:
        saving, models = unit * self._verdict.saving, self._models
        # Old second derivatives serve for as long as the savings fall quickly.
        patience = 1 if self._verdict.saving < 1e-2 * self._scale else 3
        slow = saving > self.savings[-1] / 5 and models.age > patience
        models.refresh = slow or self._damping.forced
        self.savings.append(saving)
        records = np.array([saving, self.path.cost + unit * self._verdict.credit])
        self._idle = 0 if (records < self._records).any() else self._idle + 1
        self._records = np.minimum(self._records, records - 1e-3 * saving)
        if self._idle > _PATIENCE:
            self.trouble = "its steps go round in circles; the problem may have jumps"

    def _settle(self) -> None:
        """No step promises more. That is convergence, unless the model or a price is to blame."""
        assert self.local is not None and self.solution is not None
        paid = self.local.multipliers(self.solution) > self._prices[0] / 2
        if not self._linear and self._models.stale(self.path):
            self._models.refresh = True
        elif not self.feasible and len(self._prices) > 1:
            self._prices.pop(0)
            self._records = np.full(2, np.inf)
        elif self.feasible and self._models.margins[paid].any():  # no room, as in an equality
            self._models.margins[paid] = 0.0
        else:
            self.converged = True

    def _solve(self, local: LocalModel, floor: float) -> Solution | None:
        accuracy = 1e-9 if self._linear and not local.levels.size else 1e-3
        # The barrier starts at the size of what there is to gain, or of the worst violation.
        worst = local.levels.max(initial=0.0) ** 2
        cold, warm = 0.1 * max(1.0, worst), max(self.savings[-1] / local.variation, floor, worst)
        duals = None if self.solution is None or warm > cold else self.solution.duals
        for exact, damping in self._damping.attempts():
            program = local.program(self._scaled.space, exact, damping, self._prices[0])
            if found := solve(program, accuracy, floor, min(warm, cold), duals):
                return found
            if not exact:
                warm, duals = cold, None
        return None

    def _move_to(self, guess: Trials) -> None:
        self.guess = Trials(*map(np.ascontiguousarray, guess))
        (states, controls, costs, *_), discount = self.guess, self._scaled.model.step_discount
        self.path = Path(self._start, states, controls, costs, np.zeros(len(controls)), discount)
