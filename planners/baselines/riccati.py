"""The continuous-time Riccati solution: the reference for a linear problem's stepped values."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from planners.baselines.ignored import refuse_until
from planners.polish.riccati import RiccatiMap
from tsa_gym import Problem, checks
from tsa_gym.arrays import Array
from tsa_gym.limits import MAX_DENSE_UNKNOWNS
from tsa_gym.matrices import dense


class RiccatiPath(NamedTuple):
    """The optimal path and the value along it, at t = 0, dt, … T."""

    states: Array
    controls: Array
    values: Array


def riccati_path(problem: Problem) -> RiccatiPath:
    """Solve −Ṗ = AᵀP + PA − PBR⁻¹BᵀP + Q − λP with P(T) = Qf. The bounds are ignored."""
    if not problem.is_linear_quadratic or problem.scheme == "discrete":
        raise ValueError(
            "The Riccati solution needs a continuous-time problem from Problem.linear_quadratic."
        )
    parts = problem.E, problem.C, problem.N, problem.reference, problem.forcing
    if any(part is not None for part in parts):
        raise ValueError(
            "The Riccati solution takes no forcing, E, C, N or reference. Use LQRPlanner."
        )
    refuse_until(problem, "The Riccati solution")
    size = checks.count("The state's size", problem.state_dim, most=MAX_DENSE_UNKNOWNS)
    try:
        steer = linalg.cho_solve(linalg.cho_factor(problem.R), problem.B.T)
    except linalg.LinAlgError:
        raise ValueError("The Riccati solution needs a positive definite R.") from None
    A = dense(problem.A) - problem.discount / 2 * np.eye(size)
    step = _interval_map(A, problem.B @ steer, dense(problem.Q), problem.dt)
    weights = [dense(problem.Qf)]
    for _ in range(problem.n_steps):
        weights.append(step(weights[-1]))
    path = [problem.initial_state]
    for later in reversed(weights[:-1]):
        path.append(step.closed_loop(later) @ path[-1] / np.sqrt(problem.step_discount))
    states = np.array(path)
    costates = np.array([P @ y for P, y in zip(reversed(weights), states, strict=True)])
    return RiccatiPath(states, -costates @ steer.T, (states * costates).sum(axis=1))


def _interval_map(A: Array, G: Array, Q: Array, dt: float) -> RiccatiMap:
    """The exact map from P(t + dt) to P(t)."""
    size = len(A)
    hamiltonian = np.block([[A, -G], [-Q, -A.T]])
    # The exponential overflows on a stiff A, so take a short interval and double it.
    halvings = int(np.ceil(np.log2(max(np.linalg.norm(hamiltonian, 1) * dt, 1.0))))
    backward = linalg.expm(-hamiltonian * dt / 2**halvings)
    flow = linalg.inv(backward[:size, :size])
    step = RiccatiMap(flow, flow @ backward[:size, size:], backward[size:, :size] @ flow)
    for _ in range(halvings):
        step = step.doubled()
    return step
