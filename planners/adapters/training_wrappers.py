"""What stood between a stable-baselines3 model and its environment when it was trained."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers

from planners.adapters.layers import changes_observations, is_known, is_sb3, on_actions, peel

_NORMALIZERS = wrappers.NormalizeObservation, wrappers.vector.NormalizeObservation
# Workers can only be asked whether they have a wrapper of a given class.
_ASKED_OF_WORKERS = (
    *(wrappers.NormalizeObservation, wrappers.RescaleAction, gym.ObservationWrapper),
    *(gym.ActionWrapper, wrappers.FrameStackObservation, wrappers.MaxAndSkipObservation),
)


def normalizers(env: Any) -> list[Any]:
    """The wrappers in `env` that normalise observations, outermost first; the first copy's."""
    return [
        wrapper
        for wrapper, _ in _layers(env)
        if isinstance(wrapper, _NORMALIZERS)
        or (is_sb3(wrapper, "VecNormalize") and wrapper.norm_obs)
    ]


def unapplied(env: Any, normalized: bool, stacked: bool) -> list[str]:
    """The wrappers in `env` that may change observations or actions, by name.

    A planner that is `normalized` stands in for one normaliser, and a `stacked` one for one stack.
    """
    names, applied = [], normalizers(env)[:1] if normalized else []
    layers = _layers(env)
    applied += [wrapper for wrapper, _ in layers if stacked and is_sb3(wrapper, "VecFrameStack")][
        :1
    ]
    for wrapper, inner in layers:
        # A model's actions are within its space, so clipping matters only as it widens that.
        changes = changes_observations(wrapper, inner) or on_actions(wrapper)
        if (changes or not is_known(wrapper)) and not any(wrapper is each for each in applied):
            names.append(type(wrapper).__name__)
    core = peel(env)[0]
    if is_sb3(core, "SubprocVecEnv") and not (core.closed or core.waiting):
        found = [kind for kind in _ASKED_OF_WORKERS if any(core.env_is_wrapped(kind))]
        if normalized and not applied and wrappers.NormalizeObservation in found:
            found = [k for k in found if not issubclass(wrappers.NormalizeObservation, k)]
        names += [k.__name__ for k in found if sum(issubclass(each, k) for each in found) == 1]
    return list(dict.fromkeys(names))


def has_clock(space: Any) -> bool:
    """Whether the last entry is the elapsed fraction of the horizon, as it is in tsa-gym."""
    if not hasattr(space, "low") or len(space.shape) != 1:
        return False
    return (space.low[-1], space.high[-1], space.high[0]) == (0, 1, np.finfo(np.float32).max)


def shows_vec_normalize(model: Any) -> bool:
    """Whether a model that has lost its `VecNormalize` shows that it had one."""
    original = getattr(model, "_last_original_obs", None)
    if original is None or not hasattr(model, "replay_buffer"):
        return original is not None
    # An off-policy model always keeps this observation. Under VecNormalize it is the raw form of
    # the latest, and otherwise the one before: in tsa-gym, one tick of the clock earlier.
    latest, space = model._last_obs, model.observation_space
    if not isinstance(latest, np.ndarray) or not hasattr(space, "low"):
        return False
    if not has_clock(space):  # only what no raw observation could be is evidence
        inside = [((space.low <= obs) & (obs <= space.high)).all() for obs in (original, latest)]
        return latest.dtype != original.dtype or inside == [True, False]
    before, now = (each[:, -1].astype(float) for each in (original, latest))
    with np.errstate(all="ignore"):
        ticks = 1 / (np.where(now == 0, 1.0, now) - before)
    stepped = (now >= 0) & (now <= 1) & np.isclose(ticks, ticks.round(), 1e-3) & (ticks >= 1)
    return not (stepped.all() or np.array_equal(original, latest))


def _layers(env: Any) -> list[tuple[Any, Any]]:
    """Each wrapper with what it wraps, outermost first, and on into the first copy."""
    core, layers = peel(env)
    copies = core.envs if is_sb3(core, "DummyVecEnv") else []
    return layers[::-1] + (_layers(copies[0]) if copies else [])
