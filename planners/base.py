"""The interface that every planner has."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from planners.adapters.wrappers import unwrap, watch
from planners.estimators.estimator import Estimate, Estimator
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
    """A planner that reads the environment's `Problem`. Subclasses choose physical controls.

    `estimator` is `"kalman"` or `"ensemble"`: a filter whose estimate stands in for the state. One
    is chosen if `env` has sensors. The attribute `estimator` is that filter, or None.
    """

    def __init__(self, env: Any, estimator: str | None = None) -> None:
        base, self._outer_actions = unwrap(env)
        self.problem = base.problem
        self.action_map = base.action_map
        self._watch = watch(env, base, self._outer_actions)
        self.estimator = None
        if estimator is not None or base.plant.sensors is not None:
            self.estimator = Estimator(base.plant, self.action_map, estimator)
        # Whether a compiled route may take an observation as the state, and give the base action.
        self._direct = self.estimator is None and not self._outer_actions.rescalings
        self._observation_size = len(base.plant.observation_space.low)
        self._layout = (
            "the state" if base.plant.sensors is None else "the readings, the last control"
        )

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
        if self.estimator is not None:
            self.estimator.answered(controls)
        if self._watch is not None:
            self._watch(np.atleast_2d(obs), actions)
        actions = self._outer_actions(actions)
        return actions[0] if single else actions

    def estimate(self, obs: Any) -> Estimate:
        """The filter's `mean` and `spread` for the state, given `obs` and those before it.

        Each is (d,), or (k, d) for a batch. An observation that `act` also gets is counted once.
        """
        if self.estimator is None:
            raise ValueError(
                "This planner takes an observation as the state, so it has no estimate. Make it "
                "with estimator='kalman' or 'ensemble', or on an environment with sensors."
            )
        rows, steps, single = self._split(obs)
        beliefs = self.estimator.observe(rows, steps)
        shape = (-1,) if single else (-1, self.problem.state_dim)
        means, spreads = [each.mean for each in beliefs], [each.spread for each in beliefs]
        return Estimate(np.reshape(means, shape), np.reshape(spreads, shape))

    def _read(self, obs: Any) -> tuple[Array, list[int], bool]:
        """The states or their estimates, the step indices, and whether `obs` is a single one."""
        rows, steps, single = self._split(obs)
        if self.estimator is not None:
            rows = np.array([belief.mean for belief in self.estimator.observe(rows, steps)])
        return rows, steps, single

    def _split(self, obs: Any) -> tuple[Array, list[int], bool]:
        values = checks.finite_array("observation", obs)
        size = self._observation_size
        if values.ndim not in (1, 2) or values.shape[-1] != size:
            raise ValueError(
                f"observation has shape {values.shape}; it must be ({size},) or (k, {size}): "
                f"{self._layout}, then the elapsed fraction of the horizon."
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
