"""One step of a problem as equations in symbols, as sparse as its scheme allows."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from planners.bench.peers.tracing import ca, constant, traced
from tsa_gym import Problem
from tsa_gym.matrices import dense
from tsa_gym.schedule import value_at
from tsa_gym.schemes.explicit import EXPLICIT_SCHEMES

_MAX_DENSE_UNKNOWNS = 200  # of a step that is stated with a full matrix


class Step(NamedTuple):
    """`defects` vanish when `after` follows from y and u; they may use the state `between`."""

    defects: Any
    between: Any = ca.SX(0, 1)


def explicit_step(problem: Problem, settings: dict[str, Any], y: Any, u: Any, t: float) -> Any:
    """The next state as an expression. `settings` are a registered environment's keywords."""
    equation, size = settings.get("equation"), problem.state_dim
    if problem.scheme in EXPLICIT_SCHEMES and problem.E is None:
        length = problem.dt / problem.substeps
        for i in range(problem.substeps):
            y = _runge_kutta(problem, y, u, t + i * length, length)
        return y
    if size > _MAX_DENSE_UNKNOWNS:
        raise ValueError(
            f"The peers would need a full matrix for this step, and take {_MAX_DENSE_UNKNOWNS} "
            f"unknowns at most that way; the problem has {size:,}."
        )
    if problem.is_linear_quadratic or equation == "hot_rod":
        zero, idle = np.zeros((1, size)), np.zeros((1, problem.control_dim))
        offset = problem.step(zero, idle, t)[0]
        return constant(_moves(problem.homogeneous()).T) @ ca.vertcat(y, u) + ca.DM(offset)
    if equation == "schrodinger":
        assert problem.grid is not None
        angle = u * ca.DM(problem.dt / 2 * (problem.grid.x - 0.5))
        return _turned(constant(_moves(problem)[:size].T) @ _turned(y, angle), angle)
    if problem.scheme == "semi_implicit" and problem.substeps == 1:
        mass = _mass(problem)
        diffuse = np.linalg.inv(mass.full() - problem.dt * dense(problem.A))
        return constant(diffuse) @ (mass @ y + problem.dt * _load(problem, y, u, t, t + problem.dt))
    if problem.scheme is not None:
        raise ValueError(f"The peers have no explicit statement of the scheme {problem.scheme!r}.")
    return traced(lambda states, controls: problem.step(states, controls, t), y, u)


def implicit_step(
    problem: Problem, settings: dict[str, Any], y: Any, u: Any, after: Any, t: float
) -> Step | None:
    """The sparse equations of an implicit scheme; None if the problem has no such form."""
    dt = problem.dt
    if settings.get("equation") == "advection" and settings["scheme"] == "implicit_euler":
        assert problem.grid is not None
        upwind = settings["speed"] / problem.grid.weight * (ca.vertcat(0, after[:-1]) - after)
        return Step(after - y - dt * (upwind + u * after))
    if not sparse.issparse(problem.A) or problem.substeps > 1:
        return None
    E, A, end = _mass(problem), constant(problem.A), t + dt
    if problem.scheme in ("implicit_euler", "semi_implicit"):
        return Step(E @ (after - y) - dt * (A @ after + _load(problem, y, u, t, end)))
    if problem.scheme != "crank_nicolson":
        return None
    guess, early = ca.SX.sym("p", problem.state_dim), _load(problem, y, u, t, t)
    late = _load(problem, guess, u, end, end)
    predictor = E @ (guess - y) - dt * (A @ (y + guess) / 2 + early)
    corrector = E @ (after - y) - dt / 2 * (A @ (y + after) + early + late)
    if problem.f is None:
        return Step(corrector)
    return Step(ca.vertcat(predictor, corrector), guess)


def _mass(problem: Problem) -> Any:
    return constant(sparse.eye_array(problem.state_dim) if problem.E is None else problem.E)


def _load(problem: Problem, y: Any, u: Any, t: float, forced_at: float) -> Any:
    """f + Bu at time t, and the forcing at its own time."""
    total = constant(problem.B) @ u
    if problem.forcing is not None:
        total += ca.DM(value_at("forcing", problem.forcing, problem.state_dim, forced_at))
    if problem.f is None:
        return total
    if problem.f_takes_controls:
        return total + traced(lambda states, controls: problem.f(states, controls, t), y, u)
    return total + traced(problem.f, y)


def _runge_kutta(problem: Problem, y: Any, u: Any, t: float, dt: float) -> Any:
    def slope(point: Any, time: float) -> Any:
        if problem.A is None:
            return traced(lambda states, controls: problem.f(states, controls, time), point, u)
        return constant(problem.A) @ point + _load(problem, point, u, time, time)

    scheme, latest, after = EXPLICIT_SCHEMES[str(problem.scheme)], 0, y
    for offset, weight in zip(scheme.offsets, scheme.weights, strict=True):
        latest = slope(y + offset * dt * latest, t + offset * dt)
        after = after + weight * dt * latest
    return after


def _moves(problem: Problem) -> Any:
    """The next state from each unit state, and then from each unit control."""
    units = np.eye(problem.state_dim + problem.control_dim)
    return problem.next_states(units[:, : problem.state_dim], units[:, problem.state_dim :], 0)


def _turned(field: Any, angle: Any) -> Any:
    """e^(i·angle)·field, for real parts stacked on imaginary ones."""
    real, imaginary = ca.vertsplit(field, angle.numel())
    cos, sin = ca.cos(angle), ca.sin(angle)
    return ca.vertcat(cos * real - sin * imaginary, cos * imaginary + sin * real)
