"""Finite differences and actuator shapes that several equations share."""

import numpy as np
from scipy import sparse

from tsa_gym import checks
from tsa_gym.arrays import Array, Matrix
from tsa_gym.limits import MAX_INPUTS


def laplacian(points: int, dx: float) -> Matrix:
    """Centred second differences with zero Dirichlet ends."""
    stencil = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(points, points))
    return sparse.csr_array(stencil / dx**2)


def gaussian_actuators(x: Array, actuators: int, length: float = 1.0) -> Array:
    """(d, m): a bump at the centre of each of m equal parts of the interval."""
    actuators = checks.count("actuators", actuators, most=MAX_INPUTS)
    return np.exp(-(((x[:, None] / length * actuators - np.arange(actuators) - 0.5) / 0.35) ** 2))
