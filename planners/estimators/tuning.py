"""Decide when estimated parameters have moved enough to plan again, and say which stay unknown."""

import warnings

import numpy as np

from planners.estimators.evidence import EstimatorWarning
from planners.estimators.joint import PRIOR_SPREAD, Fit
from planners.estimators.unknowns import Unknowns
from tsa_gym.problem import Problem

_NEGLIGIBLE = 1e-5  # of a range: about what differences of float32 observations resolve
# Of a spread, over what it would be with the others known. Beyond this, only the error of the
# differences that give the slopes tells two parameters apart.
_COLLINEAR = 3000


class Tuning:
    """The latest estimate of the `unknowns`, and the point at which the planner's model stands."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        self.estimate = self.planned = unknowns.guess
        self._warned = False

    def revised(self, fit: Fit, ended: bool) -> Problem | None:
        """A new model, if the planner's is further from the estimate than the estimate's error."""
        self.estimate, move = fit.point, fit.point - self.planned
        if ended and not self._warned:
            self._warn_of_untold(fit)
        if np.abs(move).max() <= _NEGLIGIBLE:
            return None
        if np.linalg.norm(np.linalg.solve(fit.root.T, move)) <= 1:
            return None
        return self.unknowns.problem(fit.point)

    def _warn_of_untold(self, fit: Fit) -> None:
        spreads = np.linalg.norm(fit.root, axis=0)
        inflations = spreads * np.linalg.norm(np.linalg.inv(fit.root), axis=1)
        untold = (spreads > PRIOR_SPREAD / 2) | (inflations > _COLLINEAR)
        if untold.any():
            self._warned = True
            names = " and ".join(np.array(self.unknowns.names)[untold])
            warnings.warn(
                f"An episode's steps cannot tell the value of {names}, so planner.parameters is "
                "little more than a guess there. A parameter stays unknown if it only enters the "
                "cost, if noise hides its effect, or if another has the same effect. Give it a "
                "value and take it out of `unknown`, or add sensors.",
                EstimatorWarning,
                stacklevel=4,
            )
