"""The uncontrolled baseline."""

import numpy as np

from planners.base import ModelPlanner
from tsa_gym.arrays import Array


class ZeroPlanner(ModelPlanner):
    """Applies the admissible control nearest to zero, in physical units."""

    def _control(self, state: Array, n: int, row: int) -> Array:
        return np.zeros(self.problem.control_dim)
