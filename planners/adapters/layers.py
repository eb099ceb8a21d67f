"""What each wrapper does to observations and actions, as far as its class and spaces tell."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces, vector, wrappers

from tsa_gym.arrays import Array

# The modules of Gymnasium and stable-baselines3 whose `step` and `reset` hide nothing.
_TRUSTED = """core common rendering stateful_reward stateful_observation vector_env
    vectorize_observation dict_info_to_list monitor base_vec_env vec_monitor vec_check_nan
    vec_video_recorder vec_normalize""".split()  # noqa: SIM905
_RESHAPING = (wrappers.FlattenObservation, wrappers.ReshapeObservation, wrappers.DtypeObservation)


class OuterActions:
    """Maps a batch of the base environment's actions to those of its outermost wrapper."""

    def __init__(self, space: Any) -> None:
        self.space = space  # of one environment, also under a vector environment
        self.rescalings: list[tuple[spaces.Box, spaces.Box]] = []  # (inner, outer), innermost first
        self.suspects: list[str] = []  # the wrappers that run code of unknown effect
        self.clipper: str | None = None  # the wrapper that keeps actions inside the space

    def __call__(self, actions: Array) -> Array:
        for inner, outer in self.rescalings:
            (inner_origin, inner_width), (origin, width) = _extent(inner), _extent(outer)
            scaled = origin + (actions - inner_origin) / inner_width * width
            inside = (inner.low <= actions) & (actions <= inner.high)  # unbounded inputs may not be
            actions = np.where(inside, scaled.clip(outer.low, outer.high), scaled).astype(
                outer.dtype
            )
        return actions

    def add(self, wrapper: Any, inner: Any, observations_matter: bool = True) -> None:
        """Take in the next wrapper outwards, or refuse it if it is of a kind that does harm."""
        name, space = type(wrapper).__name__, getattr(wrapper, _space_name(wrapper))
        if (kind := _kind(wrapper)) is wrappers.RescaleAction:
            self.rescalings.append((self.space, space))
        elif kind is wrappers.ClipAction:
            self.clipper = name
        elif space != self.space or on_actions(wrapper):
            raise ValueError(
                f"The wrapper {name} changes the actions in a way that a planner cannot undo. Give "
                "the planner an environment without it; RescaleAction and ClipAction are fine."
            )
        if observations_matter and changes_observations(wrapper, inner):
            remedy = ", or pass norm_obs=False" if is_sb3(wrapper, "VecNormalize") else ""
            raise ValueError(
                f"The wrapper {name} changes the observations, and a planner needs them as the "
                f"environment gives them. Give the planner an environment without it{remedy}."
            )
        if not is_known(wrapper):
            self.suspects = sorted({*self.suspects, name})
        self.space = space

    def doubt(self, evidence: str) -> None:
        """Warn of the suspects, once."""
        names, self.suspects = " or ".join(self.suspects), []
        if names:
            warnings.warn(
                f"{evidence}. If the wrapper {names} changes observations or actions, the "
                "planner's actions are wrong: give the planner an environment without it.",
                stacklevel=4,
            )


def peel(env: Any) -> tuple[Any, list[tuple[Any, Any]]]:
    """What is under the wrappers, and each wrapper with what it wraps, innermost first."""
    layers: list[tuple[Any, Any]] = []
    while isinstance(env, gym.Wrapper | vector.VectorWrapper) or is_sb3(env, "VecEnvWrapper"):
        inner = env.venv if is_sb3(env, "VecEnvWrapper") else env.env
        layers.insert(0, (env, inner))
        env = inner
    return env.vector_env if is_sb3(env, "VecEnv") and _is_ours(env) else env, layers


def _is_ours(env: Any) -> bool:
    """Whether `to_sb3` made it. Importing that class would import torch."""
    return type(env).__module__ == "tsa_gym.vec_env"


def is_sb3(env: Any, class_name: str) -> bool:
    """`isinstance` for a class of stable-baselines3, without importing it."""
    ancestors = ((cls.__module__.partition(".")[0], cls.__name__) for cls in type(env).__mro__)
    return ("stable_baselines3", class_name) in ancestors


def _space_name(env: Any) -> str:
    return "single_action_space" if isinstance(env, vector.VectorEnv) else "action_space"


def is_known(wrapper: Any) -> bool:
    """Whether all the code that a wrapper runs in `step` and `reset` hides nothing."""
    for method in ("step", "reset", "step_async", "step_wait"):
        path = str(getattr(getattr(wrapper, method, gym.Env.step), "__module__", "")).split(".")
        if path[0] not in ("gymnasium", "stable_baselines3") or path[-1] not in _TRUSTED:
            return False
    return True


def on_actions(wrapper: Any) -> bool:
    """Whether a wrapper is of a kind that changes actions, or repeats them."""
    kinds = gym.ActionWrapper, vector.VectorActionWrapper, wrappers.MaxAndSkipObservation
    return isinstance(wrapper, (*kinds, getattr(wrappers, "RepeatAction", gym.ActionWrapper)))


def changes_observations(wrapper: Any, inner: Any) -> bool:
    """Whether its kind or its space shows that a wrapper changes the numbers in an observation."""
    if wrapper.observation_space.shape != inner.observation_space.shape:
        # Or else a wrapper further out has written its own space into this one.
        return type(wrapper).__module__ != wrappers.TimeLimit.__module__
    if is_sb3(wrapper, "VecNormalize"):
        return wrapper.norm_obs
    changes = isinstance(wrapper, gym.ObservationWrapper | vector.VectorObservationWrapper)
    return changes and _kind(wrapper) not in _RESHAPING


def _kind(wrapper: Any) -> type:
    """Gymnasium's vector wrappers hold the single one that they apply."""
    vectorised = type(wrapper).__module__.startswith("gymnasium.wrappers.vector.")
    return type(getattr(wrapper, "wrapper", wrapper) if vectorised else wrapper)


def _extent(box: spaces.Box) -> tuple[Array, Array]:
    """A finite corner and the widths. RescaleAction only shifts an unbounded entry."""
    low, high = box.low.astype(np.float64), box.high.astype(np.float64)
    origin = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
    return origin, np.where(np.isfinite(high - low) & (high > low), high - low, 1.0)
