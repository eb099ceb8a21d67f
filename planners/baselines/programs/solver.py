"""Which problems are convex quadratic programs, and the two forms in which they are solved."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from planners.baselines.linearisation import Linearisation
from planners.baselines.programs.affine import affine_columns, watched_directions
from planners.baselines.programs.condensed import MAX_ENTRIES, Condensed
from planners.baselines.programs.program import Program, Solution
from planners.baselines.sweeps import sweep_back
from tsa_gym import Problem
from tsa_gym.arrays import Array

MAX_VARIABLES = 2_000  # steps × inputs


class ConvexSolver:
    """Tries the controls themselves as unknowns, which is cheap, and their offsets from LQR.

    The second form is built only when the first is ill conditioned or fails.
    """

    def __init__(self, problem: Problem, columns: int) -> None:
        self._problem, self._columns = problem, columns
        plain = Condensed(problem)
        self._last_curvatures = np.diag(plain.hessian)[-problem.control_dim :].copy()
        self._plain = self._program(plain)

    def programs(self) -> Iterator[Program]:
        """The forms, the more promising first."""
        plain_first = self._plain is not None and self._plain.well_conditioned
        for name in ("_plain", "_tamed") if plain_first else ("_tamed", "_plain"):
            if program := getattr(self, name):
                yield program

    def solve(
        self, state: Array, n: int, warm: Solution | None = None, tolerance: float | None = None
    ) -> Solution | None:
        """`Program.solve` by the first form that succeeds."""
        with np.errstate(all="ignore"):
            for program in self.programs():
                if solution := program.solve(state, n, warm, tolerance):
                    return solution
        return None

    @cached_property
    def _tamed(self) -> Program | None:
        problem = self._problem
        curvatures = self._last_curvatures / problem.step_discount ** (problem.n_steps - 1)
        reach = np.abs(problem.working_bounds).max(axis=0)
        watched = watched_directions(problem, np.where(curvatures > 0, curvatures**-0.5, reach))
        feedback = sweep_back(Linearisation(problem.homogeneous(), watched=watched))
        return feedback and self._program(Condensed(problem, feedback.gains))

    def _program(self, condensed: Condensed) -> Program | None:
        if not np.isfinite(condensed.hessian).all():
            return None
        return Program(condensed, self._columns)


def convex_solver(problem: Problem) -> ConvexSolver | None:
    """None unless the problem is linear-quadratic, convex and small, with affine constraints."""
    count = problem.n_steps * problem.control_dim
    if not problem.is_linear_quadratic or count > MAX_VARIABLES:
        return None
    columns = affine_columns(problem)
    if columns is None or count * max(problem.state_dim, problem.n_steps * columns) > MAX_ENTRIES:
        return None
    try:
        with np.errstate(all="ignore"):
            solver = ConvexSolver(problem, columns)
            return solver if next(solver.programs(), None) else None
    except np.linalg.LinAlgError:
        return None
