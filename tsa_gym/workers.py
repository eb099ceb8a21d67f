"""Reach the wrappers of an environment that runs in a worker process.

Gymnasium's and stable-baselines3's workers answer only by attribute name, and die on a reply that
does not pickle, as many wrappers do not. So a `ControlEnv` answers to one extra name, with a
function that applies a caller's function to the outermost wrapper, there in the worker.
"""

import inspect
from collections.abc import Callable
from typing import Any

APPLY_TO_OUTERMOST = "tsa_gym_apply_to_outermost"


def outermost_applier() -> Callable[[Callable[[Any], Any]], Any]:
    """Call this from `get_wrapper_attr`, which each wrapper has called on the one below it."""
    frame, outermost = inspect.currentframe(), None
    while frame and (frame := frame.f_back) and frame.f_code.co_name == "get_wrapper_attr":
        outermost = frame.f_locals["self"]
    return lambda function: function(outermost)
