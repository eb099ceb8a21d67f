"""Kernel ridge regression, whose kernel and ridge are chosen on held-out episodes.

A kernel is represented by a few of the points (Nyström's method), picked by pivoted Cholesky.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, lapack, solve_triangular

from tsa_gym.arrays import Array
from tsa_gym.fitting.logs import FOLDS
from tsa_gym.fitting.surface import GAUSSIAN, Kernel, Regressed, Surface

_MOST_CENTRES = 400  # a row then takes a few microseconds
_FEWEST_CENTRES = 32  # fewer save no time
THRIFT = np.log(2)  # the squared miss may double, for a fit that is much quicker to plan on
_GAIN = 0.02  # of the squared miss: the least that is worth a richer fit
_OUTLYING, _REWEIGHTINGS = 7.0, 4  # median misses, which Gaussian noise never reaches; passes
_CANDIDATES = 800  # points among which the centres are picked
_INDEPENDENT = 1e-8  # of a centre's kernel from the others'; less makes the fit rough by rounding
_RIDGES = 10.0 ** np.arange(0, -13, -2)  # beside features of size one
_TREND = 10.0  # the size of the trend's features, which the ridge so spares
_LENGTHS = (4.0, 2.0, 1.0, 0.5, 0.25)  # of Gaussian kernels, in the inputs' spread


class Form(NamedTuple):
    """A kernel of some `degree` on inputs with these `scales`; none if all the scales are 0."""

    degree: int
    scales: Array
    centres: int = _MOST_CENTRES


class Fitted(NamedTuple):
    """A function fitted to all rows, one to all but each fold, and the held-out errors."""

    whole: Any
    folds: Sequence[Callable[[Array], Array]]
    misses: Array  # (N, o)
    scores: Array  # for each group, the log of its mean squared miss
    weights: Array | None = None  # of the rows, if some were doubted


@dataclass(frozen=True, eq=False)
class Regression:
    """Rows of `points` of about unit length, with their `targets`.

    The trend is linear in the inputs that are `trended`, plus a multiple of each column of
    points²·`squares`. Misses below `floor` are not told apart.
    """

    points: Array
    targets: Array
    groups: Array
    floor: float
    trended: Array
    squares: Array

    def best(self, masks: Sequence[Array]) -> Fitted:
        """The simplest fit that no other clearly beats.

        A kernel sees the inputs that one of the `masks` of zeros and ones lets through.
        """
        best = self.fitted(Form(2, 0 * masks[0]))
        for mask in masks:
            if self.is_exact(best):
                break
            for degree in (2, 3):
                best = self.better(best, self.fitted(Form(degree, mask / 2)))
            previous = np.inf
            for length in _LENGTHS:
                trial = self.fitted(Form(GAUSSIAN, mask / length))
                best = self.better(best, trial)
                if previous <= (previous := self.mean(trial.scores)):
                    break
        return best

    def thinned(self, best: Fitted) -> Fitted:
        """The fit that does nearly as well and is quickest to plan on.

        A Gaussian kernel takes time for each centre. A quadratic with too little ridge has large
        curvatures that cancel on the data, and the polish crawls between them.
        """
        allowed = self.mean(best.scores) + THRIFT
        if best.whole.degree == 2 and len(best.whole.centres) and not self.is_exact(best):
            return self.fitted(Form(2, best.whole.scales), enough=allowed + THRIFT)
        while (
            best.whole.degree == GAUSSIAN
            and (count := len(best.whole.centres) // 2) >= _FEWEST_CENTRES
        ):
            trial = self.fitted(Form(GAUSSIAN, best.whole.scales, count))
            if self.mean(trial.scores) > allowed:
                break
            best = trial
        return best

    def better(self, simple: Fitted, other: Fitted) -> Fitted:
        """`other`, if it gains two standard errors, and enough to matter."""
        gains, shares = simple.scores - other.scores, self._shares
        gain = self.mean(gains)
        error = np.sqrt(self.mean((gains - gain) ** 2) * np.sum(shares**2))
        return other if gain > max(2 * error, _GAIN) else simple

    def is_exact(self, fitted: Fitted) -> bool:
        """Whether most groups are missed by no more than the floor."""
        return bool(np.median(fitted.scores) < np.log(2 * self.floor**2))

    def usual_miss(self, fitted: Fitted) -> float:
        """The length of a row's miss, which a few bad groups hardly change."""
        return float(np.exp(self.mean(fitted.scores) / 2))

    def mean(self, scores: Array) -> float:
        """Over the groups, by their sizes."""
        return float(self._shares @ scores)

    def robust(self, best: Fitted) -> Fitted:
        """With less weight on the rows that it cannot fit, such as those where a limit is hit.

        This is iteratively reweighted least squares with Cauchy's weights, for as long as it helps.
        """
        form = Form(best.whole.degree, best.whole.scales)
        for _ in range(_REWEIGHTINGS):
            misses = np.linalg.norm(self.targets - best.whole(self.points), axis=1)
            shares = misses / (_OUTLYING * np.median(misses) + self.floor)
            if shares.max() < 1:
                break
            trial = self.fitted(form, 1 / (1 + shares**2))
            if self.mean(trial.scores) > self.mean(best.scores) - _GAIN:
                break
            best = trial
        return best

    def fitted(self, form: Form, weights: Array | None = None, enough: float = -np.inf) -> Fitted:
        """With the ridge that does best on held-out groups, or the largest that scores `enough`."""
        centres, factor = self._centres(form)
        values = Kernel(centres, form.degree)(self.points * form.scales)
        if len(centres):
            values = solve_triangular(factor, values.T, lower=True, check_finite=False).T
        trend = np.hstack([self.points * self.trended, self.points**2 @ self.squares])
        features = np.hstack([np.full((len(trend), 1), _TREND**3), _TREND * trend, values])
        shares = np.ones(len(features)) if weights is None else weights
        folds, roots = self._folds, np.sqrt(shares / shares.sum())[:, None]
        held = [features[rows] for rows in folds]
        parts = [(features[rows] * roots[rows], self.targets[rows] * roots[rows]) for rows in folds]
        grams, moments = [x.T @ x for x, _ in parts], [x.T @ y for x, y in parts]
        gram, moment = np.sum(grams, axis=0), np.sum(moments, axis=0)
        found = None
        for ridge in _RIDGES:  # all of them, since the score may rise before it falls
            try:
                pairs = zip(grams, moments, strict=True)
                solved = [_ridged(gram - g, moment - m, ridge) for g, m in pairs]
                solved.append(_ridged(gram, moment, ridge))
            except LinAlgError:  # the ridge is lost in rounding
                break
            misses = np.empty_like(self.targets)
            for rows, x, coefficients in zip(folds, held, solved[:-1], strict=True):
                misses[rows] = self.targets[rows] - x @ coefficients
            scores = self.scores(misses)
            if found is None or self.mean(scores) < self.mean(found[2]):
                found = solved, misses, scores
            if self.mean(scores) < enough:
                break
        assert found is not None
        solved, misses, scores = found
        *rest, whole = (self._surface(form, centres, factor, each) for each in solved)
        return Fitted(whole, rest, misses, scores, weights)

    def fitted_by(self, regressor: Any, inputs: int) -> Fitted:
        """A scikit-learn regressor in place of the kernels, on the first `inputs`."""
        from sklearn.base import clone
        from sklearn.multioutput import MultiOutputRegressor

        require_regressor(regressor)

        def fit(rows: Array) -> Regressed:
            points, targets = self.points[rows, :inputs], self.targets[rows]
            outputs = targets.shape[1]
            if outputs == 1:
                return Regressed(clone(regressor).fit(points, targets[:, 0]), inputs, 1)
            try:
                fitted = clone(regressor).fit(points, targets)
            except ValueError:  # many regressors take one output
                fitted = MultiOutputRegressor(regressor).fit(points, targets)
            return Regressed(fitted, inputs, outputs)

        everything = np.arange(len(self.points))
        rest = [fit(np.setdiff1d(everything, rows)) for rows in self._folds]
        return self.held_out(fit(everything), rest)

    def held_out(self, whole: Any, rest: Sequence[Callable[[Array], Array]]) -> Fitted:
        """Functions that were fitted elsewhere, with their misses on these rows."""
        misses = np.empty_like(self.targets)
        for rows, function in zip(self._folds, rest, strict=True):
            misses[rows] = self.targets[rows] - function(self.points[rows])
        return Fitted(whole, rest, misses, self.scores(misses))

    @property
    def _folds(self) -> list[Array]:
        return [np.flatnonzero(self.groups % FOLDS == fold) for fold in range(FOLDS)]

    @property
    def _shares(self) -> Array:
        return np.bincount(self.groups) / len(self.groups)

    def scores(self, misses: Array) -> Array:
        """See `Fitted`."""
        squares = np.bincount(self.groups, np.einsum("ij,ij->i", misses, misses))
        return np.log(squares / np.bincount(self.groups).clip(1) + self.floor**2)

    def _centres(self, form: Form) -> tuple[Array, Array]:
        """The points that represent the kernel best, and the Cholesky factor of its values."""
        if not form.scales.any():
            return self.points[:0], np.zeros((0, 0))
        rows = np.arange(len(self.points))
        if len(rows) > _CANDIDATES:
            rows = np.random.default_rng(0).choice(rows, _CANDIDATES, replace=False)
        candidates = self.points[rows] * form.scales
        values = Kernel(candidates, form.degree)(candidates)
        factor, order, rank, _ = lapack.dpstrf(values, _INDEPENDENT * values.max(), lower=1)
        rank = min(rank, form.centres)
        return candidates[order[:rank] - 1], np.tril(factor[:rank, :rank])

    def _surface(self, form: Form, centres: Array, factor: Array, coefficients: Array) -> Surface:
        ends = np.cumsum([1, len(self.trended), self.squares.shape[1]])
        constant, slopes, squares, weights = np.split(coefficients, ends)
        if len(centres):
            weights = solve_triangular(factor, weights, lower=True, trans="T")
        slopes, squares = self.trended[:, None] * slopes, self.squares @ squares
        trend = _TREND**3 * constant[0], _TREND * slopes, _TREND * squares
        return Surface(*trend, form.scales, centres, np.ascontiguousarray(weights), form.degree)


def require_regressor(regressor: Any) -> None:
    """Refuse what scikit-learn could not clone and fit."""
    methods = ("fit", "predict", "get_params")
    if isinstance(regressor, type) or not all(hasattr(regressor, name) for name in methods):
        raise TypeError(
            "regressor must be a scikit-learn regressor, such as RandomForestRegressor(); got "
            f"{regressor!r:.60}."
        )


def _ridged(gram: Array, moment: Array, ridge: float) -> Array:
    matrix = gram.copy()
    matrix.flat[:: len(gram) + 1] += ridge
    factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    return np.asarray(cho_solve(factor, moment, check_finite=False))
