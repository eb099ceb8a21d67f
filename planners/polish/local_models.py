"""Build each step's local model, and decide when its frame and curvatures are out of date."""

import numpy as np

from planners.core.frame import ScaledModel
from planners.core.path import Path
from planners.polish.constraints import MARGIN, ConstraintRows
from planners.polish.expansion import Curvatures, Expansion, Site, is_bilinear
from planners.polish.kinks import KinkedCost
from planners.polish.newton import LocalModel, RowModel
from planners.polish.trials import Trials, leaves_gaps
from tsa_gym.arrays import Array

_ALWAYS_CURVED = 10  # unknowns in a stage, up to which second derivatives cost little more
_DRIFT = 0.05  # in the frame: how far a path may move from where it was differentiated twice


class LocalModels:
    """What the local models of one descent share."""

    def __init__(self, scaled: ScaledModel, constraints: ConstraintRows, path: Path) -> None:
        self._scaled = scaled
        self.margins = np.full((len(path.states), constraints.count), MARGIN)
        self.margins[-1, constraints.equality] = 0.0
        self.kinks: KinkedCost | None = None  # once the cost is known to have some
        self.age, self.refresh = 0, True  # of the second derivatives
        self._reframe(path)
        model, self._cheap = scaled.model, len(self.frame.joined) <= _ALWAYS_CURVED
        by_values = model.jacobians is None and model.expansion is None
        dear = by_values and not (self._cheap or scaled.small)
        self._bilinear = dear and is_bilinear(model, scaled.space, path, self.frame)

    def site(self, path: Path, costates: Array | None) -> Site:
        """Where and how far to differentiate for the next step."""
        if self.frame.complete:
            ratios = (self._scaled.sizes(path.states) + self._floor) / self._sizes
            if ratios.max() > 4 or ratios.min() < 1 / 4:
                self._reframe(path)
        elif self.refresh and self._moved(path, self._framed):
            self._reframe(path)
        self.refresh |= self._cheap or self._bilinear
        apart = len(self.frame.directions) if self._bilinear else 0
        return Site(path, self.frame, self.refresh, costates, apart)

    def build(
        self, path: Path, guess: Trials, expansion: Expansion, normals: Array, bend: Array | None
    ) -> LocalModel:
        """The local model from the site's derivatives, and those of the constraints."""
        slopes, curvatures = expansion
        if curvatures is not None:
            self._curvatures: Curvatures = curvatures
            self._curved, self.age = path, 0
        self.age, self.refresh = self.age + 1, False
        lengths = np.linalg.norm(normals, axis=2)
        self._units[:-1] = np.maximum(self._units[0], lengths[:-1].max(axis=0))
        self._units[-1] = np.maximum(self._units[-1], lengths[-1])
        units = np.where(self._units > 0, self._units, 1.0)
        margins = (
            self.margins * lengths * (self.frame.coarseness(path.states) if lengths.size else 1)
        )
        return LocalModel(
            path=path,
            guess=guess,
            frame=self.frame,
            slopes=slopes,
            curvatures=self._curvatures,
            rows=RowModel(normals, bend, margins, units),
            gaps_allowed=leaves_gaps(self._scaled.model, self.frame),
            planes=self.kinks.planes(path, curvatures is not None) if self.kinks else None,
        )

    def stale(self, path: Path) -> bool:
        """Whether the second derivatives are too old or too few to give the feedback."""
        return self._curvatures.step is None or self._moved(path, self._curved)

    def kinked_cost(self) -> KinkedCost:
        """A new sampler of the cost, in the present frame."""
        return KinkedCost(self._scaled.model, self._scaled.space, self.frame)

    def _reframe(self, path: Path) -> None:
        self.frame, self._framed = self._scaled.around(path), path
        self._floor = 1e-2 * np.linalg.norm(self.frame.directions, axis=1)
        self._sizes = self._scaled.sizes(path.states) + self._floor
        self._units, self.refresh = np.zeros(self.margins.shape), True
        self.kinks = self.kinks and self.kinked_cost()

    def _moved(self, path: Path, since: Path) -> bool:
        change = (path.states - since.states) @ self.frame.coordinates
        return bool(np.linalg.norm(change, axis=1).max() > _DRIFT)
