"""Fit what a step costs, and what it costs to end."""

from dataclasses import replace

import numpy as np

from tsa_gym.arrays import Array
from tsa_gym.fitting.dynamics import Steps
from tsa_gym.fitting.logs import FOLDS
from tsa_gym.fitting.model import POWER, Costs
from tsa_gym.fitting.regression import Fitted, Form, Regression
from tsa_gym.fitting.surface import Surface

_ROUNDING = 1e-6  # relative: what float32 states leave unknown of a cost
_LIKENESS = 100.0  # how much more readily an end's cost is a multiple of a step's than not
_CHEAP = 0.1  # the share of steps whose costs span a factor of two above `Costs.least`


def fit_costs(steps: Steps, paid: Array, finished: Array, early: Array) -> tuple[Costs, float]:
    """From what each step `paid`, with the root mean square error in a step's cost.

    The last step of an episode that `finished`, or ended `early`, paid for ending too.
    """
    log, basis, (state, control, _) = steps.log, steps.basis, steps.parts
    rows = np.ones(len(paid), dtype=bool)
    if len(paid) >= 2 * (finished | early).sum():
        rows[log.lasts[finished | early]] = False
    size = float(np.sqrt(np.mean(paid[rows] ** 2)))
    floor = (_ROUNDING + basis.error) * size + float(np.finfo(np.float32).tiny)
    squares = np.column_stack([state, np.diag(control)[:, basis.rank : -1]])
    charged = steps.changes.points[rows], paid[rows, None], log.groups[rows], floor
    step, least = _step_cost(Regression(*charged, state + control, squares), steps.masks)
    unit = float(paid[rows].std() + floor) / _LIKENESS
    costs = Costs(steps.inputs, step.whole, unit, least=least)
    extra = paid - costs.running(basis.encoded(log.before), log.applied, log.indices)
    final, stop = (
        _end_cost(costs, basis.encoded(log.after[ends]), extra[ends], floor)
        for ends in (log.lasts[finished], log.lasts[early])
    )
    return replace(costs, final=final, early=stop), float(np.sqrt(np.mean(step.misses**2))) + floor


def _step_cost(data: Regression, masks: list[Array]) -> tuple[Fitted, float | None]:
    """The fit, and `Costs.least`. A steep charge is rare too, so no row is doubted.

    Plans are made of cheap steps, so a miss is judged beside what its step costs. Where costs span
    decades, a root of them then fits better, and it cannot dip far below all that was seen.
    """
    plain, costs = data.thinned(data.best(masks)), data.targets
    if data.is_exact(plain):
        return plain, None
    least = float(2 * costs.min() - np.quantile(costs, _CHEAP) - data.floor)
    beyond = costs - least
    targets = beyond ** (1 / POWER)
    slope = targets.mean() / beyond.mean() / POWER
    roots = replace(data, targets=targets, floor=slope * data.floor)
    timeless = [mask for mask in masks if not mask[-1]]
    rooted = roots.thinned(roots.best(masks if plain.whole.uses(-1) else timeless))
    rooted = rooted._replace(misses=beyond - (targets - rooted.misses) ** POWER)
    shares = replace(data, floor=data.floor / beyond.mean())
    fits = (plain, None), (rooted, least)
    return min(fits, key=lambda fit: data.mean(shares.scores(fit[0].misses / beyond)))


def _end_cost(costs: Costs, z: Array, extra: Array, floor: float) -> Surface | None:
    """What the last steps cost beyond the usual, if anything."""
    if np.abs(extra).max(initial=0.0) <= 10 * floor:
        return None
    points, state = costs.ending_points(z), np.append(np.ones(z.shape[1]), 0.0)
    groups = np.arange(len(z))
    data = Regression(points, extra[:, None], groups, floor, 0 * state + 1, state[:, None])
    simple = replace(data, trended=1 - state, squares=state[:, None][:, :0])
    fitted = simple.fitted(Form(2, 0 * state))
    if len(z) > FOLDS:
        fitted = data.better(fitted, data.best([state]))
    surface: Surface = fitted.whole
    return surface
