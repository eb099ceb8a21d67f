"""Names for the arrays and batched functions that everything here passes around."""

from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a 2-D NumPy array or a SciPy sparse array

Batched: TypeAlias = Callable[[Array, Array, float], Array]  # of (states, controls, t)
Gradients: TypeAlias = tuple[Array, Array]  # with respect to the states and to the controls
Adjoint: TypeAlias = Callable[[Array, Array, float, Array], Gradients]  # ... and costates
