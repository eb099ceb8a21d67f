"""A problem as environments run it: with noise, charges and divergence, on batches of states."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.divergence import divergence_charge, refuse_unless_overflow
from tsa_gym.noise import ProcessNoise, mixed, noise_sizes
from tsa_gym.problem import Problem
from tsa_gym.sensors import sensor_matrix
from tsa_gym.starts import Starts

Generators = Sequence[np.random.Generator]  # one per row of a batch

_DIVERGED = 1e6  # times the state's scale
_FLOAT32_MAX = float(np.finfo(np.float32).max)


class Transition(NamedTuple):
    """One step of a batch."""

    states: Array
    costs: Array  # discounted to time 0, with the terminal cost or the charge for diverging
    diverged: Array
    reached: Array  # where `until` ends the episode


class Plant:
    """What `ControlEnv` and its vector form share."""

    def __init__(
        self,
        problem: Problem,
        initial_spread: float,
        process_noise: Any,
        sensor_noise: Any,
        sensors: Any,
        starts: Any = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a tsa_gym.Problem, got {type(problem).__name__}.")
        self.problem = problem
        self.initial_spread = checks.non_negative("initial_spread", initial_spread)
        self._starts = None if starts is None else Starts(starts, problem.state_dim)
        self.noise = ProcessNoise.of(problem, process_noise)
        self._disturbance = self.noise.typical_size * np.sqrt(problem.horizon)
        self.sensors = None if sensors is None else sensor_matrix(problem, sensors)
        size = problem.state_dim if self.sensors is None else self.sensors.shape[0]
        self.sensor_noise: Any = noise_sizes("sensor_noise", sensor_noise, size, "reading")
        if self.sensors is not None:
            size += problem.control_dim
        # Finite bounds, because Gymnasium's checker warns of infinite ones.
        high = np.append(np.full(size, _FLOAT32_MAX), 1.0).astype(np.float32)
        self.observation_space = spaces.Box(np.append(-high[:-1], np.float32(0)), high)

    @property
    def process_noise(self) -> Any:
        """As it was given; `noise` is what it means."""
        return self.noise.given

    @property
    def has_sensor_noise(self) -> bool:
        """Whether any reading has an error."""
        return isinstance(self.sensor_noise, np.ndarray) or self.sensor_noise > 0

    @property
    def has_random_starts(self) -> bool:
        """Whether an episode may start anywhere but at the problem's initial state."""
        return self.initial_spread > 0 or self._starts is not None

    @property
    def starts(self) -> Any:
        """The user's (k, d) starts, or their function, or None."""
        return self._starts and self._starts.given

    @property
    def is_random(self) -> bool:
        """Whether episodes differ from seed to seed."""
        return self.has_random_starts or self.has_sensor_noise or self.noise.count > 0

    def draw_starts(self, rng: np.random.Generator, count: int) -> Array:
        """Where that many episodes would start, (count, d)."""
        return self.start([rng] * count, None)[0]

    def start(
        self, rngs: Generators, options: dict[str, Any] | None, chosen: Array | None = None
    ) -> tuple[Array, int]:
        """The states and the step that `reset` starts from. `chosen` marks a batch's copies."""
        options = {} if options is None else options
        if not isinstance(options, Mapping):
            raise ValueError("options must be a dict, such as {'state': y, 'step': n}.")
        if unknown := set(options) - {"state", "step"}:
            raise ValueError(f"Unknown reset options {sorted(unknown)}. Use 'state' and 'step'.")
        n = checks.count("The reset option 'step'", options.get("step", 0), least=0)
        if n >= self.problem.n_steps:
            raise ValueError(f"The reset option 'step' must be below {self.problem.n_steps}.")
        if options.get("state") is None:
            states = np.tile(self.problem.initial_state, (len(rngs), 1))
            if self._starts is not None:
                states[:] = [self._starts.draw(rng) for rng in rngs]
            return self._disturbed(states, self.initial_spread, rngs), n
        name, size = "The reset option 'state'", self.problem.state_dim
        states = checks.finite_array(name, options["state"])
        if chosen is None or states.size == size == max(states.shape, default=1):
            return np.tile(checks.vector(name, states, size), (len(rngs), 1)), n
        if states.shape != (len(chosen), size):
            raise ValueError(
                f"{name} has shape {states.shape}; it must have shape ({size},), or "
                f"({len(chosen)}, {size}) with a row for each copy."
            )
        return states[chosen], n

    def state_limits(self, starts: Array) -> Array:
        """For each start, the size of an entry past which its episode has diverged."""
        least = max(self.problem.state_scale, self._disturbance)
        scale = np.maximum(np.abs(starts).max(axis=1), least)
        return np.minimum(_DIVERGED * scale, _FLOAT32_MAX)

    def step(
        self, states: Array, controls: Array, n: int, limits: Array, rngs: Generators
    ) -> Transition:
        """Take step n from every state. A state that diverges stays where it was."""
        problem = self.problem
        with np.errstate(all="ignore"):
            after, costs = problem.advance(states, controls, n)
            diverged = ~(np.abs(after).max(axis=1) <= limits)
            if diverged.any():
                refuse_unless_overflow("step", after, n, problem.next_states, states, controls, n)
            if self.noise.count:
                after = after + self._kicks(states, controls, n, rngs)
                diverged |= ~np.isfinite(after).all(axis=1)
            if not (np.isfinite(costs) | diverged).all():
                live = states[~diverged], controls[~diverged], n
                refuse_unless_overflow(
                    "running_cost", costs[~diverged], n, problem.step_cost, *live
                )
                diverged |= ~np.isfinite(costs)
            reached = self._reached(after, diverged, n)
            ending = ~diverged if n + 1 == problem.n_steps else reached
            if ending.any():
                last = problem.final_cost(after[ending])
                refuse_unless_overflow("terminal_cost", last, n, problem.final_cost, after[ending])
                costs[ending] += problem.step_discount * last
                diverged |= ~np.isfinite(costs)
            costs *= problem.step_discount**n
            for i in diverged.nonzero()[0]:
                after[i], costs[i] = states[i], divergence_charge(problem, states[i], limits[i], n)
        return Transition(after, costs, diverged, reached & ~diverged)

    def sensor_streams(self, rngs: Generators) -> Generators:
        """Sensors draw from their own, so that a seed's disturbances do not depend on them."""
        return rngs if self.sensors is None else [_next_child(rng) for rng in rngs]

    def observe(self, states: Array, controls: Array | None, n: int, rngs: Generators) -> Array:
        """The measured states, or the readings and the last controls; then the clock, n/N."""
        if self.sensors is None:
            measured = self._disturbed(states, self.sensor_noise, rngs)
        else:
            readings = (self.sensors @ states.T).T
            if self.has_sensor_noise:
                readings = readings + self.sensor_noise * _draws(rngs, readings.shape[1])
            if controls is None:
                controls = np.zeros((len(states), self.problem.control_dim))
            measured = np.hstack([readings, controls])
        observations = np.empty((len(states), measured.shape[1] + 1), dtype=np.float32)
        observations[:, :-1] = measured.clip(-_FLOAT32_MAX, _FLOAT32_MAX)
        observations[:, -1] = n / self.problem.n_steps
        return observations

    def start_violations(self, states: Array, n: int) -> Array:
        """The largest state constraint of each start, or 0 where it is feasible."""
        return _finite(self.problem.constraint_values(states, n).max(axis=1, initial=0.0), n)

    def step_violations(self, states: Array, controls: Array, after: Array, n: int) -> Array:
        """The largest violation of any kind that step n commits, or 0."""
        if not self.problem.is_constrained:
            return np.zeros(len(states))
        return _finite(self.problem.step_violations(states, controls, after, n), n + 1)

    def _disturbed(self, states: Array, size: float | Array, rngs: Generators) -> Array:
        if isinstance(size, float) and not size:
            return states
        modes = None if self.problem.grid is None else self.problem.grid.modes
        draws = _draws(rngs, states.shape[1] if modes is None else len(modes))
        return states + mixed(size, draws, modes)

    def _kicks(self, states: Array, controls: Array, n: int, rngs: Generators) -> Array:
        draws = _draws(rngs, self.noise.count)
        kicks = self.noise.kicks(states, controls, n, draws)
        if not self.noise.additive:
            arguments = states, controls, n, draws
            refuse_unless_overflow("process_noise", kicks, n, self.noise.kicks, *arguments)
        return kicks

    def _reached(self, after: Array, diverged: Array, n: int) -> Array:
        reached = np.zeros(len(after), dtype=bool)
        if self.problem.until is not None and not diverged.all():
            values = self.problem.ending_values(after[~diverged], n + 1)
            if np.isnan(values).any():
                raise ValueError(
                    f"until returned NaN after step {n}. It must be a number at every state: "
                    "positive to go on. The environment has not moved."
                )
            reached[~diverged] = values <= 0
        return reached


def _next_child(rng: np.random.Generator) -> np.random.Generator:
    """What `rng.spawn` gives, but counted in the generator's state, so restoring that replays it.

    The count is kept in `uinteger`, a spare half of the last 64 bits drawn, which no float64 draw
    reads. So it changes no disturbance.
    """
    bits, state = rng.bit_generator, dict(rng.bit_generator.state)
    parent: Any = bits.seed_seq
    if "uinteger" not in state:  # MT19937
        return rng.spawn(1)[0]
    key = (*parent.spawn_key, state["uinteger"])
    bits.state = state | {"uinteger": (state["uinteger"] + 1) % 2**32}
    child = np.random.SeedSequence(parent.entropy, spawn_key=key, pool_size=parent.pool_size)
    return np.random.Generator(type(bits)(child))


def _draws(rngs: Generators, count: int) -> Array:
    return np.array([rng.standard_normal(count) for rng in rngs])


def _finite(violations: Array, n: int) -> Array:
    if not np.isfinite(violations).all():
        raise ValueError(f"A constraint returned NaN or infinity at step {n}; it must be finite.")
    return violations
