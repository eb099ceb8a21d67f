"""Model reduction for large nonlinear states: a Galerkin projection on a POD basis."""

from typing import Any

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.frame import ScaledModel
from planners.core.path import Path
from planners.core.pod import quick_pod, unit_rows
from planners.search.beam import grow_beam
from tsa_gym.arrays import Array
from tsa_gym.problem import Problem

LARGE = 512  # unknowns from which a semilinear problem is reduced by default
_TOLERANCE = 3e-4  # of the largest singular value
_MAX_RANK = 64
_COARSE_WIDTH = 6


def coarse_snapshots(problem: Problem, space: ControlSpace, state: Array, steps: range) -> Array:
    """The nodes of a very narrow tree on the full problem."""
    scaled = ScaledModel(problem, space, state)
    branch = space.everywhere(2 * space.half_range)

    def thinned(level: int, states: Array, last: Array) -> Array:
        controls = branch(level, states, last)
        return np.roll(controls, -3 * level, axis=1)[:, :3]

    beam = grow_beam(scaled, state, steps, thinned, _COARSE_WIDTH, keep_states=True)
    return np.vstack([state, *beam.states])


def path_snapshots(problem: Problem, space: ControlSpace, path: Path) -> Array:
    """A path of the full problem, and what random changes to its controls do to it."""
    rng, states = np.random.default_rng(0), np.tile(path.states[0], (3, 1))
    moves = []
    for level, n in enumerate(path.steps):
        kicks = rng.uniform(-1, 1, (3, len(space.low))) * space.half_range
        controls = space.nearest(
            path.controls[level] + kicks * (0.2 if space.members is None else 2)
        )
        moves.append(problem.next_states(states, controls, n) - path.states[level + 1])
        states = path.states[level + 1] + 0.8 * np.nan_to_num(moves[-1], posinf=0.0, neginf=0.0)
    return np.vstack([path.states, *moves])


def pod_basis(state: Array, snapshots: Array) -> Array:
    """Orthonormal rows that hold `state` exactly and the snapshots to within the tolerance."""
    modes = quick_pod(unit_rows(snapshots), _TOLERANCE, _MAX_RANK - 1)
    rest = state - state @ modes.T @ modes
    rest -= rest @ modes.T @ modes
    if np.linalg.norm(rest) <= 1e-9 * np.linalg.norm(state):
        return modes
    return np.vstack([modes, unit_rows(rest)])


def galerkin(problem: Problem, basis: Array) -> Problem:
    """The problem in the coordinates z of y = z·basis.

    A semilinear problem's operators are projected once, which is where the time is saved. Any
    other still takes its full step, and only the tree's storage and distances shrink.
    """
    common: dict[str, Any] = {
        "initial_state": basis @ problem.initial_state,
        "dt": problem.dt,
        "horizon": problem.horizon,
        "control_bounds": problem.control_bounds if problem.control_set is None else None,
        "control_set": problem.control_set,
        "discount": problem.discount,
        "autonomous": problem.autonomous,
    }
    if not is_semilinear(problem):
        return _Lifted(
            problem,
            basis,
            step=lambda z, u, t: problem.step(z @ basis, u, t) @ basis.T,
            running_cost=lambda z, u, t: problem.running_cost(z @ basis, u, t),
            terminal_cost=lambda z: problem.terminal_cost(z @ basis),
            **common,
        )

    def f_adjoint(states: Array, costates: Array) -> Array:
        return problem.f_adjoint(states @ basis, costates @ basis) @ basis.T

    A, Q, Qf = (basis @ (matrix @ basis.T) for matrix in (problem.A, problem.Q, problem.Qf))
    return Problem.semilinear(
        A=A,
        B=basis @ problem.B,
        f=lambda z: problem.f(z @ basis) @ basis.T,
        f_adjoint=problem.f_adjoint and f_adjoint,
        Q=Q,
        R=problem.R,
        Qf=Qf,
        scheme=str(problem.scheme),
        **common,
    )


def is_semilinear(problem: Problem) -> bool:
    """Whether `Problem.semilinear` made it."""
    return problem.A is not None and problem.f is not None


class _Lifted(Problem):
    """Keeps the full problem's rule for a step's cost."""

    def __init__(self, full: Problem, basis: Array, **arguments: Any) -> None:
        self._full, self._basis = full, basis
        super().__init__(**arguments)

    def step_cost(
        self, states: Array, controls: Array, n: int, after: Array | None = None
    ) -> Array:
        lifted = None if after is None else after @ self._basis
        return self._full.step_cost(states @ self._basis, controls, n, lifted)
