"""The optimum of a small descriptor system under implicit Euler, written out with dense algebra."""

import numpy as np
from scipy import optimize


def least_cost(
    *, A, B, y0, dt, steps, E=None, C=None, N=None, Q=1, R=1, Qf=0, reference=None, bounds=None
):
    """Weights are scalars, and `reference` is a function of t."""
    size, inputs = B.shape
    E, C = (np.eye(size) if matrix is None else matrix for matrix in (E, C))
    F, G = np.split(np.linalg.solve(E - dt * A, np.hstack([E, dt * B])), [size], axis=1)
    # Each quantity is a matrix that acts on (all the controls, 1), and the cost is a form in that.
    count = steps * inputs
    state, form = np.column_stack([np.zeros((size, count)), y0]), np.zeros((count + 1, count + 1))
    for n in range(steps + 1):
        error = C @ state
        error[:, -1] -= 0 if reference is None else reference(n * dt)
        form += (dt * Q if n < steps else Qf) * error.T @ error
        if n < steps:
            control = np.eye(inputs, count + 1, n * inputs)
            cross = np.zeros_like(form) if N is None else state.T @ N @ control
            form += dt * (R * control.T @ control + cross + cross.T)
            state = F @ state + G @ control
    root = np.linalg.cholesky(form[:-1, :-1])
    target = -np.linalg.solve(root, form[:-1, -1])
    limits = bounds or (-np.inf, np.inf)
    best = np.append(optimize.lsq_linear(root.T, target, limits, method="bvls", tol=1e-14).x, 1)
    return best @ form @ best
