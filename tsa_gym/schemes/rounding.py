"""Say when a grid is so fine that rounding its differences changes the slow motion."""

import warnings

import numpy as np

from tsa_gym.arrays import Matrix
from tsa_gym.grid import Grid

_NOTICED = 5e-3  # on this package's equations, the cost's error is at most about this estimate


def warn_of_rounding(A: Matrix, E: Matrix, grid: Grid, horizon: float) -> None:
    """On a smooth shape A's large entries nearly cancel, and their rounding acts as a false rate.

    That rate counts for as long as the shape lasts: the horizon, or less if it decays.
    """
    shapes = np.vstack([grid.modes, np.ones(grid.size)]).T
    sizes = np.abs(shapes)
    false_rates = np.finfo(np.float64).eps * (sizes * (abs(A) @ sizes)).sum(axis=0)
    masses = np.abs((shapes * (shapes if E is None else E @ shapes)).sum(axis=0))
    # The decay is itself uncertain by the false rate.
    rates = np.maximum(-(shapes * (A @ shapes)).sum(axis=0) - false_rates, masses / horizon)
    error = (false_rates[rates > 0] / rates[rates > 0]).max(initial=0.0)
    if error > _NOTICED:
        effect = "swamp the solution" if error > 1 else f"change the solution by {error:.1%}"
        warnings.warn(
            f"On a grid of {grid.size:,} unknowns, rounding in the differences may {effect}. "
            "Use a coarser grid: fewer grid_points.",
            RuntimeWarning,
            stacklevel=2,
        )
