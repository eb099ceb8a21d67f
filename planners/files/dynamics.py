"""A file's equation: E·ẏ = Ay + Bu, or M·q̈ + D·q̇ + K·q = Bu, and its outputs."""

from typing import Any

import numpy as np
from scipy import sparse

from planners.files.archives import equal
from planners.files.roles import Roles
from tsa_gym import matrices
from tsa_gym.arrays import Matrix


def read_dynamics(roles: Roles, output_cost: bool, notes: list[str]) -> dict[str, Any]:
    """A, B, E and, under an output cost, C: each None if it is missing.

    `size` is the number of rows of the file's own matrices, which is half of A's in second order.
    """
    A = roles.take("A")
    if A is None and roles.peek("K") is not None and roles.peek("M") is not None:
        return _second_order(roles, output_cost, notes)
    B = roles.take("B")
    if A is None:
        return {"A": None, "B": B} | ({"C": roles.take("C")} if output_cost else {})
    A = matrices.square_matrix("A", A)
    size = A.shape[0]
    B = None if B is None else matrices.input_matrix(B, size)
    system = {"A": A, "B": B, "E": _mass(roles, size, notes), "size": size}
    if output_cost:
        system["C"] = roles.take("C")
        if any(roles.shapes("D")) and abs(roles.peek("D")).max() > 0:
            notes.append("The cost weighs Cy, without the file's feedthrough Du.")
    return system


def _mass(roles: Roles, size: int, notes: list[str]) -> Matrix:
    """E, or an M of A's shape. Ignoring one would solve another problem without a word."""
    if "E" in roles.chosen:
        return None if roles.chosen["E"] is None else matrices.mass_matrix(roles.chosen["E"], size)
    masses = {name: roles.take(name, lambda shape: shape == (size, size)) for name in "EM"}
    masses = {name: matrices.square_matrix(name, m) for name, m in masses.items() if m is not None}
    identity = sparse.eye_array(size, format="csr")
    masses = {name: m for name, m in masses.items() if not equal(sparse.csr_array(m), identity)}
    if len(masses) == 2 and not equal(*masses.values()):
        raise ValueError("E and M differ, and each could be the mass matrix. Pass --use E or E=M.")
    if list(masses) == ["M"]:
        notes.append("M is taken as the mass matrix E. If it is not one, pass --use M=.")
    return next(iter(masses.values()), None)


def _second_order(roles: Roles, output_cost: bool, notes: list[str]) -> dict[str, Any]:
    K = matrices.square_matrix("K", roles.take("K"))
    size = K.shape[0]

    def square(shape: tuple[int, ...]) -> bool:
        return shape == K.shape or np.prod(shape) == size == 1

    D = roles.take("D", square)
    if D is None and "D" not in roles.chosen:
        D = roles.take("E", square)  # the Oberwolfach collection's name for it
        if D is None and not output_cost and any(map(square, roles.shapes("C"))):
            raise ValueError(
                "its C could be the damping or the outputs. "
                "Pass --use D=C for damping, or --use D= for none."
            )
    notes.append(
        "Read as M q'' + D q' + K q = Bu, with the state (q, q')."
        if D is not None
        else "Read as M q'' + K q = Bu, undamped, with the state (q, q'). "
        "If it is M y' + K y = Bu, pass --use E=M A=-K."
    )
    B, C = roles.take("B"), roles.take("C") if output_cost else None
    system = matrices.first_order_form(roles.take("M"), D, K, np.zeros(size) if B is None else B, C)
    if not output_cost:
        del system["C"]
    return system | {"B": None if B is None else system["B"], "size": size}
