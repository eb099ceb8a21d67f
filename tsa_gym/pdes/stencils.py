"""What several equations share: differences, nonlinear terms, actuators and complex fields."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from tsa_gym import checks
from tsa_gym.arrays import Array, Matrix
from tsa_gym.grid import Grid
from tsa_gym.limits import MAX_INPUTS, MAX_UNKNOWNS


def laplacian(points: int, dx: float, *, periodic: bool = False) -> Matrix:
    """Centred second differences, with zero Dirichlet ends or periodic ones."""
    stencil = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(points, points))
    if periodic:
        ends = [0, points - 1]
        stencil = stencil + sparse.coo_array(([1.0, 1.0], (ends, ends[::-1])), stencil.shape)
    return sparse.csr_array(stencil / dx**2)


def insulated_interval(cells: int) -> tuple[Grid, Matrix]:
    """The centres of equal cells of [0, 1], and second differences with no flux through the ends.

    The grid's modes are cos(kπx)/(k + 1), for k = 0 … 4.
    """
    cells = checks.count("grid_points", cells, most=MAX_UNKNOWNS)
    x, k = (np.arange(cells) + 0.5) / cells, np.arange(5)[:, None]
    ends = [0, cells - 1]
    mirrored = sparse.coo_array(([1.0, 1.0], (ends, ends)), (cells, cells)) * cells**2
    grid = Grid((x,), 1 / cells, np.cos(k * np.pi * x) / (k + 1))
    return grid, sparse.csr_array(laplacian(cells, 1 / cells) + mirrored)


def convection(dx: float, *, periodic: bool = False) -> dict[str, Any]:
    """`f` and `f_adjoint` for −y·y_x, as −(yᵢ₋₁ + yᵢ + yᵢ₊₁)(yᵢ₊₁ − yᵢ₋₁)/(6·dx).

    This centred form conserves Σy², as the term itself does, so steep fronts do not blow up.
    """

    def neighbours(rows: Array) -> tuple[Array, Array]:
        outside = np.zeros((len(rows), 1))
        ends = (rows[:, -1:], rows[:, :1]) if periodic else (outside, outside)
        padded = np.concatenate([ends[0], rows, ends[1]], axis=1)
        return padded[:, :-2], padded[:, 2:]

    def f(y: Array) -> Array:
        left, right = neighbours(y)
        return (left + y + right) * (left - right) / (6 * dx)

    def f_adjoint(y: Array, costates: Array) -> Array:
        (left, right), (from_left, from_right) = neighbours(y), neighbours(costates)
        own = costates * (left - right)
        return (own + from_right * (2 * y + right) - from_left * (2 * y + left)) / (6 * dx)

    return {"f": f, "f_adjoint": f_adjoint}


def bistable_reaction(rate: float) -> dict[str, Any]:
    """`f` and `f_adjoint` for rate·(y − y³)."""
    rate = checks.number("reaction", rate)
    return {
        "f": lambda y: rate * (y - y * y * y),
        "f_adjoint": lambda y, costates: rate * (1 - 3 * y * y) * costates,
    }


def gaussian_actuators(x: Array, actuators: int, length: float = 1.0) -> Array:
    """(d, m): a bump at the centre of each of m equal parts of the interval."""
    actuators = checks.count("actuators", actuators, most=MAX_INPUTS)
    return np.exp(-(((x[:, None] / length * actuators - np.arange(actuators) - 0.5) / 0.35) ** 2))


def complex_grid(x: Array, weight: float, modes: Array) -> Grid:
    """A complex field on a line: its real part, then its imaginary. `modes` disturb both."""
    return Grid((x,), weight, linalg.block_diag(modes, modes), fields=("real", "imaginary"))


def to_complex(states: Array) -> Array:
    """(…, 2n) real states as (…, n) complex fields."""
    points = states.shape[-1] // 2
    return states[..., :points] + 1j * states[..., points:]


def to_real(fields: Array) -> Array:
    """(…, n) complex fields as (…, 2n) real states."""
    return np.concatenate([fields.real, fields.imag], axis=-1)


def real_operator(matrix: Matrix) -> Matrix:
    """The real matrix that does to states what a sparse complex one does to fields."""
    blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
    return sparse.csr_array(sparse.block_array(blocks))
