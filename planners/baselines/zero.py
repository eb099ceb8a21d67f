"""The uncontrolled baseline."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from planners.base import ModelPlanner
from planners.baselines.ignored import warn_of_ignored_constraints
from tsa_gym import Problem
from tsa_gym.arrays import Array


class ZeroPlanner(ModelPlanner):
    """Applies the control nearest to zero, in physical units, that `env`'s bounds allow.

    It ignores every other constraint, and warns if there is one. `estimator` names a filter to
    run for `estimate`, and `unknown` and `model` give `parameters` to estimate, as in
    `TSAPlanner`. The actions depend on none of them.
    """

    _relied = ()

    def __init__(
        self,
        env: Any,
        estimator: str | None = None,
        *,
        unknown: Mapping[str, tuple[float, float]] | None = None,
        model: Callable[..., Problem] | None = None,
    ) -> None:
        super().__init__(env, estimator, unknown=unknown, model=model)
        warn_of_ignored_constraints(self)

    def _control(self, state: Array, n: int, row: int) -> Array:
        return np.zeros(self.problem.control_dim)
