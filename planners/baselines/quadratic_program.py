"""A condensed problem with bounds alone, solved at each step by warm-started OSQP."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from planners.baselines.condensed import Condensed
from tsa_gym.arrays import Array
from tsa_gym.extras import require

_KEPT_ENTRIES = 20_000_000  # of all steps' Hessians; past this each solver is set up when needed
_SETTINGS = {
    "verbose": False,
    "eps_abs": 1e-12,
    "eps_rel": 1e-6,
    "max_iter": 20_000,
    "check_termination": 5,
    "check_dualgap": False,
    "scaling": 0,
    "rho": 0.5,
}


class Solution(NamedTuple):
    """Optimal controls, (steps, m), and any multipliers that complete a warm start."""

    controls: Array
    multipliers: Array | None = None


class BoundedProgram:
    """Each step has its own factorised solver, so that an action only updates a vector."""

    def __init__(self, condensed: Condensed) -> None:
        require("osqp", "mpc")
        self._condensed = condensed
        # Scaled so that H has a unit diagonal and the widest bounds are one apart.
        diagonal = np.diag(condensed.hessian)
        curvature = np.where(diagonal > 0, diagonal, diagonal.max())
        self._cost_unit = float((curvature * (condensed.high - condensed.low) ** 2).max()) or 1.0
        self._unit = np.sqrt(self._cost_unit / curvature)
        self._solvers: dict[int, Any] = {}
        steps = condensed.problem.n_steps
        self._keep = steps * condensed.hessian.size / 3 <= _KEPT_ENTRIES
        for n in range(steps if self._keep else 0):
            self._solver(n)

    def solve(self, state: Array, n: int, warm: Solution | None) -> Solution | None:
        """None if OSQP does not converge."""
        inputs = self._condensed.problem.control_dim
        unit = self._unit[n * inputs :]
        linear = self._condensed.linear_term(state, n) * unit / self._cost_unit
        if not np.isfinite(linear).all():
            return None
        solver, count = self._solver(n), len(unit)
        solver.update(q=linear)
        if warm is None or warm.multipliers is None:
            solver.warm_start(x=np.zeros(count), y=np.zeros(count))
        else:
            solver.warm_start(x=warm.controls.ravel()[-count:] / unit, y=warm.multipliers[-count:])
        result = solver.solve(raise_error=False)
        if result.info.status != "solved":
            self._solvers.pop(n, None)  # its step size has adapted to a hopeless case
            return None
        return Solution((result.x * unit).reshape(-1, inputs), result.y.copy())

    def _solver(self, n: int) -> Any:
        if n in self._solvers:
            return self._solvers[n]
        condensed = self._condensed
        rest = slice(n * condensed.problem.control_dim, None)
        unit = self._unit[rest]
        hessian = condensed.hessian[rest, rest] * np.outer(unit, unit) / self._cost_unit
        solver = require("osqp", "mpc").OSQP()
        solver.setup(
            sparse.csc_matrix(np.triu(hessian)),
            np.zeros(len(unit)),
            sparse.identity(len(unit), format="csc"),
            condensed.low[rest] / unit,
            condensed.high[rest] / unit,
            **_SETTINGS,
        )
        if self._keep:
            self._solvers[n] = solver
        return solver

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solvers": {}}  # they cannot be pickled, and are set up again
