"""The interface that every planner has."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from planners.adapters.wrappers import unwrap, watch
from tsa_gym import checks
from tsa_gym.arrays import Array


class Planner(ABC):
    """A policy for rollout loops and for stable-baselines3's tools."""

    @abstractmethod
    def act(self, obs: Any) -> Any:
        """An action inside the action space; a batch of observations gives a batch of actions."""

    def predict(
        self,
        obs: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """`act`, in stable-baselines3's protocol."""
        return self.act(obs), None

    def reset(self) -> None:  # noqa: B027
        """Forget what was planned. Loops that never call this still work."""


class ModelPlanner(Planner):
    """A planner that reads the environment's `Problem`. Subclasses choose physical controls."""

    def __init__(self, env: Any) -> None:
        base, self._outer_actions = unwrap(env)
        self.problem = base.problem
        self.action_map = base.action_map
        self._watch = watch(env, base, self._outer_actions)
        self._direct = not self._outer_actions.rescalings  # so a compiled route may answer

    @abstractmethod
    def _control(self, state: Array, n: int, row: int) -> Array:
        """The (m,) control at step n. `row` is the place in a batch, for keeping warm starts."""

    def act(self, obs: Any) -> Any:
        states, steps, single = self._read(obs)
        controls = np.zeros((len(states), self.problem.control_dim))
        for row, n in enumerate(steps):
            # Vector environments pass an episode's final observation too, and ignore the action.
            if n < self.problem.n_steps:
                controls[row] = self._control(states[row], n, row)
        if not np.isfinite(controls).all():
            raise ValueError(
                "The model overflows at this observation, so there is no action to give. "
                "Check that the observation is in the problem's units."
            )
        actions = self.action_map.actions(controls)
        if self._watch is not None:
            self._watch(np.atleast_2d(obs), actions)
        actions = self._outer_actions(actions)
        return actions[0] if single else actions

    def _read(self, obs: Any) -> tuple[Array, list[int], bool]:
        """The states and step indices in `obs`, and whether it is a single observation."""
        values = checks.finite_array("observation", obs)
        size = self.problem.state_dim + 1
        if values.ndim not in (1, 2) or values.shape[-1] != size:
            raise ValueError(
                f"observation has shape {values.shape}; it must be ({size},) or (k, {size}): "
                "the state, then the elapsed fraction of the horizon."
            )
        rows = values.reshape(-1, size)
        steps = []
        for clock in rows[:, -1].tolist():  # plain floats are far quicker for one observation
            if abs(clock - 0.5) > 0.5 + 1e-6:
                raise ValueError(
                    "An observation's last entry is the elapsed fraction of the horizon and must "
                    f"lie in [0, 1], got {clock:g}. "
                    "Pass observations as the environment gave them, not normalised."
                )
            steps.append(round(min(max(clock, 0.0), 1.0) * self.problem.n_steps))
        return rows[:, :-1], steps, values.ndim == 1
