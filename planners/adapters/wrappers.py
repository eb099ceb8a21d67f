"""Find the problem inside wrappers, vector environments and their worker processes."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from planners.adapters.copies import sensing_difference, shared
from planners.adapters.layers import OuterActions, is_sb3, peel
from planners.adapters.watch import Watch
from planners.core.fingerprint import difference, fingerprint
from tsa_gym.env import ControlEnv, Exchange
from tsa_gym.plant import Plant
from tsa_gym.vector import ControlVectorEnv


class _Found(NamedTuple):
    base: ControlEnv
    actions: OuterActions
    plants: list[Plant]


def unwrap(env: Any) -> tuple[ControlEnv, OuterActions]:
    """The `ControlEnv` inside `env`, which may be a copy, and the map to the actions `env` takes.

    `env` may be a Gymnasium environment or vector environment, or a stable-baselines3 `VecEnv`.
    The copies in one must agree in their problem, their actions and their sensors.
    """
    return _find(env)[:2]


def plants(env: Any) -> list[Plant]:
    """The plant of each copy in `env`, in the order of a batch's rows; one, if they are all alike.

    Copies can differ only in their noise, and those that are alike share one object.
    """
    found = shared(_find(env).plants)
    return found[:1] if all(each is found[0] for each in found) else found


def _find(env: Any) -> _Found:
    core, layers = peel(env)
    if isinstance(core, ControlEnv | ControlVectorEnv):
        base = core if isinstance(core, ControlEnv) else core.single_env
        found = _Found(base, OuterActions(base.action_space), [base.plant])
    elif isinstance(core, SyncVectorEnv) or is_sb3(core, "DummyVecEnv"):
        found = _common([_find(single) for single in core.envs])
    elif (call := _worker_call(core)) and all(call("has_wrapper_attr", "_open_to_planners")):
        call("_open_to_planners")
        replies = [cloudpickle.loads(reply) for reply in call("_tsa_gym_apply", _unwrap_in_worker)]
        if refusals := [reply for reply in replies if isinstance(reply, str)]:
            raise ValueError(refusals[0])
        found = _common(replies)
    elif isinstance(core, gym.Env | VectorEnv) or is_sb3(core, "VecEnv"):
        raise ValueError(
            f"{type(core).__name__} has no tsa_gym Problem to plan with. For a single environment "
            "whose state can be read and set, use TSAPlanner.for_simulator(env)."
        )
    else:
        raise TypeError(
            f"A planner takes an environment, got {type(core).__name__}. "
            "Use gym.make(id), or tsa_gym.ControlEnv(problem)."
        )
    for wrapper, inner in layers:
        found.actions.add(wrapper, inner)
    shape = found.base.plant.observation_space.shape
    if isinstance(env, gym.Wrapper) and env.observation_space.shape != shape:
        # It wrote its own space into what it wraps, as sb3-contrib's TimeFeatureWrapper does.
        raise ValueError(
            f"The wrapper {' or '.join(found.actions.suspects)} changes the observations, and a "
            "planner needs them as the environment gives them. Give it an environment without that."
        )
    return found


def outer_actions(env: gym.Env, checked: bool = False) -> OuterActions:
    """The same map for any single environment. Its wrappers may change observations.

    It warns of wrappers of unknown effect, unless the caller has them `checked` in use.
    """
    core, layers = peel(env)
    actions = OuterActions(core.action_space)
    for wrapper, inner in layers:
        actions.add(wrapper, inner, observations_matter=False)
    if not checked:
        actions.doubt("A planner cannot see which actions this environment receives")
    return actions


def watch(env: Any, base: ControlEnv, actions: OuterActions) -> Watch | None:
    """The check that a planner runs on each answer; None if every wrapper is known.

    It warns at once of clipping that the planner would not plan for.
    """
    if actions.clipper and not np.isfinite(base.problem.control_bounds).all():
        low, high = base.problem.working_bounds
        warnings.warn(
            f"The wrapper {actions.clipper} keeps the controls between {low} and {high}, but the "
            "problem has an unbounded input, so a plan may need more. Give the problem these "
            "control_bounds, or give the planner an environment without the wrapper.",
            stacklevel=4,
        )
    if not actions.suspects:
        return None
    core = peel(env)[0]
    largest = np.abs(base.action_map.actions(base.problem.sample_controls())).max()
    rounding = 1e-5 * largest if actions.rescalings else 0.0
    if isinstance(core, ControlEnv):
        return Watch(actions, lambda: [core._last_exchange()], rounding)
    return Watch(actions, partial(_exchanges, core), rounding)


def _exchanges(core: Any) -> Sequence[Exchange]:
    if isinstance(core, ControlVectorEnv):
        return core._exchanges()
    if not (call := _worker_call(core)):
        return [single.unwrapped._last_exchange() for single in core.envs]
    try:  # workers that are closed, or busy with a step, cannot be asked
        return [] if core.closed or getattr(core, "waiting", False) else call("_last_exchange")
    except gym.error.AlreadyPendingCallError:
        return []


def _worker_call(core: Any) -> Callable[..., Any] | None:
    if isinstance(core, AsyncVectorEnv):
        return core.call
    return core.env_method if is_sb3(core, "SubprocVecEnv") else None


def _unwrap_in_worker(env: gym.Env) -> bytes:
    try:
        return cloudpickle.dumps(_find(env))
    except Exception as error:  # which would kill the worker
        return cloudpickle.dumps(str(error))


def _common(rows: list[_Found]) -> _Found:
    """One planner serves every row of a batch, so the rows must pose the same problem."""
    base, actions, _ = rows[0]
    known = fingerprint(base.problem, base.action_map.control_set)
    controls = base.problem.sample_controls()
    expected = actions(base.action_map.actions(controls))
    for row, (other, outer, _) in enumerate(rows[1:], start=1):
        what = difference(known, other.problem, other.action_map.control_set)
        what = what or sensing_difference(base.plant, other.plant)
        if what or not np.array_equal(outer(other.action_map.actions(controls)), expected):
            raise ValueError(
                f"Environments 0 and {row} differ in their {what or 'actions'}. "
                "Build one planner for each, on a single environment."
            )
    actions.suspects = sorted({name for each in rows for name in each.actions.suspects})
    actions.clipper = next(filter(None, (each.actions.clipper for each in rows)), None)
    return _Found(base, actions, [each.base.plant for each in rows])
