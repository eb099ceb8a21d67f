"""What is random in an environment, as its planner meets it."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from planners.core.path import Path
from planners.feedback.noise import Noise
from tsa_gym.arrays import Array
from tsa_gym.plant import Plant

_STARTS = 512  # drawn, for a tree that covers them


@dataclass(frozen=True, eq=False)
class Randomness:
    """`shapes` is a filter's `Estimator.shapes`, if the planner is given estimates."""

    plant: Plant
    shapes: Callable[[Array, Array, int], Any] | None = None

    @cached_property
    def matters(self) -> bool:
        """Whether the steps of an episode are uncertain, so that a plan may not be enough."""
        plant = self.plant
        return plant.noise.count > 0 or (self.shapes is not None and plant.is_random)

    @cached_property
    def additive(self) -> bool:
        """Whether the noise is the same at every state and control."""
        return self.plant.noise.additive

    @cached_property
    def starts_vary(self) -> bool:
        """Whether the planner is given different states at the starts of episodes."""
        return self.plant.has_random_starts or self.plant.has_sensor_noise

    def starts(self) -> Array:
        """(k, d): where episodes start, from a stream of the planner's own."""
        count = _STARTS if self.plant.has_random_starts else 1
        return self.plant.draw_starts(np.random.default_rng(0), count)

    def along(self, path: Path) -> Noise:
        """The noise near a path. A filter's covariances depend on where the state goes."""
        plant, grid = self.plant, self.plant.problem.grid
        if self.shapes is None:
            return Noise(plant.noise, plant.sensor_noise, None if grid is None else grid.modes)
        errors, corrections = self.shapes(path.states, path.controls, path.start)
        moves, unseen = (dict(enumerate(each, path.start)) for each in (corrections, errors))
        return Noise(corrections=moves, errors=unseen)

    @cached_property
    def key(self) -> str:
        """Equal for two environments only if a tree of expected values serves both."""
        plant, digest = self.plant, hashlib.sha256(bytes([self.shapes is not None]))
        parts = [plant.noise.sample, plant.sensor_noise, plant.initial_spread]
        parts += [] if plant.starts is None else [self.starts()]
        parts += [plant.process_noise] if plant.noise.additive else []
        for part in [*parts, *([] if plant.sensors is None else [plant.sensors])]:
            entries = sparse.coo_array(part if sparse.issparse(part) else np.atleast_2d(part))
            # In float32, so that another machine's rounding seldom shows.
            numbers = (entries.shape, entries.row, entries.col, entries.data)
            digest.update(b"".join(np.asarray(each, np.float32).tobytes() for each in numbers))
        return digest.hexdigest()[:16]
