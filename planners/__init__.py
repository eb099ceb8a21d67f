"""The tree planner, and the baselines that it is compared with."""

import importlib
from typing import Any

_HOMES = {
    "Planner": "base",
    "ZeroPlanner": "baselines.zero",
    "LQRPlanner": "baselines.lqr",
    "MPCPlanner": "baselines.mpc",
    "MPPIPlanner": "baselines.mppi",
    "SB3Planner": "baselines.sb3",
    "rollout": "bench.episode",
    "compare": "bench.comparison",
    "solve": "tree.solve",
    "Tree": "tree.solve",
    "TreeTooLargeError": "tree.errors",
    "InfeasibleError": "tree.errors",
    "ConstraintWarning": "tree.errors",
    "TSAPlanner": "tsa",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"planners.{_HOMES[name]}"), name)
