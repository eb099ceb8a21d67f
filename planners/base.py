"""The interface that every planner has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from planners.adapters.layers import peel
from planners.adapters.wrappers import plants, unwrap, watch
from planners.estimators.belief import Belief
from planners.estimators.data_check import DataCheck
from planners.estimators.estimator import Estimate, Estimator
from planners.estimators.model_check import ModelCheck
from planners.estimators.tuning import Tuning
from planners.estimators.unknowns import Unknowns
from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.problem import Problem
from tsa_gym.soundness import PROMISES


class Planner(ABC):
    """A policy for rollout loops and for stable-baselines3's tools."""

    @abstractmethod
    def act(self, obs: Any) -> Any:
        """An action within the problem's bounds; a batch of observations gives a batch of them."""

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

    `unknown` gives parameters to estimate, as {name: (low, high)}, and `model` makes the `Problem`
    from them as keywords; by default it is the environment's own equation. `problem` is then the
    model at a recent estimate.
    """

    _relied: tuple[str, ...] = PROMISES  # what a user's functions must keep to, for this planner

    def __init__(
        self,
        env: Any,
        estimator: str | None = None,
        *,
        unknown: Mapping[str, tuple[float, float]] | None = None,
        model: Callable[..., Problem] | None = None,
    ) -> None:
        base, self._outer_actions = unwrap(env)
        plant, self.problem, self.action_map = base.plant, base.problem, base.action_map
        unknowns, self._tuning = None, None
        if unknown is not None or model is not None:
            spec = base.spec or getattr(peel(env)[0], "spec", None)
            unknowns = Unknowns(unknown, model, spec.kwargs if spec else {}, base.problem)
            self.problem, self._tuning = unknowns.problem(unknowns.guess), Tuning(unknowns)
        self.problem.require_sound(self._relied)
        self._follower = self._check = self.estimator = None
        if estimator is not None or plant.sensors is not None or unknowns:
            self._follower = Estimator(plant, self.action_map, estimator, unknowns)
            self.estimator = None if self._follower.exact else self._follower
        else:
            self._check = ModelCheck(
                max(plants(env), key=lambda each: each.noise.typical_size), self.action_map
            )
        self._wrappers = watch(env, base, self._outer_actions)
        # Is told of every answer, by a compiled route too.
        self._watch: Callable[[Array, Array], None] | None = self._wrappers
        if self._check is not None:
            self._watch = self._check.note if self._wrappers is None else self._watch_both
        self._unsupported = None if self.problem.fit is None else DataCheck(self.problem.fit)
        # Whether a compiled route may take an observation as the state, and give the base action.
        self._direct = not (self._follower or self._unsupported or self._outer_actions.rescalings)
        self._observation_size = len(plant.observation_space.low)
        self._layout = "the state" if plant.sensors is None else "the readings, the last control"
        self._readings = self.problem.state_dim if plant.sensors is None else plant.sensors.shape[0]

    @property
    def parameters(self) -> dict[str, float]:
        """The latest estimate of each `unknown` parameter."""
        return self._tuning.unknowns.values(self._tuning.estimate) if self._tuning else {}

    def reset(self) -> None:
        """Forget what was planned, the episodes in progress, and the estimates of parameters."""
        if self._follower is not None:
            self._follower.forget()
        if self._tuning is not None:
            planned, unknowns = self._tuning.planned, self._tuning.unknowns
            self._tuning = Tuning(unknowns)
            if not np.array_equal(planned, unknowns.guess):
                self._use(unknowns.problem(unknowns.guess))
        if self._check is not None:
            self._check.use(self.problem)
        if self._unsupported is not None:
            self._unsupported = DataCheck(self.problem.fit)

    def _resume(self, parameters: Mapping[str, float]) -> None:
        """Make a saved planner's `_planned_parameters` the guess that estimates start from."""
        if self._tuning is not None:
            self._tuning.unknowns.start_from(parameters)
            self.reset()

    def _planned_parameters(self) -> dict[str, float]:
        """Those that `problem` was made with."""
        return self._tuning.unknowns.values(self._tuning.planned) if self._tuning else {}

    def _use(self, problem: Problem) -> None:
        """Plan with this model from now on. Subclasses also rebuild what depends on it."""
        self.problem = problem
        for part in (self._follower, self._check):
            if part is not None:
                part.use(problem)

    def _control(self, state: Array, n: int, row: int) -> Array:
        """The (m,) control at step n. `row` is the place in a batch, for keeping warm starts.

        A subclass gives either this or `_controls`.
        """
        raise NotImplementedError

    def _controls(self, states: Array, steps: list[int]) -> Array:
        controls = np.zeros((len(states), self.problem.control_dim))
        for row, n in enumerate(steps):
            # Vector environments pass an episode's final observation too, and ignore the action.
            if n < self.problem.n_steps:
                controls[row] = self._control(states[row], n, row)
        return controls

    def act(self, obs: Any) -> Any:
        states, steps, single = self._read(obs)
        controls = self._controls(states, steps)
        if not np.isfinite(controls).all():
            raise ValueError(
                "The model overflows at this observation, so there is no action to give. "
                "Check that the observation is in the problem's units."
            )
        if self._unsupported is not None:
            self._unsupported(states, controls, np.less(steps, self.problem.n_steps))
        actions = self.action_map.actions(controls)
        if self._follower is not None:
            self._follower.answered(controls)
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
        beliefs = self._observe(rows, steps)
        shape = (-1,) if single else (-1, self.problem.state_dim)
        means, spreads = [each.mean for each in beliefs], [each.spread for each in beliefs]
        return Estimate(np.reshape(means, shape), np.reshape(spreads, shape))

    def _read(self, obs: Any) -> tuple[Array, list[int], bool]:
        """The states or their estimates, the step indices, and whether `obs` is a single one."""
        rows, steps, single = self._split(obs)
        if self._follower is not None:
            rows = np.array([belief.mean for belief in self._observe(rows, steps)])
        return rows, steps, single

    def _observe(self, rows: Array, steps: list[int]) -> list[Belief]:
        assert self._follower is not None
        beliefs = self._follower.observe(rows, steps)
        if self._tuning is not None and beliefs:
            fit, ended = self._follower.parameters()
            if problem := self._tuning.revised(fit, ended):
                self._use(problem)
                self._tuning.planned = fit.point
        return beliefs

    def _watch_both(self, observations: Array, actions: Array) -> None:
        assert self._wrappers is not None and self._check is not None
        self._wrappers(observations, actions)
        self._check.note(observations, actions)

    def _numbers(self, obs: Any) -> Array:
        """The observation as floats. Only a filter's readings may be NaN, which means missing."""
        values = checks.float_array("observation", obs)
        if np.isfinite(values).all():
            return values
        values = np.atleast_1d(values)
        missing = np.isnan(values) & (np.arange(values.shape[-1]) < self._readings)
        checks.finite_array("observation", np.where(missing, 0.0, values))
        if self.estimator is None:
            advice = " If those entries are missing, make the planner with estimator='kalman'."
            checks.finite_array("observation", values, advice=advice)
        return values

    def _split(self, obs: Any) -> tuple[Array, list[int], bool]:
        values = self._numbers(obs)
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
