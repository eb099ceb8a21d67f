"""How the copies in a vector environment differ."""

from typing import Any

import cloudpickle
import numpy as np
from scipy import sparse

from tsa_gym.plant import Plant

_NOISE = ("starts", "initial_spread", "sensor_noise")


def sensing_difference(first: Plant, other: Plant) -> str | None:
    """What keeps one filter from serving both plants, if they have sensors."""
    if not _same(first.sensors, other.sensors):
        return "sensors"
    return None if first.sensors is None else noise_difference(first, other)


def noise_difference(first: Plant, other: Plant) -> str | None:
    """The first thing in which the noise of two plants of one problem differs, if any."""
    if first.noise != other.noise:
        return "process_noise"
    for name in _NOISE:
        if not _same(getattr(first, name), getattr(other, name)):
            return name
    modes = (getattr(plant.problem.grid, "modes", None) for plant in (first, other))
    return None if _same(*modes) else "grid"


def shared(plants: list[Plant]) -> list[Plant]:
    """The same list, with one object standing for all the plants that have the same noise."""
    distinct: list[Plant] = []

    def known(plant: Plant) -> Plant:
        for each in distinct:
            if noise_difference(each, plant) is None:
                return each
        distinct.append(plant)
        return plant

    return list(map(known, plants))


def _same(first: Any, other: Any) -> bool:
    if first is other or first is None or other is None:
        return first is other
    if callable(first) or callable(other):
        try:  # each copy makes its own closure, so functions go by their code and their values
            return cloudpickle.dumps(first) == cloudpickle.dumps(other)
        except Exception:  # a lock or the like: nothing shows that they are the same
            return False
    if sparse.issparse(first) and sparse.issparse(other):
        return first.shape == other.shape and not (first != other).nnz
    return np.array_equal(first, other)
