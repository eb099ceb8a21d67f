"""The Gymnasium environment that runs any `Problem`."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from tsa_gym import checks
from tsa_gym.actions import ActionMap
from tsa_gym.arrays import Array
from tsa_gym.plant import Plant, Transition
from tsa_gym.problem import Problem
from tsa_gym.rendering import FRAMES_PER_SECOND, Renderer


class EpisodeEndedError(gym.error.ResetNeeded, RuntimeError):
    """`step` was called outside an episode."""


class Exchange(NamedTuple):
    """What an environment last received and sent, by which planners check its wrappers."""

    episode: int
    step: int
    action: Array | None
    observation: Array | None


class ControlEnv(gym.Env[Array, Any]):
    """A finite-horizon control `problem` as an environment.

    | | |
    |---|---|
    | Observation | float32: the state, then n/N, the elapsed fraction of the horizon |
    | With `sensors` | the readings, then the last control in physical units, then n/N |
    | Action | a Box [−1, 1]^m, mapped onto the bounds and clipped; Discrete for a finite set |
    | Reward | minus the step's discounted cost; the last includes the terminal cost |
    | End | `terminated` at the horizon, by `until`, or on diverging, at a large finite charge |
    | info | `state`, `time`, `control`, `cost`, `diverged`, and any `violation` |
    | With `until` | info also has `reached`: whether the goal ended the episode |

    | Argument | Meaning |
    |---|---|
    | `normalize_actions` | False takes actions in physical units |
    | `action_levels` | allow only this many evenly spaced values per input |
    | `starts` | (k, d) states to draw each start from, or (rng) → a state |
    | `initial_spread` | size of a random change to the start |
    | `process_noise` | each step adds a disturbance of this size times √dt |
    | `sensor_noise` | size of the error in the readings: a number, or one for each |
    | `sensors` | a count, positions, or a (p, d) matrix; None observes the whole state |
    | `render_mode` | `"rgb_array"` or `"human"` |

    Noise is a Gaussian mix of the grid's smooth modes, or independent per entry without a grid.
    `process_noise` may be a number, a size for each entry, or (states, controls, t) → (k, d) sizes,
    which scale that mix; or a (d, r) matrix, whose columns are mixed in its place.
    Each sensor has its own independent error. A count or positions make point sensors on the
    grid's first field; without a grid, positions are indices into the state.
    `reset(options={"state": y, "step": n})` starts anywhere.
    """

    metadata = {"render_modes": ["rgb_array", "human"], "render_fps": FRAMES_PER_SECOND}  # noqa: RUF012

    def __init__(
        self,
        problem: Problem,
        *,
        normalize_actions: bool = True,
        action_levels: int | None = None,
        starts: Any = None,
        initial_spread: float = 0.0,
        process_noise: Any = 0.0,
        sensor_noise: Any = 0.0,
        sensors: Any = None,
        render_mode: str | None = None,
    ) -> None:
        self.plant = Plant(problem, initial_spread, process_noise, sensor_noise, sensors, starts)
        self.problem = problem
        self.action_map = ActionMap(problem, normalize_actions, action_levels)
        self.action_space = self.action_map.space
        self.observation_space = self.plant.observation_space
        # Its own, since some versions of Gymnasium's vector environments write into it.
        self.metadata = dict(self.metadata)
        self._renderer = None
        if render_mode is not None:
            checks.choice("render_mode", render_mode, self.metadata["render_modes"])
            self._renderer = Renderer(problem, render_mode, self.plant.sensors)
        self.render_mode = render_mode
        self.state = problem.initial_state.copy()
        self.step_index = 0
        self._running = False
        self._exchange = Exchange(0, 0, None, None)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        states, n = self.plant.start([self.np_random], options)
        no = np.zeros(1, dtype=bool)
        idle, still = (
            np.zeros((1, self.problem.control_dim)),
            Transition(states, np.zeros(1), no, no),
        )
        info = self._describe(still, idle, n, self.plant.start_violations(states, n))
        self.state, self.step_index, self._running = states[0], n, True
        self._sensor_rngs = self.plant.sensor_streams([self.np_random])
        self._limits = self.plant.state_limits(states)
        if self._renderer is not None:
            self._renderer.start(self.state, n)
            self._show()
        return self._observe(None, None), info

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise EpisodeEndedError("The episode has ended, or has not begun. Call reset() first.")
        controls = self.action_map.controls(action)
        n = self.step_index
        moved = self.plant.step(self.state[None], controls, n, self._limits, [self.np_random])
        violations = self.plant.step_violations(self.state[None], controls, moved.states, n)
        info = self._describe(moved, controls, n + 1, violations)
        cost, diverged = info["cost"], info["diverged"]
        self.state, self.step_index = moved.states[0], n + 1
        self._running = not (diverged or moved.reached[0]) and n + 1 < self.problem.n_steps
        if self._renderer is not None:
            self._renderer.record(self.state, controls[0])
            self._show()
        return self._observe(np.array(action), controls), -cost, not self._running, False, info

    def render(self) -> Any:
        """A frame of the state, its target and the controls so far; `"human"` shows it instead."""
        if self._renderer is None:
            gym.logger.warn('There is nothing to render. Pass render_mode="rgb_array" or "human".')
            return None
        return self._renderer.render()

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()

    def _last_exchange(self) -> Exchange:
        return self._exchange

    def _open_to_planners(self) -> None:
        """Let a planner run a function on the outermost wrapper. Only a worker process calls this.

        A worker calls methods by name, on the outermost wrapper that has the name.
        """
        gym.Env._tsa_gym_apply = lambda env, function: function(env)  # type: ignore[attr-defined]

    def _show(self) -> None:
        if self.render_mode == "human":
            self.render()

    def _observe(self, action: Array | None, controls: Array | None) -> Array:
        n = self.step_index
        rngs = [self.np_random] if self.plant.sensors is None else self._sensor_rngs
        observation = self.plant.observe(self.state[None], controls, n, rngs)[0]
        episode = self._exchange.episode + (action is None)
        self._exchange = Exchange(episode, n, action, observation.copy())
        return observation

    def _describe(
        self, moved: Transition, controls: Array, n: int, violations: Array
    ) -> dict[str, Any]:
        info = {
            "state": moved.states[0].copy(),
            "time": n * self.problem.dt,
            "control": controls[0],
        }
        info |= {"cost": float(moved.costs[0]), "diverged": bool(moved.diverged[0])}
        if self.problem.until is not None:
            info["reached"] = bool(moved.reached[0])
        if self.problem.is_constrained:
            info["violation"] = float(violations[0])
        return info
