"""The augmented Lagrangian through which the polish meets a state constraint."""

import numpy as np

from planners.core.frame import Frame
from planners.core.model import Model
from planners.core.path import Path
from tsa_gym.arrays import Array

# The plan keeps this far inside, in units of the state's size, so that float32 observations and
# actions, and a reduced model's error, cannot carry it across.
MARGIN = 1e-6
_INCREMENT = 1e-4


class Penalty:
    """Σ max(0, multiplier + weight·c)² / (2·weight), over levels 1 … H and all constraints c."""

    def __init__(self, model: Model, path: Path, frame: Frame) -> None:
        self.model = model
        sampled = np.unique(np.linspace(1, len(path.controls), 8).astype(int))
        slopes = [np.linalg.norm(self._jacobian(path, frame, i), axis=0) for i in sampled]
        units = np.nan_to_num(np.max(slopes, axis=0), posinf=0.0)
        self.units = np.where(units > 1e-9 * units.max(), units, units.max() or 1.0)
        self.multipliers = np.zeros((len(path.controls), len(units)))
        self.weight = 100 * path.cost_scale / len(path.controls)
        self._gap = np.inf

    def costs(self, paths: list[Path]) -> Array:
        """What the penalty adds to the cost of each path."""
        terms = (self._forces(*paths) ** 2 - self.multipliers**2).sum(axis=2)
        return terms @ paths[0].discounts[1:] / (2 * self.weight)

    def derivatives(self, path: Path, frame: Frame) -> tuple[Array, Array]:
        """The gradient and the Gauss–Newton Hessian by δ, at levels 0 … H."""
        rank, forces = len(frame.directions), self._forces(path)[0]
        gradients, hessians = (
            np.zeros((len(forces) + 1, rank)),
            np.zeros((len(forces) + 1, rank, rank)),
        )
        for i in np.flatnonzero(forces.any(axis=1)).tolist():
            active = forces[i] > 0
            jacobian = (self._jacobian(path, frame, i + 1) / self.units)[:, active]
            gradients[i + 1] = jacobian @ forces[i, active]
            hessians[i + 1] = self.weight * jacobian @ jacobian.T
        return gradients, hessians

    def update(self, path: Path) -> bool:
        """Move the multipliers towards their limit. True once the path needs no further change."""
        forces = self._forces(path)[0]
        gap = np.abs(forces - self.multipliers).max() / self.weight
        self.multipliers = forces
        if gap > self._gap / 8:
            self.weight *= 10
        self._gap = gap
        return bool(gap < MARGIN / 2)

    def _forces(self, *paths: Path) -> Array:
        """(paths, H, c)."""
        states, steps = np.stack([path.states[1:] for path in paths], axis=1), paths[0].steps
        if self.model.autonomous:
            values = self.model.constraint_values(np.concatenate(states), steps.start + 1)
        else:
            pairs = zip(states, steps, strict=True)
            values = np.vstack([self.model.constraint_values(y, n + 1) for y, n in pairs])
        values = values.reshape(len(steps), len(paths), -1).transpose(1, 0, 2)
        return np.maximum(self.multipliers + self.weight * (values / self.units + MARGIN), 0.0)

    def _jacobian(self, path: Path, frame: Frame, level: int) -> Array:
        """(r, c), by central differences."""
        moves = _INCREMENT * np.vstack([frame.directions, -frame.directions])
        values = self.model.constraint_values(path.states[level] + moves, path.start + level)
        forward, backward = np.split(values, 2)
        return (forward - backward) / (2 * _INCREMENT)
