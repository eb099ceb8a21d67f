"""Estimate parameters with the state, by the prediction-error method.

The parameters minimise the squared innovations of a Kalman filter. That filter carries its mean's
slope in them (Friedland's two stages), so that each step adds rows to a linear least-squares
problem. When the solution moves by more than its spread, the latest steps are filtered again about
it, which is a step of Gauss–Newton.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from planners.estimators.belief import Belief, conditioned, triangle
from planners.estimators.filter import ROUNDING, Correction, Filter
from planners.estimators.forecast import Forecast
from planners.estimators.misfits import Misfits
from planners.estimators.unknowns import Unknowns
from tsa_gym.arrays import Array
from tsa_gym.plant import Plant

PRIOR_SPREAD = 0.5  # of a parameter, as a share of its range
_WINDOW = 24  # steps that can be filtered again: this many at least, and twice as many at most
_ITERATIONS = 12  # of Gauss–Newton at one step, halved ones included


class _Models(NamedTuple):
    """A filter at a point, and one for a small increment of each parameter."""

    point: Array
    increments: Array
    centre: Filter
    moved: list[Filter]


class _Step(NamedTuple):
    n: int
    control: Array | None  # None where readings follow no step
    readings: Array | None = None  # None until they are in
    known: Array | None = None  # the state afterwards, if it was observed exactly


class _Stage(NamedTuple):
    """A filter's belief given the parameters' `point`, and what the readings say of them."""

    point: Array
    belief: Belief
    slopes: Array  # (q, d): of the mean
    peaks: Array  # (d,): the largest that each entry has been
    information: Array  # (≤ q + 1, q + 1): at a point x the innovations have the length |·(x, 1)|


class Fit(NamedTuple):
    """The best point, a square root of its covariance, and the squared innovations there."""

    point: Array
    root: Array
    misfit: float


@dataclass(frozen=True, eq=False)
class JointBelief(Belief):
    """The belief about the state over all parameters, with what is needed to revise them."""

    models: _Models
    head: _Stage  # before the `steps`
    steps: tuple[_Step, ...]
    tail: _Stage  # after them
    guess: Array  # the prior's centre
    misfits: Misfits
    fit: Fit

    @property
    def tolerance(self) -> float:
        return self.misfits.tolerance


class JointFilter(Filter):
    """A `Filter` whose beliefs are `JointBelief`s."""

    def __init__(self, plant: Plant, kind: str | None, unknowns: Unknowns) -> None:
        first = unknowns.problem(unknowns.guess)
        super().__init__(plant, kind, first)
        self.unknowns, self._plain = unknowns, Filter(plant, kind, first)

    def prior(self, state: Array | None, earlier: Belief | None = None) -> Forecast:
        """What is known of the parameters carries over from the `earlier` episode."""
        guess = self.unknowns.guess
        if isinstance(earlier, JointBelief):
            models, information = earlier.models, earlier.tail.information
            guess, misfits = earlier.guess, earlier.misfits
        else:
            models, information = self._models(guess), np.zeros((0, len(guess) + 1))
            misfits = Misfits()
        belief, inputs, bend = models.centre.prior(state)
        means = np.array([each.prior(state).belief.mean for each in models.moved])
        slopes = (means - belief.mean) / models.increments[:, None]
        head = _Stage(models.point, belief, slopes, np.abs(belief.mean), information)
        joint = self._joint(models, head, (_Step(0, None),), head, guess, misfits)
        return Forecast(joint, inputs, bend)

    def forecast(self, belief: Belief, control: Array, n: int) -> Forecast:
        assert isinstance(belief, JointBelief)
        models, head, steps = belief.models, belief.head, belief.steps
        if len(steps) >= 2 * _WINDOW:
            head, steps = self._run(models, head, steps[:_WINDOW]), steps[_WINDOW:]
        tail, bend = self._advanced(models, belief.tail, control, n)
        steps = (*steps, _Step(n, control))
        joint = self._joint(models, head, steps, tail, belief.guess, belief.misfits)
        # A changed action is not allowed for, since it could stand in for a load or a gain.
        return Forecast(joint, np.zeros((0, len(bend))), bend)

    def corrected(self, belief: Belief, readings: Array, bend: Array) -> Correction:
        assert isinstance(belief, JointBelief)
        steps = (*belief.steps[:-1], belief.steps[-1]._replace(readings=readings))
        tail, freedom = self._counted(belief.models, belief.tail, readings, bend)
        best = self._joint(belief.models, belief.head, steps, tail, belief.guess, belief.misfits)
        best = self._refined(best)
        surprise = max(best.fit.misfit - belief.fit.misfit, 0.0)
        if freedom:  # a run of missing readings says nothing of the errors' size
            best = replace(best, misfits=best.misfits.then(surprise / freedom))
        return Correction(best, surprise, freedom)

    def observed(self, belief: Belief, state: Array) -> Belief:
        """The belief once the state has been seen exactly."""
        assert isinstance(belief, JointBelief)
        steps = (*belief.steps[:-1], belief.steps[-1]._replace(known=state))
        tail = _known(belief.tail, state)
        return self._joint(belief.models, belief.head, steps, tail, belief.guess, belief.misfits)

    def widened(self, belief: Belief, readings: Array, n: int, times: float) -> Belief:
        """The state or the parameters have changed, so what was known of both is given up."""
        assert isinstance(belief, JointBelief)
        models, bend, nothing = (
            belief.models,
            np.zeros_like(belief.mean),
            belief.head.information[:0],
        )
        _, surprise, freedom = self.corrected(belief, readings, bend)
        misfits = belief.misfits.restarted(surprise / max(freedom, 1))
        last, before = belief.steps[-1], belief.steps[-2].known if len(belief.steps) > 1 else None
        if before is not None and last.control is not None:  # this step alone tells of the change
            head = _known(belief.tail, before)._replace(information=nothing)
            tail = self._advanced(models, head, last.control, last.n)[0]
        else:
            wide, last = super().widened(belief, readings, n, times), _Step(n, None)
            head = tail = _known(belief.tail, wide.mean)._replace(belief=wide, information=nothing)
        return self._joint(models, head, (last,), tail, belief.fit.point, misfits)

    def _refined(self, best: JointBelief) -> JointBelief:
        """Gauss–Newton, until the solution is within its spread of where it was linearised."""
        tolerance, share = best.tolerance, 1.0
        for _ in range(_ITERATIONS):
            here = _misfit(best.tail.information, best.guess, tolerance, best.models.point)
            if share * (here - best.fit.misfit) <= tolerance:
                break
            models = self._models(best.models.point + share * (best.fit.point - best.models.point))
            tail = self._run(models, best.head, best.steps)
            # Each filter weighs its innovations a little differently, so allow a small rise.
            if _misfit(tail.information, best.guess, tolerance, models.point) < 1.1 * here:
                best = self._joint(models, best.head, best.steps, tail, best.guess, best.misfits)
                share = min(2 * share, 1.0)
            else:
                share /= 4
        return best

    def _models(self, point: Array) -> _Models:
        increments = self.unknowns.increments(point)
        points = [point, *(point + np.diag(increments))]
        centre, *moved = (self._plain.on(self.unknowns.problem(each)) for each in points)
        return _Models(point, increments, centre, moved)

    def _run(self, models: _Models, head: _Stage, steps: tuple[_Step, ...]) -> _Stage:
        """Filter the steps again, about the models' point."""
        mean = head.belief.mean + (models.point - head.point) @ head.slopes
        stage = head._replace(point=models.point, belief=Belief(mean, head.belief.directions))
        for n, control, readings, known in steps:
            bend = np.zeros_like(mean)
            if control is not None:
                stage, bend = self._advanced(models, stage, control, n)
            if not stage.belief.is_within(self.limit):
                return stage._replace(information=np.full((1, len(models.point) + 1), np.nan))
            assert readings is not None
            stage = self._counted(models, stage, readings, bend)[0]
            stage = stage if known is None else _known(stage, known)
        return stage

    def _advanced(
        self, models: _Models, stage: _Stage, control: Array, n: int
    ) -> tuple[_Stage, Array]:
        belief, _, bend = models.centre.forecast(stage.belief, control, n)
        increments, mean = models.increments[:, None], stage.belief.mean
        pairs = zip(
            (models.centre, *models.moved), (mean, *(mean + increments * stage.slopes)), strict=True
        )
        after = np.vstack(
            [each.problem.next_states(y[None], control[None], n) for each, y in pairs]
        )
        slopes = self.periods.shortest(after[1:] - after[0]) / increments
        return stage._replace(belief=belief, slopes=slopes), bend

    def _counted(
        self, models: _Models, stage: _Stage, readings: Array, bend: Array
    ) -> tuple[_Stage, int]:
        # Rounding at each entry's peak, or the steps nearest to zero would outweigh all others.
        peaks = np.maximum(stage.peaks, np.abs(stage.belief.mean))
        taken = models.centre.measurement(stage.belief, readings, bend + 10 * ROUNDING * peaks)
        columns = np.vstack(
            [-self.read(stage.slopes)[:, taken.seen] / taken.errors, taken.innovation]
        )
        rows, moves, added = conditioned(stage.belief.directions, taken.responses, columns)
        added[:, -1] -= added[:, :-1] @ stage.point
        belief = Belief(stage.belief.mean + moves[-1], rows)
        information = triangle(np.vstack([stage.information, added]))
        slopes = stage.slopes + moves[:-1]
        return _Stage(stage.point, belief, slopes, peaks, information), taken.freedom

    def _joint(
        self,
        models: _Models,
        head: _Stage,
        steps: tuple[_Step, ...],
        tail: _Stage,
        guess: Array,
        misfits: Misfits,
    ) -> JointBelief:
        fit = _solved(tail.information, guess, misfits.tolerance)
        mean = self.periods.wrapped(tail.belief.mean + (fit.point - tail.point) @ tail.slopes)
        directions = np.vstack([tail.belief.directions, fit.root @ tail.slopes])
        return JointBelief(mean, directions, models, head, steps, tail, guess, misfits, fit)


def pooled(beliefs: list[JointBelief]) -> Fit:
    """The parameters by all the rows of a batch, which are taken to be copies of one plant."""
    rows = np.vstack([each.tail.information / np.sqrt(each.tolerance) for each in beliefs])
    return _solved(rows, beliefs[0].guess, 1.0)


def _known(stage: _Stage, state: Array) -> _Stage:
    return stage._replace(
        belief=Belief(state, stage.belief.directions[:0]), slopes=0 * stage.slopes
    )


def _with_prior(information: Array, guess: Array, tolerance: float) -> Array:
    prior = np.column_stack([np.eye(len(guess)), -guess]) * np.sqrt(tolerance) / PRIOR_SPREAD
    return np.vstack([information, prior])


def _misfit(information: Array, guess: Array, tolerance: float, point: Array) -> float:
    return float(np.sum((_with_prior(information, guess, tolerance) @ np.append(point, 1.0)) ** 2))


def _solved(information: Array, guess: Array, tolerance: float) -> Fit:
    upper = triangle(_with_prior(information, guess, tolerance))[: len(guess)]
    inverse = np.linalg.inv(upper[:, :-1])
    point = -inverse @ upper[:, -1]
    if point.min() < 0 or point.max() > 1:
        point = lsq_linear(upper[:, :-1], -upper[:, -1], (0, 1), "bvls").x.clip(0, 1)
    misfit = _misfit(information, guess, tolerance, point)
    return Fit(point, np.sqrt(tolerance) * inverse.T, misfit)
