"""A private copy of someone else's environment, whose state can be set."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from tsa_gym.arrays import Array

Getter = Callable[[Any], Any]
Setter = Callable[[Any, Any], None]

_ADVICE = (
    "Pass get_state(env) and set_state(env, state) that cover everything its step depends on, "
    "or state the task as a tsa_gym.Problem."
)
_TRIAL_STEPS = 25


def read_state(env: gym.Env, get_state: Getter | None) -> Array:
    """A copy of the unwrapped environment's state, in its own shape and type."""
    found = getattr(env, "state", None) if get_state is None else get_state(env)
    if found is None:
        raise ValueError(
            f"{type(env).__name__} has no state to read (env.unwrapped.state). If it has not been "
            f"reset, reset it first. Otherwise: {_ADVICE}"
        )
    try:
        state = np.array(found)
    except ValueError:
        state = np.array(None)
    if state.dtype.kind not in "fiub" or not np.isfinite(state).all():
        raise ValueError(
            f"The state must be an array of finite numbers, got {found!r:.60}. {_ADVICE}"
        )
    return state


class PrivateCopy:
    """Steps a copy from any state. The original, and its random stream, are only read."""

    def __init__(self, env: gym.Env, get_state: Getter | None, set_state: Setter | None) -> None:
        self._get_state, self._set_state = get_state, set_state
        self.env = _duplicate(env)
        if getattr(self.env, "state", None) is None and get_state is None:
            self.env.reset(seed=0)  # the original awaits its first reset, or copies start afresh
        self.state = read_state(self.env, get_state)
        # A random simulator is planned under one fixed draw per step, never the original's.
        self.env.np_random = np.random.default_rng(0)
        self._stream = self.env.np_random.bit_generator.state
        self._attributes = dict(vars(self.env))
        self._random = True
        self.whole_numbers = self.state.dtype.kind != "f"

    def step(self, state: Array, action: Any, n: int) -> tuple[Array, float, bool]:
        """The flat next state, the reward, and whether the episode has terminated."""
        self._write(state)
        return self._continue(action, n)

    def verify(self, actions: list[Any]) -> None:
        """Refuse an environment whose state does not determine what its step does."""
        name, start = type(self.env).__name__, self.state.ravel().astype(float)
        try:
            with warnings.catch_warnings(action="ignore"):
                trial = self._free_run(actions)
                # Backwards, and repeatedly, so that anything hidden has moved on in the meantime.
                visits = list(enumerate(zip([start, *(t[0] for t in trial)], trial, strict=False)))
                same = all(
                    _agree(self.step(state, actions[n % len(actions)], n), expected)
                    for n, (state, expected) in 10 * visits[::-1]
                )
        except Exception as error:
            raise ValueError(
                f"A copy of {name} cannot be set and stepped: {error!r}. {_ADVICE}"
            ) from error
        if not same:
            raise ValueError(
                f"{name} cannot be restored: the same state and action gave different results, "
                f"so it has hidden state, or randomness outside np_random. {_ADVICE}"
            )

    def _free_run(self, actions: list[Any]) -> list[tuple[Array, float, bool]]:
        """Steps taken without setting the state. They also show what kind of simulator it is."""
        trial, drawn = [], False
        for n in range(_TRIAL_STEPS):
            trial.append(self._continue(actions[n % len(actions)], n))
            after = self.env.np_random.bit_generator.state
            self._seek(n)
            drawn = drawn or after != self.env.np_random.bit_generator.state
            if trial[-1][2]:
                break
        self._random = drawn
        # A state that starts as the integer 0 need not stay whole.
        self.whole_numbers &= not any((state % 1).any() for state, _, _ in trial)
        return trial

    def _continue(self, action: Any, n: int) -> tuple[Array, float, bool]:
        if self._random:
            self._seek(n)
        _, reward, terminated, _, _ = self.env.step(action)
        state = self.env.state if self._get_state is None else self._get_state(self.env)  # type: ignore[attr-defined]
        state = np.array(state, dtype=float).ravel()
        if terminated:  # some environments remember that, as CartPole does
            vars(self.env).update(self._attributes)
        return state, float(reward), bool(terminated)

    def _seek(self, n: int) -> None:
        generator: Any = self.env.np_random.bit_generator
        generator.state = self._stream
        generator.advance(n << 32)

    def _write(self, flat: Array) -> None:
        state = flat.astype(self.state.dtype if self.whole_numbers else float)
        state = state.reshape(self.state.shape)[()]
        if self._set_state is None:
            self.env.state = state  # type: ignore[attr-defined]
        else:
            self._set_state(self.env, state)


def _duplicate(env: gym.Env) -> gym.Env:
    """A deep copy that draws nothing."""
    windows = [v for v in vars(env).values() if type(v).__module__.split(".")[0] == "pygame"]
    try:
        duplicate = copy.deepcopy(env, {id(window): None for window in windows})
    except Exception as error:
        raise ValueError(
            f"{type(env).__name__} cannot be copied ({error!r}), and the planner never steps the "
            "original. Give it a __deepcopy__ method, or state the task as a tsa_gym.Problem."
        ) from error
    if duplicate is env:
        raise ValueError(f"{type(env).__name__} cannot be copied: deepcopy returns the original.")
    duplicate.render_mode = None
    return duplicate


def _agree(first: tuple[Array, float, bool], second: tuple[Array, float, bool]) -> bool:
    """Up to float32, in which some environments keep their state."""
    a, b = np.append(first[0], first[1]), np.append(second[0], second[1])
    return first[2] == second[2] and np.allclose(
        a, b, rtol=1e-5, atol=1e-6 * np.abs(first[0]).max()
    )
