"""Take a path to the floor of its basin with Newton steps whose cost is linear in the horizon."""

from typing import NamedTuple

import numpy as np

from planners.core.budget import Deadline
from planners.core.frame import ScaledModel
from planners.core.linear import LinearModel
from planners.core.model import nan_as_inf
from planners.core.path import Path, best, follow
from planners.polish.expansion import Curvatures, Expansion, Slopes
from planners.polish.newton import Step, newton_step
from planners.polish.penalty import Penalty
from planners.polish.quadratic import LocalProblem, Quadratic
from tsa_gym.arrays import Array

_STEP_LENGTHS = np.array([1.0, 0.6, 0.3, 0.1, 0.02, 0.002])
_DAMPING_FACTORS = (0.1, 0.3, 1, 3, 10, 10)  # after a step of each length has proved best
_LEAST_DAMPING, _MOST_DAMPING = 1e-10, 1e4  # in units of the mean cost per step
_NOISE = (
    3e-5  # of the cost: a promise this small that is not kept comes from the derivatives' error
)
_MAX_ITERATIONS = 100
_MAX_PENALTY_UPDATES = 12


class Polished(NamedTuple):
    """The best path met, and the value near the last one."""

    path: Path
    quadratic: Quadratic | None
    converged: bool  # whether `path` is a smooth local minimum that `quadratic` describes
    iterations: int


def polish(
    scaled: ScaledModel, path: Path, increment: float, tolerance: float, deadline: Deadline
) -> Polished:
    """Lower the path's cost over the box of controls. The result is never worse than `path`."""
    descent = _Descent(scaled, path, increment)
    if scaled.model.constraint is None:
        converged = descent.run(tolerance, deadline)
        return Polished(descent.path, descent.quadratic, converged, descent.iterations)
    penalty = descent.penalty = Penalty(scaled.model, path, descent.expansion.frame)
    converged = False
    for _ in range(_MAX_PENALTY_UPDATES):
        converged = descent.run(tolerance / 100, deadline)
        path = best(path, descent.path)
        if penalty.update(descent.path) or deadline.remaining < 0:
            break
    return Polished(path, descent.quadratic, converged and path is descent.path, descent.iterations)


class _Descent:
    """Differential dynamic programming with bounds, reusing second derivatives while they serve."""

    def __init__(self, scaled: ScaledModel, path: Path, increment: float) -> None:
        self.scaled, self.path, self.increment = scaled, path, increment
        self.penalty: Penalty | None = None
        self.quadratic: Quadratic | None = None
        self.damping, self.iterations = _LEAST_DAMPING, 0
        self._framed: Path | None = None
        self._refresh()

    def run(self, tolerance: float, deadline: Deadline) -> bool:
        """Descend until a step promises less than `tolerance` of the cost; False if it stalls."""
        linear = isinstance(self.scaled.model, LinearModel)
        last_gain, age, cost = np.inf, 0, self._objectives([self.path])[0]
        slopes = self.expansion.slopes(self.path)
        for _ in range(_MAX_ITERATIONS):
            self.iterations += 1
            found = self._newton_step(slopes)
            if found is None:
                return False
            step, self.quadratic = found
            gain = step.saving / self.path.cost_scale
            # Near a cost of zero no gain is relatively small, but the step is.
            tiny = not linear and np.abs(step.shift).max() < 10 * self.increment**2
            settled = (gain < tolerance or tiny) and self.damping < 1e-2
            # Feedback needs the step's curvature even where the descent did not.
            stale = not linear and (self.curvatures.step is None or self._moved() > 0.05)
            if settled and not stale:
                return True
            if gain < 10 * tolerance and self.damping > 1:
                return False
            if not settled:
                trials = self._try_lengths(step)
                costs = self._objectives(trials)
                chosen = int(np.argmin(costs))
                achieved = (cost - costs[chosen]) / self.path.cost_scale
                if gain < _NOISE and achieved < gain / 10 and self.damping < 0.1 and not stale:
                    return True
                if achieved > 0:
                    self.path, cost = trials[chosen], costs[chosen]
                    least = _LEAST_DAMPING if _STEP_LENGTHS[chosen] > 0.2 else 1e-3
                    self.damping = max(self.damping * _DAMPING_FACTORS[chosen], least)
                elif age == 0 or linear:
                    self.damping = max(30 * self.damping, 1e-2)
            if deadline.remaining < 0:
                return False
            slow = gain > last_gain / 5 and (age >= 3 or (age >= 1 and gain < 1e-2))
            last_gain, age = gain, age + 1
            if not linear and (settled or slow):
                self._refresh()
                age, last_gain = 0, np.inf
            slopes = self.expansion.slopes(self.path)
        return False

    def _refresh(self) -> None:
        """Take second derivatives anew, in a new frame if the path has left the old one behind."""
        if self._framed is None or self._moved(self._framed) > 0.05:
            frame = self.scaled.around(self.path)
            model, space = self.scaled.model, self.scaled.space
            self.expansion, self._framed = Expansion(model, space, frame, self.increment), self.path
        costates = None if self.quadratic is None else self.quadratic.costates()
        self.curvatures: Curvatures = self.expansion.curvatures(self.path, costates)
        self._curved = self.path

    def _moved(self, since: Path | None = None) -> float:
        change = self.path.states - (since or self._curved).states
        return float(np.linalg.norm(change @ self.expansion.frame.coordinates, axis=1).max())

    def _objectives(self, paths: list[Path]) -> Array:
        costs = np.array([path.cost for path in paths])
        return costs if self.penalty is None else nan_as_inf(costs + self.penalty.costs(paths))

    def _newton_step(self, slopes: Slopes) -> tuple[Step, Quadratic] | None:
        """Newton's model if it is convex, else Gauss–Newton's, damped until that is."""
        path, frame, space = self.path, self.expansion.frame, self.scaled.space
        hessians, step, final = self.curvatures
        if self.penalty is not None:
            slopes, hessians, final = self._penalised(self.penalty, slopes, hessians, final)
        unit = path.cost_scale / len(path.controls)
        while self.damping <= _MOST_DAMPING:
            for share in (0.0,) if step is None else (1.0, 0.5, 0.0):
                total = hessians + share * step if step is not None and share else hessians
                found = newton_step(
                    LocalProblem(path, frame, slopes, total, final, unit * self.damping), space
                )
                if found is not None:
                    return found
            self.damping = max(10 * self.damping, 1e-6)
        return None

    def _penalised(
        self, penalty: Penalty, slopes: Slopes, hessians: Array, final: Array
    ) -> tuple[Slopes, Array, Array]:
        gradients, extra = penalty.derivatives(self.path, self.expansion.frame)
        rank, cost = len(final), slopes.cost.copy()
        hessians = np.broadcast_to(hessians, (len(cost), *hessians.shape[1:])).copy()
        cost[:, :rank] += gradients[:-1]
        hessians[:, :rank, :rank] += extra[:-1]
        return Slopes(slopes.step, cost, slopes.final + gradients[-1]), hessians, final + extra[-1]

    def _try_lengths(self, step: Step) -> list[Path]:
        """The paths that each length of the step gives, under the step's own feedback."""
        path, frame, space = self.path, self.expansion.frame, self.scaled.space
        planned = (
            path.controls[:, None] + (step.shift * frame.span)[:, None] * _STEP_LENGTHS[:, None]
        )
        gains = step.gain.transpose(0, 2, 1) * frame.span

        def policy(level: int, states: Array) -> Array:
            controls = (
                planned[level] + (states - path.states[level]) @ frame.coordinates @ gains[level]
            )
            return np.fmin(np.fmax(controls, space.low), space.high)

        return follow(self.scaled.model, path.states[0], path.steps, policy, len(_STEP_LENGTHS))
