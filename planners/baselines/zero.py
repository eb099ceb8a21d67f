"""The uncontrolled baseline."""

from typing import Any

import numpy as np

from planners.base import ModelPlanner
from planners.baselines.ignored import warn_of_ignored_constraints
from tsa_gym.arrays import Array


class ZeroPlanner(ModelPlanner):
    """Applies the control nearest to zero, in physical units, that `env`'s bounds allow.

    It ignores every other constraint, and warns if there is one. `estimator` names a filter to
    run for `estimate`; the actions do not depend on it.
    """

    def __init__(self, env: Any, estimator: str | None = None) -> None:
        super().__init__(env, estimator)
        warn_of_ignored_constraints(self)

    def _control(self, state: Array, n: int, row: int) -> Array:
        return np.zeros(self.problem.control_dim)
