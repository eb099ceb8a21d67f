"""What a fitted problem says of itself."""

import numpy as np

from tsa_gym.arrays import Array
from tsa_gym.fitting.basis import Basis
from tsa_gym.fitting.model import Model
from tsa_gym.fitting.surface import GAUSSIAN, Surface


class Fit:
    """How a problem was fitted, and how well it predicts episodes that the fit did not see.

    | Attribute | Meaning |
    |---|---|
    | `kind` | `"linear"`, `"quadratic"`, `"cubic"`, `"Gaussian"`, or a regressor's class |
    | `rank` | the directions of the state that it keeps |
    | `errors` | the root mean square error in an entry of the state, after 1, 2, … steps |
    | `noise` | what one step leaves unexplained, as `ControlEnv`'s `process_noise` |
    | `cost_error` | the root mean square error in a step's cost, if that was learned |
    """

    def __init__(self, model: Model, basis: Basis, dt: float) -> None:
        self._support, self._basis = model.support, basis
        change = model.change
        if isinstance(change, Surface):
            names = {GAUSSIAN: "Gaussian", 2: "quadratic", 3: "cubic"}
            self.kind = "linear" if change.is_linear else names[change.degree]
        else:
            self.kind = type(
                getattr(change.regressor, "estimator", None) or change.regressor
            ).__name__
        self.rank, self.errors, self.cost_error = basis.rank, model.errors, model.cost_error
        shapes = (model.noise @ basis.decoder).T / np.sqrt(dt)
        self.noise: Array | float = shapes if shapes.size else 0.0
        self.largest_misses = model.largest_misses @ np.abs(basis.decoder)

    def excess(self, states: Array, controls: Array) -> Array:
        """How far beyond the data each row is; at 1, as far again as the fit was validated."""
        basis, support = self._basis, self._support
        z = basis.encoded(states)
        lost = np.linalg.norm(states - basis.decoded(z), axis=1)
        unseen = (lost / np.linalg.norm(basis.decoder, axis=1).max() - basis.error) / support.radius
        beyond = np.column_stack([support.state_excess(z)[0], support.control_excess(controls)])
        return np.maximum(np.linalg.norm(beyond, axis=1), unseen)

    def __repr__(self) -> str:
        return (
            f"A {self.kind} fit in {self.rank} directions. On held-out episodes an entry is off by "
            f"{self.errors[0]:.2g} after one step, and by {self.errors[-1]:.2g} after "
            f"{len(self.errors)}."
        )
