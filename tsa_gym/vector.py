"""Many copies of a `ControlEnv`, stepped as one batch."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.env import ControlEnv, EpisodeEndedError, Exchange
from tsa_gym.limits import MAX_BATCH_ENTRIES
from tsa_gym.problem import Problem
from tsa_gym.rendering import Renderer

Infos = dict[str, Any]


class ControlVectorEnv(VectorEnv):
    """What `SyncVectorEnv` gives for `num_envs` copies of `ControlEnv(problem, **keywords)`.

    On the same seeds the results and infos are the same, up to rounding. Copies that are at the
    same step share one call of the problem's functions. `autoreset_mode` is Gymnasium's, and
    `max_episode_steps` truncates episodes as `TimeLimit` would.
    """

    def __init__(
        self,
        problem: Problem,
        num_envs: int,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **keywords: Any,
    ) -> None:
        self._renderers: list[Renderer] = []  # first, since Gymnasium may close what fails below
        self.single_env = ControlEnv(problem, **keywords)  # describes the copies; never stepped
        self.problem, self._plant = problem, self.single_env.plant
        most = MAX_BATCH_ENTRIES // max(problem.state_dim, 100)
        self.num_envs = size = checks.count("num_envs", num_envs, most=most)
        problem.require_sound(["rows"] if size > 1 else [])
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        modes = [known.value for known in AutoresetMode]
        self.autoreset_mode = AutoresetMode(checks.choice("autoreset_mode", mode, modes))
        self._time_limit = np.inf
        if max_episode_steps is not None:
            self._time_limit = checks.count("max_episode_steps", max_episode_steps)
        self.metadata = {
            **ControlEnv.metadata,
            "render_modes": ["rgb_array"],
            "autoreset_mode": self.autoreset_mode,
        }
        self.render_mode = self.single_env.render_mode
        if self.render_mode is not None:
            checks.choice("vector render_mode", self.render_mode, self.metadata["render_modes"])
            self._renderers = [
                Renderer(problem, self.render_mode, self._plant.sensors) for _ in range(size)
            ]
        self.single_action_space = self.single_env.action_space
        self.single_observation_space = self.single_env.observation_space
        self.action_space = batch_space(self.single_action_space, size)
        self.observation_space = batch_space(self.single_observation_space, size)

        self._rngs, self._seeds = np.full((2, size), None)
        self._sensor_rngs = self._rngs if self._plant.sensors is None else np.full(size, None)
        self._added: dict[str, dict[int, Any]] = {}  # attributes that `set_attr` made
        self._states = np.tile(problem.initial_state, (size, 1))
        self._observations = np.zeros((size, len(self._plant.observation_space.low)), np.float32)
        self._steps, self._first_steps, self._episodes = np.zeros((3, size), dtype=np.int64)
        self._actions: Array = np.zeros(size)
        self._limits, self._violations = np.zeros((2, size))
        self._begun, self._ended = np.zeros((2, size), dtype=bool)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, Infos]:
        """Copy i gets seed + i. `options` are `ControlEnv`'s, and Gymnasium's `reset_mask`.

        The option `state` may have a row for each copy.
        """
        options = dict(options or {})
        chosen = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool or not chosen.any():
            raise ValueError(
                f"reset_mask must be {self.num_envs} booleans, at least one True; got {chosen!r}."
            )
        if not (chosen | self._begun).all():
            raise EpisodeEndedError("Reset all the environments once before using reset_mask.")
        seeds: Sequence[int | None] = [None] * self.num_envs
        if isinstance(seed, int | np.integer):
            seeds = range(seed, seed + self.num_envs)
        elif seed is not None:
            seeds = seed
        if len(seeds) != self.num_envs:
            raise ValueError(f"Give one seed, or {self.num_envs} of them; got {len(seeds)}.")
        self._seed(chosen, seeds)
        self._start(chosen, options)
        return self._observations.copy(), self._describe(chosen)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, Infos]:
        if not self._begun.all():
            raise EpisodeEndedError("The episodes have not begun. Call reset() first.")
        if self.autoreset_mode is AutoresetMode.DISABLED and self._ended.any():
            raise EpisodeEndedError(
                f"Environments {np.flatnonzero(self._ended).tolist()} have ended and autoreset is "
                "disabled. Call reset(options={'reset_mask': terminated | truncated}) first."
            )
        controls = self.single_env.action_map.controls(actions, self.num_envs)
        moving = ~self._ended
        costs, diverged, reached = self._advance(moving, controls)
        self._actions = np.array(actions)
        terminated = moving & (diverged | reached | (self._steps == self.problem.n_steps))
        truncated = moving & (self._steps - self._first_steps >= self._time_limit)
        ended = terminated | truncated
        outcome = {"control": controls, "cost": costs, "diverged": diverged, "reached": reached}

        infos: Infos = {}
        restarting = ~moving
        if self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            restarting, infos = ended, self._final_infos(ended, outcome)
        self._ended = ended.copy()
        if restarting.any():
            self._start(restarting, None)
        rewards = 0.0 - costs
        for values in outcome.values():
            values[restarting] = 0
        infos |= self._describe(np.ones_like(moving), outcome)
        return self._observations.copy(), rewards, terminated, truncated, infos

    def render(self) -> tuple[Any, ...] | None:
        """A frame for each copy."""
        return tuple(renderer.render() for renderer in self._renderers) or None

    @property  # type: ignore[misc]
    def np_random(self) -> tuple[np.random.Generator, ...]:  # type: ignore[override]
        """Each copy's generator."""
        return self.get_attr("np_random")

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        """Each copy's seed."""
        return self.get_attr("np_random_seed")

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each copy's attribute `name`, called with `args` and `kwargs` if it is a method."""
        return self._call_each(range(self.num_envs), name, args, kwargs)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Each copy's attribute `name`, such as `state` or `problem`."""
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set `state`, `np_random` or a new attribute: to a list's `values` in turn, or to one."""
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if len(values) != self.num_envs:
            raise ValueError(f"Give one value, or a list of {self.num_envs}; got {len(values)}.")
        self._set_each(name, dict(enumerate(values)))

    def close_extras(self, **kwargs: Any) -> None:
        for renderer in self._renderers:
            renderer.close()

    def _call_each(
        self, copies: Iterable[int], name: str, args: Any, kwargs: Any
    ) -> tuple[Any, ...]:
        if name in ("reset", "step", "close", "set_wrapper_attr"):
            raise ValueError(
                f"The copies are one batch, so {name} cannot be called on each. Use the vector "
                "environment's own reset, step, close or set_attr."
            )
        found = (getattr(self._view(i), name) for i in copies)
        return tuple(each(*args, **kwargs) if callable(each) else each for each in found)

    def _set_each(self, name: str, values: dict[int, Any]) -> None:
        copies, size = list(values), self.problem.state_dim
        if name == "state":
            self._states[copies] = [checks.vector(name, y, size) for y in values.values()]
        elif name == "np_random":  # −1 is Gymnasium's sign for an unknown seed
            self._rngs[copies], self._seeds[copies] = list(values.values()), -1
        elif hasattr(self.single_env, name):
            raise ValueError(
                f"The copies are one batch, so their {name} cannot be set. Make a new vector "
                "environment, or use vectorization_mode='sync'."
            )
        else:
            self._added[name] = self._added.get(name, {}) | values

    def _reset_each(
        self, seeds: Sequence[int | None], options: Sequence[dict[str, Any]]
    ) -> tuple[Array, Infos]:
        """`reset`, with its own options for each copy."""
        everyone = np.ones(self.num_envs, dtype=bool)
        self._seed(everyone, seeds)
        if (plain := np.array([not each for each in options])).any():
            self._start(plain, None)
        for i in np.flatnonzero(~plain).tolist():
            self._start(np.arange(self.num_envs) == i, options[i])
        return self._observations.copy(), self._describe(everyone)

    def _seed(self, chosen: Array, seeds: Sequence[int | None]) -> None:
        for i in np.flatnonzero(chosen).tolist():
            if seeds[i] is not None or self._rngs[i] is None:
                self._rngs[i], self._seeds[i] = seeding.np_random(seeds[i])

    def _view(self, i: int) -> ControlEnv:
        """Copy i as an environment of its own, to be read."""
        if self._rngs[i] is None:
            self._rngs[i], self._seeds[i] = seeding.np_random()
        env = copy.copy(self.single_env)
        env.state, env.step_index, env.spec = self._states[i].copy(), int(self._steps[i]), self.spec
        env._np_random, env._np_random_seed = self._rngs[i], self._seeds[i]
        env._renderer = self._renderers[i] if self._renderers else None
        vars(env).update({name: values[i] for name, values in self._added.items() if i in values})
        return env

    def _exchanges(self) -> list[Exchange]:
        counts = self._episodes.tolist(), self._steps.tolist()
        return list(map(Exchange, *counts, self._actions, self._observations))

    def _start(self, chosen: Array, options: dict[str, Any] | None) -> None:
        rngs = self._rngs[chosen].tolist()
        states, n = self._plant.start(rngs, options, chosen)
        self._violations[chosen] = self._plant.start_violations(states, n)
        self._states[chosen], self._limits[chosen] = states, self._plant.state_limits(states)
        self._steps[chosen] = self._first_steps[chosen] = n
        self._episodes += chosen
        self._begun[chosen], self._ended[chosen] = True, False
        self._sensor_rngs[chosen] = sensing = self._plant.sensor_streams(rngs)
        self._observations[chosen] = self._plant.observe(states, None, n, sensing)
        for i in np.flatnonzero(chosen) if self._renderers else ():
            self._renderers[i].start(self._states[i], n)

    def _advance(self, moving: Array, controls: Array) -> tuple[Array, Array, Array]:
        """Step the moving copies, or none of them if the problem raises an error."""
        results = []
        for n in np.unique(self._steps[moving]).tolist():
            group = moving & (self._steps == n)
            rows = slice(None) if group.all() else group  # a slice copies nothing
            rngs, states, applied = self._rngs[rows].tolist(), self._states[rows], controls[rows]
            moved = self._plant.step(states, applied, n, self._limits[rows], rngs)
            seen = self._plant.observe(
                moved.states, applied, n + 1, self._sensor_rngs[rows].tolist()
            )
            violations = self._plant.step_violations(states, applied, moved.states, n)
            results.append((rows, moved, seen, violations))
        costs = np.zeros(self.num_envs)
        diverged, reached = np.zeros((2, self.num_envs), dtype=bool)
        for rows, moved, seen, violations in results:
            self._states[rows], costs[rows], diverged[rows], reached[rows] = moved
            self._observations[rows], self._violations[rows] = seen, violations
        self._steps += moving
        for i in np.flatnonzero(moving) if self._renderers else ():
            self._renderers[i].record(self._states[i], controls[i])
        return costs, diverged, reached

    def _describe(self, chosen: Array, outcome: dict[str, Array] | None = None) -> Infos:
        """With no `outcome`, of copies that have just started."""
        if outcome is None:
            idle, no = np.zeros((self.num_envs, self.problem.control_dim)), np.zeros_like(chosen)
            outcome = {"control": idle, "cost": idle[:, 0], "diverged": no, "reached": no}
        entries = {"state": self._states, "time": self._steps * self.problem.dt, **outcome}
        if self.problem.until is None:
            del entries["reached"]
        if self.problem.is_constrained:
            entries["violation"] = self._violations
        return _masked(entries, chosen)

    def _final_infos(self, ended: Array, outcome: dict[str, Array]) -> Infos:
        observations = np.full(self.num_envs, None)
        for i in np.flatnonzero(ended):
            observations[i] = self._observations[i].copy()
        return {
            "final_obs": observations,
            "_final_obs": ended.copy(),
            "final_info": self._describe(ended, outcome),
            "_final_info": ended.copy(),
        }


def _masked(entries: dict[str, Array], present: Array) -> Infos:
    """Gymnasium's layout: zeros for the copies that lack a key, and `_key` marking the others."""
    infos: Infos = {}
    for key, values in entries.items() if present.any() else ():
        infos[key], infos[f"_{key}"] = values.copy(), present.copy()
        infos[key][~present] = 0
    return infos
