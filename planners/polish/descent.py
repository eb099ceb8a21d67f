"""The course of Newton steps in one basin: their damping, their frame, and when to stop."""

from collections import deque

import numpy as np

from planners.core.frame import ScaledModel
from planners.core.linear import LinearModel
from planners.core.path import Path
from planners.polish.constraints import MARGIN, TOLERANCE, ConstraintRows
from planners.polish.expansion import Curvatures, Expansion, Site, is_bilinear
from planners.polish.kinks import CARRIED, KinkedCost, Planes
from planners.polish.newton import LocalModel, RowModel
from planners.polish.program import Solution, solve
from planners.polish.trials import LENGTHS, Step, Trials, leaves_gaps
from tsa_gym.arrays import Array

_TOLERANCE, _KINKED_TOLERANCE = 1e-8, 1e-6  # of the cost: a step that promises less is not taken
_ROUGH = 1e-5  # of the cost: jumps in its slope that add up to less do not count as kinks
_FUNNEL = 3.0  # in the frame: the most that gaps and violations may add up to at first
_PATIENCE = 20  # steps that lower neither the cost nor the promise
_SUFFICIENT = 0.05  # the share of its promise that a step must keep
_LEAST_DAMPING, _SOME_DAMPING, _MOST_DAMPING = 1e-9, 1e-4, 1e4
_PRICES = (1e2, 1e4, 1e6)  # of breaking a constraint; each is tried if the last was too low
_NOISE = 3e-5  # of the cost: a promise this small that is not kept is the derivatives' error
_ALWAYS_CURVED = 10  # unknowns in a stage, up to which second derivatives cost little more
_DRIFT = 0.05  # in the frame: how far a path may move from where it was differentiated twice


class Descent:
    """Sequential quadratic programming from one guess. Its owner evaluates the model for it."""

    def __init__(
        self,
        scaled: ScaledModel,
        constraints: ConstraintRows,
        start: int,
        guess: Trials,
    ) -> None:
        self.scaled, self._start, self._tolerance = scaled, start, _TOLERANCE
        self.kinks: KinkedCost | None = None
        self._linear = isinstance(scaled.model, LinearModel)
        self.iterations, self.saving = 0, np.inf  # the latest step's promise, in the cost's units
        self.recent_savings = deque([np.inf], maxlen=4)
        self.converged, self.trouble = False, ""
        self.local: LocalModel | None = None
        self.solution: Solution | None = None
        self._damping, self._prices = _LEAST_DAMPING, list(_PRICES)
        self._margins = np.full(guess.rows.shape, MARGIN)
        self._margins[-1, constraints.equality] = 0.0
        self._costates: Array | None = None  # in the model's units, as are the multipliers
        self._multipliers: Array | None = None
        self._idle, self._records = 0, np.full(2, np.inf)  # the least promise and cost so far
        self._age, self._refresh = 0, True  # of the second derivatives
        self._move_to(guess)
        self._reframe()
        model, self._cheap = scaled.model, len(self.frame.joined) <= _ALWAYS_CURVED
        by_values = not self._cheap and model.jacobians is None and not scaled.small
        self._bilinear = by_values and is_bilinear(model, scaled.space, self.path, self.frame)

    @property
    def running(self) -> bool:
        """Whether it wants another step."""
        return not (self.converged or self.trouble)

    @property
    def feasible(self) -> bool:
        """Whether the guess meets the constraints, as far as its latest slopes can tell."""
        if self.local is None:
            return False
        reach = TOLERANCE * np.linalg.norm(self.local.rows.slopes, axis=2)
        return bool((self.guess.rows <= reach).all())

    def on_kinks(self) -> bool:
        """Whether the path lies on kinks of the cost that the steps do not yet allow for."""
        if self._linear or self.kinks:
            return False
        cost = KinkedCost(self.scaled.model, self.scaled.space, self.frame)
        return cost.roughness(self.path) > _ROUGH * self.path.cost_scale

    def expect_kinks(self) -> None:
        """Carry on, even if it had stopped, with a model of the cost that has kinks."""
        self.kinks = KinkedCost(self.scaled.model, self.scaled.space, self.frame)
        self.converged, self.trouble, self.solution, self.saving = False, "", None, np.inf
        self._records = np.full(2, np.inf)
        self._tolerance, self._damping, self._refresh = _KINKED_TOLERANCE, _LEAST_DAMPING, True

    def sites(self) -> tuple[Site, Array | None]:
        """Where the next step needs derivatives, and the multipliers of the constraints' own."""
        if self.frame.complete:
            ratios = (self.scaled.sizes(self.path.states) + self._floor) / self._sizes
            if ratios.max() > 4 or ratios.min() < 1 / 4:
                self._reframe()
        elif self._refresh and self._moved(self._framed) > _DRIFT:
            self._reframe()
        self._refresh |= self._cheap or self._bilinear
        apart = len(self.frame.directions) if self._bilinear else 0
        return Site(self.path, self.frame, self._refresh, self._costates, apart), self._multipliers

    def propose(self, expansion: Expansion, rows: tuple[Array, Array | None]) -> Step | None:
        """The step to try, or None if there is none this time."""
        self.iterations += 1
        before, local = self.local, self._local_model(expansion, *rows)
        self.local = local
        if not np.isfinite(local.variation + local.slopes.step.sum() + local.defects.sum()):
            self.trouble = "the model returns NaN or infinity right beside the path"
            return None
        if before is not None and before.frame is local.frame:  # the same damping, in the new unit
            self._damping *= before.variation / local.variation
            self._damping = min(max(self._damping, _LEAST_DAMPING), _MOST_DAMPING)
        unit, damping = local.variation, self._damping
        scale = max(min(self.path.cost_scale / unit, 1.0), 1e-7)
        solution = self._solve(local, self._tolerance * scale / 10)
        if solution is None:
            self.trouble = "no Newton step could be found"
            return None
        self.solution, verdict = solution, local.verdict(solution)
        self._costates = unit * solution.costates @ self.frame.coordinates.T
        self._multipliers = unit * local.multipliers(solution) / local.rows.units
        previous, self.saving = self.saving, unit * verdict.saving
        self.recent_savings.append(self.saving)
        self._verdict, self._scale, self._taken = verdict, scale, 0.0
        self._age, gain = self._age + 1, verdict.saving / scale
        # Old second derivatives serve for as long as the savings fall quickly.
        self._refresh = self.saving > previous / 5 and self._age > (1 if gain < 1e-2 else 3)
        self._refresh |= self._damping > damping
        records = np.array([self.saving, self.path.cost + unit * verdict.credit])
        self._idle = 0 if (records < self._records).any() else self._idle + 1
        self._records = np.minimum(self._records, records - 1e-3 * self.saving)
        if self._idle > _PATIENCE:
            self.trouble = "its steps go round in circles; the problem may have jumps"
            return None
        if gain < self._tolerance and abs(verdict.removed) < MARGIN / 2:
            if self._damping <= _SOME_DAMPING or self._damping > damping:
                self._settle()
            else:
                self._damping /= 100
            return None
        return self.step(1.0)

    def step(self, length: float) -> Step:
        """The latest solution as a step; of length 0 for its feedback alone."""
        assert self.solution is not None
        rank, size = len(self.frame.directions), len(self.frame.joined)
        x, gains = length * self.solution.x, self.solution.gains[:-1, : size - rank]
        return Step(self.path, self.frame, x[:, :rank], x[:-1, rank:size], gains)

    def accept(self, trials: Trials) -> None:
        """Take the best length of the proposed step, and adjust the damping to how it went."""
        assert self.local is not None and self.solution is not None
        local, verdict = self.local, self._verdict
        shares = local.kept(self.solution, verdict, trials, _FUNNEL * 0.97**self.iterations)
        chosen, kept = int(shares.argmax()), shares.max()
        if not local.gaps_allowed and self.guess.gaps.any() and kept > -np.inf:
            kept = 1.0  # any true path is better than a guess with gaps
        slight = verdict.saving < _NOISE * self._scale and abs(verdict.removed) < MARGIN / 2
        if slight and kept < 0.1 and (self.kinks is None or self._damping > 1):
            self._settle()
            return
        self._taken = LENGTHS[chosen] if kept > _SUFFICIENT * LENGTHS[chosen] else 0.0
        if self._taken:
            self._move_to(trials.take(chosen))
        if chosen == 0 and kept > 0.5:
            self._damping = max(self._damping / 10, _LEAST_DAMPING)
        elif self._age > 1:
            self._refresh = True
        else:
            # The curvature that the model lacked along the step, within reason.
            lacking = (1 - shares[0]) * abs(verdict.gain) / (self.solution.x**2).sum(axis=1).mean()
            most = max(self._damping, _SOME_DAMPING) * 10 / LENGTHS[chosen]
            self._damping = float(np.fmin(self._damping + max(lacking, self._damping) / 2, most))
        if self._taken:  # damping cannot shorten a step that only closes gaps
            self._damping = min(self._damping, _MOST_DAMPING / 100)
        elif self._damping > _MOST_DAMPING:
            self.trouble = "no step lowers the cost; the problem may have jumps or kinks"

    def _settle(self) -> None:
        """No step promises more. That is convergence, unless the model or a price is to blame."""
        assert self.local is not None and self.solution is not None
        # Feedback needs the step's curvature even where the descent did not.
        stale = self.local.curvatures.step is None or self._moved(self._curved) > _DRIFT
        paid = self.local.multipliers(self.solution) > self._prices[0] / 2
        if stale and not self._linear:
            self._refresh = True
        elif not self.feasible and len(self._prices) > 1:
            self._prices.pop(0)
            self._records = np.full(2, np.inf)
        elif self.feasible and self._margins[paid].any():  # there is no room, as in an equality
            self._margins[paid] = 0.0
        else:
            self.converged = True

    def _solve(self, local: LocalModel, floor: float) -> Solution | None:
        """Newton's step if its model is convex, else Gauss–Newton's, damped until that is."""
        space, price = self.scaled.space, self._prices[0]
        accuracy = 1e-9 if self._linear and not local.levels.size else 1e-3
        cold = 0.1 * max(1.0, local.levels.max(initial=0.0)) ** 2
        warm = max(self.saving / local.variation, floor, local.levels.max(initial=0.0) ** 2)
        duals = None if self.solution is None or warm > cold else self.solution.duals
        while self._damping <= _MOST_DAMPING:
            for exact in (True, False):
                program = local.program(space, exact, self._damping, price)
                if found := solve(program, accuracy, floor, min(warm, cold), duals):
                    return found
            self._damping, warm, duals = (
                max(3 * self._damping, 1e-6 if self.iterations > 1 else 1e-3),
                cold,
                None,
            )
        return None

    def _local_model(self, expansion: Expansion, normals: Array, bend: Array | None) -> LocalModel:
        slopes, curvatures = expansion
        if curvatures is not None:
            self._curvatures: Curvatures = curvatures
            self._curved, self._age = self.path, 0
        lengths = np.linalg.norm(normals, axis=2)
        self._units[:-1] = np.maximum(self._units[0], lengths[:-1].max(axis=0))
        self._units[-1] = np.maximum(self._units[-1], lengths[-1])
        units = np.where(self._units > 0, self._units, 1.0)
        rows = RowModel(normals, bend, self._margins * lengths, units)
        planes = self._planes(curvatures is not None) if self.kinks else None
        return LocalModel(
            self.path,
            self.guess,
            self.frame,
            slopes,
            self._curvatures,
            rows,
            leaves_gaps(self.scaled.model, self.frame),
            planes,
        )

    def _planes(self, refresh: bool) -> Planes:
        assert self.kinks is not None
        if refresh:
            self._smooth_part = self.kinks.hessians(self.path)
        local, solution, size = self.local, self.solution, len(self.frame.joined)
        last, carried = (
            np.full((len(self.path.states), size), 0.01),
            np.zeros((len(self.path.states), 0, size)),
        )
        if (
            solution is not None
            and local is not None
            and local.planes
            and local.frame is self.frame
        ):
            last, points = solution.x[:, :size], local.planes.points
            binding = np.argsort(solution.duals[:, -points.shape[1] :], axis=1)[:, -CARRIED:]
            carried = (
                np.take_along_axis(points, binding[..., None], 1) - self._taken * last[:, None]
            )
        return self.kinks.planes(self.path, self._smooth_part, last, carried)

    def _move_to(self, guess: Trials) -> None:
        self.guess = Trials(*map(np.ascontiguousarray, guess))
        (states, controls, costs, *_), discount = self.guess, self.scaled.model.step_discount
        self.path = Path(self._start, states, controls, costs, np.zeros(len(controls)), discount)

    def _reframe(self) -> None:
        self.frame, self._framed = self.scaled.around(self.path), self.path
        self._floor = 1e-2 * np.linalg.norm(self.frame.directions, axis=1)
        self._sizes = self.scaled.sizes(self.path.states) + self._floor
        self._units, self._refresh = np.zeros(self.guess.rows.shape), True
        if self.kinks:
            self.kinks = KinkedCost(self.scaled.model, self.scaled.space, self.frame)

    def _moved(self, since: Path) -> float:
        change = (self.path.states - since.states) @ self.frame.coordinates
        return float(np.linalg.norm(change, axis=1).max())
