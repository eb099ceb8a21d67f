"""Say when a fitted model is used far from the data that it was fitted to."""

import warnings

from planners.estimators.evidence import ModelWarning
from tsa_gym.arrays import Array
from tsa_gym.fitting.report import Fit


class DataCheck:
    """Is told a planner's states and controls, and warns once."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._warned = fit, False

    def __call__(self, states: Array, controls: Array, acted: Array) -> None:
        if not self._warned and (self._fit.excess(states[acted], controls[acted]) > 1).any():
            self._warned = True
            warnings.warn(
                "The state or the control is far outside the data that the model was fitted to, "
                "so the model is a guess here and the actions may be poor. Fit it again with "
                "episodes that come here, or choose a start, costs and bounds within the data.",
                ModelWarning,
                stacklevel=3,
            )
