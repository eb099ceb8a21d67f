"""The map between an environment's actions and a problem's physical controls."""

from typing import Any

import numpy as np
from gymnasium import spaces

from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.limits import MAX_CONTROLS
from tsa_gym.problem import Problem


def control_grid(name: str, levels: Any, low: Array, high: Array) -> Array:
    """Every combination of evenly spaced values, ascending, the last input changing fastest."""
    levels = checks.count(name, levels)
    if levels ** int((low < high).sum()) > MAX_CONTROLS:
        raise ValueError(
            f"{name}={levels} on {len(low)} input(s) makes more than the limit of "
            f"{MAX_CONTROLS:,} controls. Use fewer values, or continuous controls."
        )
    rows = ((low + high) / 2)[None]
    for j in np.flatnonzero(low < high) if levels > 1 else ():
        rows = np.repeat(rows, levels, axis=0)
        rows[:, j] = np.resize(np.linspace(low[j], high[j], levels), len(rows))
    return rows


class ActionMap:
    """Actions are indices into `control_set` if there is one, else points of a Box.

    If any input is unbounded, actions are in physical units. The Box then spans `working_bounds`,
    as RL libraries need a finite one, but an action is clipped to the true bounds only.
    """

    def __init__(self, problem: Problem, normalize: bool = True, levels: int | None = None) -> None:
        self.low, self.high = problem.control_bounds
        self.control_set = problem.control_set
        bounded = np.isfinite(problem.control_bounds).all()
        if levels is not None:
            if not bounded:
                raise ValueError("action_levels needs finite control_bounds to spread them over.")
            if self.control_set is not None:
                raise ValueError("The problem has a control_set already; drop action_levels.")
            self.control_set = control_grid("action_levels", levels, self.low, self.high)
        self.space: spaces.Box | spaces.Discrete
        # control = centre + half_range·action
        self.centre, self.half_range = np.zeros_like(self.low), np.ones_like(self.low)
        if self.control_set is not None:
            self.space = spaces.Discrete(len(self.control_set))
        elif normalize and bounded:
            self.space = spaces.Box(-1.0, 1.0, self.low.shape, np.float32)
            self.centre, self.half_range = (self.low + self.high) / 2, (self.high - self.low) / 2
        else:
            low, high = np.float32(problem.working_bounds[0]), np.float32(problem.working_bounds[1])
            self.space = spaces.Box(low, high)
        self.unit = np.where(self.half_range > 0, self.half_range, 1.0)  # safe to divide by
        if isinstance(self.space, spaces.Box):
            largest = np.finfo(np.float32).max
            self.least_action = np.where(np.isinf(self.low), -largest, self.space.low)
            self.most_action = np.where(np.isinf(self.high), largest, self.space.high)

    def controls(self, actions: Any, batch: int | None = None) -> Array:
        """The (k, m) controls of one action, or of a batch of them."""
        values = checks.finite_array("action", actions)
        width = 1 if self.control_set is not None else len(self.low)
        lead = () if batch is None else (batch,)
        if values.shape != (*lead, width) and not (width == 1 and values.shape == lead):
            expected = (*lead, *(self.space.shape or ()))
            raise ValueError(f"action has shape {values.shape}; it must have shape {expected}.")
        values = values.reshape(-1, width)
        if self.control_set is None:
            with np.errstate(over="ignore"):
                scaled = self.centre + self.half_range * values
            return np.minimum(np.maximum(scaled, self.low), self.high)
        indices = np.clip(values[:, 0], 0, len(self.control_set) - 1).astype(np.intp)
        if (indices != values[:, 0]).any():
            raise ValueError(
                f"action must be a whole number from 0 to {len(self.control_set) - 1} "
                f"in this Discrete space, got {actions!r}."
            )
        return self.control_set[indices]

    def actions(self, controls: Array) -> Array:
        """The batch of actions nearest to (k, m) controls."""
        if isinstance(self.space, spaces.Discrete):
            unit = np.where(self.high > self.low, self.high - self.low, 1.0)
            distances = ((((self.control_set - u) / unit) ** 2).sum(axis=1) for u in controls)
            return np.array([distance.argmin() for distance in distances], dtype=np.int64)
        scaled = (controls - self.centre) / self.unit
        return np.minimum(np.maximum(scaled, self.least_action), self.most_action).astype(
            np.float32
        )
