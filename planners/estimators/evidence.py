"""Weigh the evidence that observations give against a model, by Page's cumulative sum."""

import math
import warnings

ALARM = 18.0  # of the summed evidence; a sound model passes it once in e¹⁸ steps at most
WILD = ALARM / 2  # of one step's: for one reading, an error of five standard deviations
_FEWEST_STEPS = 6  # that convict a model. A filter needs up to four to get over one kick


class EstimatorWarning(UserWarning):
    """The readings contradict the filter's estimate, so actions based on it may be poor."""


class ModelWarning(EstimatorWarning):
    """Step after step contradicts the planner's model, or leaves the data that it was fitted to."""


def evidence(surprise: float, freedom: int) -> float:
    """The log-likelihood ratio of errors twice their stated size.

    `surprise` is their squared Mahalanobis length, which should be chi-squared with `freedom`.
    """
    return 3 / 8 * surprise - freedom * math.log(2)


def suspected(suspicion: float, found: float) -> float:
    """The sum against a model, with one more step's evidence. No step counts for much alone."""
    most = ALARM / (_FEWEST_STEPS - 0.5)
    return max(suspicion + (max(found, -most) if found < most else most), 0.0)


def warn_of_wrong_model() -> None:
    """Name the ways out."""
    warnings.warn(
        "The observed steps keep contradicting the planner's model, by more than its noise and "
        "rounding explain, so its actions may be poor. If parameters are uncertain, estimate them "
        "with unknown={name: (low, high)}. If the plant is noisy, make the planner on an "
        "environment with that process_noise and sensor_noise. If the equation is in doubt, use "
        "Problem.from_data or TSAPlanner.learn.",
        ModelWarning,
        stacklevel=3,
    )
