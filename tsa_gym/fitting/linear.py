"""State a linear fit with quadratic costs by its matrices."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tsa_gym.arrays import Array
from tsa_gym.fitting.statement import Statement
from tsa_gym.fitting.surface import Surface

_MOST_ENTRIES = 2000  # since A is dense


def linear_statements(statement: Statement, problem: Any) -> Iterator[dict[str, Any]]:
    """Keywords of `linear_quadratic`, plainest first. They hold if the costs are quadratic.

    `problem` is the `statement` by functions, with no charge for leaving the data.
    """
    model, basis, change = statement.model, statement.basis, statement.model.change
    if not change.is_linear or model.ending is not None or len(basis.mean) > _MOST_ENTRIES:
        return
    assert isinstance(change, Surface)
    rank, centre, half_range = basis.rank, model.inputs.centre, model.inputs.half_range
    A = (basis.encoder @ (np.eye(rank) + change.slopes[:rank]) @ basis.decoder).T
    B = (change.slopes[rank:-1] / half_range[:, None] @ basis.decoder).T
    offset = statement.step(np.zeros((1, len(A))), np.zeros((1, len(centre))), 0.0)[0]
    dynamics: dict[str, Any] = {"A": A, "B": B, "scheme": "discrete"}
    if np.linalg.norm(offset) > model.basis.error * np.linalg.norm(basis.decoder, axis=1).min():
        dynamics["forcing"] = offset

    def running(points: Array) -> Array:
        states, controls = basis.decoded(points[:, :rank]), centre + half_range * points[:, rank:]
        return problem.step_cost(states, controls, 0) / problem.dt

    W, slope, _ = _quadratic(running, rank + len(centre))
    final = _quadratic(lambda z: problem.final_cost(basis.decoded(z)), rank)
    if not (np.isfinite(W).all() and np.isfinite(final[0]).all()):
        return
    cross = W[:rank, rank:] / half_range
    state = W[:rank, :rank], slope[:rank] - 2 * cross @ centre
    at_rest = running(np.append(np.zeros(rank), -centre / half_range)[None])[0]
    Q, goal, least = _about_minimum(*state, at_rest)
    Qf, last_goal, last_least = _about_minimum(*final)
    R = _semidefinite(W[rank:, rank:] / np.outer(half_range, half_range))
    C, shift = basis.encoder.T, basis.mean @ basis.encoder
    plain = {"C": C, "Q": Q, "Qf": Qf, "R": R}
    # The two costs may have different goals and floors, so each gets outputs of its own.
    tracking = {
        "C": np.vstack([C, C, 0 * C[:1]]),
        "Q": _placed(Q, least, 0),
        "Qf": _placed(Qf, last_least, rank),
        "R": R,
        "reference": np.concatenate([goal + shift, last_goal + shift, [1.0]]),
    }
    for costs in (plain, tracking):
        yield dynamics | costs
        yield dynamics | costs | {"N": basis.encoder @ cross}


def _quadratic(function: Callable[[Array], Array], size: int) -> tuple[Array, Array, float]:
    """W, b and c of xᵀWx + b·x + c, from the function's values at sums of unit vectors."""
    units = np.eye(size)
    constant, ahead, behind = function(0 * units[:1])[0], function(units), function(-units)
    pairs = function((units[:, None] + units).reshape(-1, size)).reshape(size, size)
    return (pairs - ahead[:, None] - ahead + constant) / 2, (ahead - behind) / 2, constant


def _about_minimum(W: Array, slope: Array, constant: float) -> tuple[Array, Array, float]:
    W = _semidefinite(W)
    goal = -np.linalg.lstsq(W, slope, rcond=1e-9)[0] / 2
    return W, goal, max(float(constant - goal @ W @ goal), 0.0)


def _semidefinite(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values.clip(0.0) @ vectors.T


def _placed(weights: Array, floor: float, at: int) -> Array:
    rank = len(weights)
    matrix = np.zeros((2 * rank + 1, 2 * rank + 1))
    matrix[at : at + rank, at : at + rank], matrix[-1, -1] = weights, floor
    return matrix
