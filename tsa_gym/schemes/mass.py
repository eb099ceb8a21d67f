"""The parts that schemes for E·ẏ = Ay + … are built from. An E of None is the identity."""

import warnings

import numpy as np
from scipy import sparse

from tsa_gym.arrays import Matrix
from tsa_gym.matrices import Product, compact
from tsa_gym.schemes.inverse import Inverse, SingularError


def forward(E: Matrix, A: Matrix, step: float) -> Product:
    """y ↦ (E + step·A) y."""
    return Product(compact(_mass(E, A)) + step * compact(A))


def backward(E: Matrix, A: Matrix, step: float) -> Inverse:
    """y ↦ (E − step·A)⁻¹ y."""
    try:
        return Inverse(_mass(E, A), -step * A)
    except SingularError:
        advice = "Change dt or the scheme."
        if E is not None and _is_singular(E):
            advice = (
                "E is singular too. If another dt does not help, the equations leave an unknown "
                "undetermined: look for an empty or a repeated row or column in both E and A, "
                "and fix the value of one unknown in each part that floats freely."
            )
        raise ValueError(f"The implicit scheme's matrix is singular at this dt. {advice}") from None


def mass_inverse(E: Matrix, scheme: str, implicit: str) -> Inverse:
    """y ↦ E⁻¹ y for a scheme that needs it; `implicit` names one that does not."""
    try:
        return Inverse(E)
    except SingularError:
        advice = f"Use the scheme {implicit!r}, which solves the algebraic equations at each step."
        if scheme == "discrete":
            advice = f"Eliminate the algebraic unknowns or, in continuous time, use {implicit!r}."
        raise ValueError(
            f"E is singular, so the scheme {scheme!r} cannot take a step. {advice}"
        ) from None


def warn_of_ringing(E: Matrix, implicit: str) -> None:
    """Crank–Nicolson meets an algebraic equation only in the mean of two steps."""
    if E is not None and _is_singular(E):
        warnings.warn(
            "E is singular, so under 'crank_nicolson' the algebraic unknowns swing from step to "
            f"step after an inconsistent start or a jump in the control. {implicit!r} does not.",
            stacklevel=2,
        )


def _is_singular(E: Matrix) -> bool:
    try:
        Inverse(E)
    except SingularError:
        return True
    return False


def _mass(E: Matrix, A: Matrix) -> Matrix:
    if E is not None:
        return E
    return sparse.eye_array(A.shape[0]) if sparse.issparse(A) else np.eye(len(A))
