"""Find the entries of a large state that are small only because of their units."""

import numpy as np

from planners.core.model import Model
from planners.core.path import Path
from tsa_gym.arrays import Array

_NUDGE = 0.01
_DECADES = 30
_NEGLIGIBLE = 1e-3  # of the strongest decade's effect


def relative_units(model: Model, path: Path, typical: Array) -> Array:
    """For each entry a unit, at most 1, in which its size matches its effect.

    Entries are grouped by the decade of their size. A second field in other units moves the cost as
    much as the first does, and gets a small unit. The tail of a bump does not, and keeps 1.
    So does every entry on a grid.
    """
    if model.grid is not None:
        return np.ones(len(typical))
    sizes = np.maximum(np.abs(path.states).max(axis=0), np.abs(typical))
    with np.errstate(all="ignore"):
        decades = np.floor(np.log10(sizes.max() / sizes))
    present = np.unique(decades[decades < _DECADES])
    if not present.max(initial=0) > 1:
        return np.ones(len(sizes))
    groups = decades == present[:, None]
    shares = _effects(model, path, groups * sizes)
    lengths = np.linalg.norm(groups * sizes / sizes.max(), axis=1)
    units = lengths / lengths.max() / np.where(shares > _NEGLIGIBLE, shares, np.nan)
    powers = np.log10(np.where(units < 0.1, units, 1.0))
    # The edge of a small field has little effect, but is in that field's unit.
    return 10.0 ** (np.minimum.accumulate(powers) @ groups)


def _effects(model: Model, path: Path, sizes: Array) -> Array:
    """What nudges in proportion to each row do to the cost or a constraint, against the most."""
    rng, limit = np.random.default_rng(0), 10 * _NUDGE * sizes.sum(axis=0)
    sizes = np.vstack([sizes, np.zeros_like(limit)])  # the last row keeps to the path
    deviations, charges, residuals = np.zeros_like(sizes), [], []
    for level, n in enumerate(path.steps):
        deviations += _NUDGE * sizes * rng.random(len(limit))
        states = path.states[level] + deviations
        controls = np.tile(path.controls[level], (len(states), 1))
        after, costs = model.advance(states, controls, n)
        charges.append(costs)
        if model.is_constrained:
            residuals.append(model.step_residuals(states, controls, after, n))
        deviations = np.clip(np.nan_to_num(after - after[-1]), -limit, limit)
    charges.append(model.final_cost(path.states[-1] + deviations))
    # The last step's residuals have the most columns, and begin with those of every other.
    width = residuals[-1].shape[1] if residuals else 0
    changes, levels = np.zeros((len(sizes), 1 + width)), np.zeros(1 + width)
    for first, rows in [(0, costs[:, None]) for costs in charges] + [(1, r) for r in residuals]:
        changes[:, first : first + rows.shape[1]] += np.abs(rows - rows[-1])
        levels[first : first + rows.shape[1]] += np.abs(rows[-1])
    changes = np.nan_to_num(changes[:-1], posinf=0.0)
    # A charge that sees only a tail hardly changes, and does not make that tail count.
    return (changes / np.fmax(changes.max(axis=0), _NUDGE * levels + 1e-300)).max(axis=1)
