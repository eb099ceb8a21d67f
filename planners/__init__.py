"""The tree planner, and the baselines that it is compared with."""

from planners.base import Planner
from planners.baselines.lqr import LQRPlanner
from planners.baselines.mpc import MPCPlanner
from planners.baselines.mppi import MPPIPlanner
from planners.baselines.optimum import exact_optimum
from planners.baselines.sb3 import SB3Planner
from planners.baselines.zero import ZeroPlanner
from planners.bench.comparison import Comparison, compare
from planners.core.errors import ConstraintWarning, InfeasibleError, PlanWarning, TreeTooLargeError
from planners.episode import Episode, rollout
from planners.estimators.estimator import Estimate
from planners.estimators.evidence import EstimatorWarning, ModelWarning
from planners.tree.plots import plot_tree
from planners.tree.solve import Tree, solve
from planners.tsa import TSAPlanner

__all__ = [
    "Comparison",
    "ConstraintWarning",
    "Episode",
    "Estimate",
    "EstimatorWarning",
    "InfeasibleError",
    "LQRPlanner",
    "MPCPlanner",
    "MPPIPlanner",
    "ModelWarning",
    "PlanWarning",
    "Planner",
    "SB3Planner",
    "TSAPlanner",
    "Tree",
    "TreeTooLargeError",
    "ZeroPlanner",
    "compare",
    "exact_optimum",
    "plot_tree",
    "rollout",
    "solve",
]
