"""Model reduction for large nonlinear states: a Galerkin projection on a POD basis."""

from typing import Any

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.frame import ScaledModel
from planners.core.model import of_coordinates
from planners.core.path import Path
from planners.core.pod import pod, unit_rows
from planners.planning.quadratic_map import as_quadratic_map
from planners.tree.bounded import by_distance, grow
from tsa_gym.arrays import Array, Gradients, Matrix
from tsa_gym.constraints import KINDS
from tsa_gym.problem import Problem
from tsa_gym.schedule import value_at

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

    select = by_distance(scaled.gauge)
    tree = grow(problem, space, state, steps, thinned, select, _COARSE_WIDTH, keep_trails=True)
    return np.vstack([state, *tree.states])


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
    modes = pod(unit_rows(snapshots), _TOLERANCE, _MAX_RANK - 1)[0]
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
        **{kind: of_coordinates(getattr(problem, kind), basis) for kind in (*KINDS, "until")},
    }
    if is_semilinear(problem):
        model = Problem.semilinear(**_dynamics(problem, basis), **_cost(problem, basis), **common)
    else:
        model = _Lifted(
            problem,
            basis,
            step=_projected(problem.step, basis),
            running_cost=of_coordinates(problem.running_cost, basis),
            terminal_cost=of_coordinates(problem.terminal_cost, basis),
            **common,
        )
    model.working_bounds = problem.working_bounds  # or the model would size its own
    model.precision = problem.precision
    return model


def is_semilinear(problem: Problem) -> bool:
    """Whether `Problem.semilinear` made it."""
    return problem.A is not None and problem.f is not None


def _dynamics(problem: Problem, basis: Array) -> dict[str, Any]:
    """`Problem.semilinear`'s arguments for its equation, tested against the basis."""

    def through_the_grid(states: Array, costates: Array) -> Array:
        return problem.f_adjoint(states @ basis, costates @ basis) @ basis.T

    def with_controls(states: Array, controls: Array, t: float) -> Array:
        return problem.f(states @ basis, controls, t) @ basis.T

    def pair(states: Array, controls: Array, t: float, costates: Array) -> Gradients:
        by_state, by_control = problem.f_adjoint(states @ basis, controls, t, costates @ basis)
        return by_state @ basis.T, by_control

    def forcing(t: float) -> Array:
        return basis @ value_at("forcing", problem.forcing, problem.state_dim, t)

    f, f_adjoint = _projected(problem.f, basis), problem.f_adjoint and through_the_grid
    (rank, unknowns), forced = basis.shape, problem.forcing is not None
    if problem.f_takes_controls:
        f, f_adjoint = with_controls, problem.f_adjoint and pair
    elif rank**2 <= 4 * unknowns:  # beyond this, a polynomial's r³ terms are the slower way
        size = problem.state_scale * np.sqrt(unknowns)
        if polynomial := as_quadratic_map(f, basis @ problem.initial_state, size):
            f, f_adjoint = polynomial, polynomial.adjoint
    return {
        "E": None if problem.E is None else _restricted(problem.E, basis),
        "A": _restricted(problem.A, basis),
        "B": basis @ problem.B,
        "f": f,
        "f_adjoint": f_adjoint,
        "forcing": forcing if callable(problem.forcing) else forcing(0.0) if forced else None,
        "scheme": problem.scheme,
        "substeps": problem.substeps,
    }


def _cost(problem: Problem, basis: Array) -> dict[str, Any]:
    """`Problem.semilinear`'s arguments for a cost that is the full problem's at y = z·basis."""

    def running_gradient(states: Array, controls: Array, t: float) -> Gradients:
        by_state, by_control = problem.running_gradient(states @ basis, controls, t)
        return by_state @ basis.T, by_control

    if problem.C is None and problem.reference is None:
        weights = {"Q": _restricted(problem.Q, basis), "Qf": _restricted(problem.Qf, basis)}
    else:  # a reference need not lie in the basis, so it is compared with the true outputs
        outputs = basis.T if problem.C is None else problem.C @ basis.T
        weights = {"Q": problem.Q, "Qf": problem.Qf, "C": outputs, "reference": problem.reference}
    return weights | {
        "R": problem.R,
        "N": None if problem.N is None else basis @ problem.N,
        "running_cost": of_coordinates(problem.added_running_cost, basis),
        "running_gradient": problem.running_gradient and running_gradient,
        "terminal_cost": of_coordinates(problem.added_terminal_cost, basis),
        "terminal_gradient": _projected(problem.terminal_gradient, basis),
    }


def _restricted(matrix: Matrix, basis: Array) -> Array:
    return basis @ (matrix @ basis.T)


def _projected(function: Any, basis: Array) -> Any:
    """`of_coordinates`, for a function that also returns states."""
    return function and (lambda z, *rest: function(z @ basis, *rest) @ basis.T)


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
