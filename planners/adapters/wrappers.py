"""See through a user's wrappers, or refuse those that would make an action wrong."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

from planners.adapters.wrapper_effects import Effect, action_space_of, effect_of, is_sb3
from tsa_gym.arrays import Array
from tsa_gym.env import ControlEnv
from tsa_gym.vector import ControlVectorEnv
from tsa_gym.workers import APPLY_TO_OUTERMOST

_WAYS_OUT = {
    Effect.CHANGES_OBSERVATIONS: (
        "changes the observations, and a planner needs the state as the environment gives it. "
        "Give the planner an environment without this wrapper"
    ),
    Effect.CHANGES_ACTIONS: (
        "changes the actions in a way that a planner cannot undo. Give the planner an environment "
        "without this wrapper; RescaleAction and ClipAction are fine"
    ),
}


class OuterActions:
    """Maps a batch of the base environment's actions to those of its outermost wrapper."""

    def __init__(self, space: Any) -> None:
        self.space = space  # of one environment, also under a vector environment
        self.rescalings: list[tuple[spaces.Box, spaces.Box]] = []  # (inner, outer), innermost first

    def __call__(self, actions: Array) -> Array:
        for inner, outer in self.rescalings:
            (inner_origin, inner_width), (origin, width) = _extent(inner), _extent(outer)
            scaled = origin + (actions - inner_origin) / inner_width * width
            actions = np.clip(scaled, outer.low, outer.high).astype(outer.dtype)
        return actions


def _extent(box: spaces.Box) -> tuple[Array, Array]:
    """A finite corner and the widths. RescaleAction only shifts an unbounded entry."""
    low, high = box.low.astype(np.float64), box.high.astype(np.float64)
    origin = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
    return origin, np.where(np.isfinite(high - low) & (high > low), high - low, 1.0)


@dataclass
class _Findings:
    """A base environment, and what the wrappers seen so far do to it."""

    base: Any
    actions: OuterActions
    doubts: list[str] = field(default_factory=list)


def unwrap(env: Any) -> tuple[ControlEnv, OuterActions]:
    """The `ControlEnv` inside `env`, and the map to the actions that `env` takes.

    `env` may be a Gymnasium environment or vector environment, or a stable-baselines3 `VecEnv`.
    Only the `problem` and `action_map` of the result are for use: it may be a copy.
    """
    found = _reported(_inspect(env))
    return found.base, found.actions


def outer_actions(env: gym.Env) -> OuterActions:
    """The same map for any single environment. Its wrappers may change observations."""
    if not isinstance(env, gym.Env):
        raise TypeError(f"Expected a single Gymnasium environment, got {type(env).__name__}.")
    core, layers = _peel(env)
    found = _Findings(core, OuterActions(core.action_space))
    return _reported(_add_layers(found, layers, observations_matter=False)).actions


def _reported(found: _Findings) -> _Findings:
    for doubt in found.doubts:
        warnings.warn(doubt, stacklevel=3)
    return found


def _peel(env: Any) -> tuple[Any, list[tuple[Any, Any]]]:
    """What is under the wrappers, and each wrapper with what it wraps, innermost first."""
    layers: list[tuple[Any, Any]] = []
    while isinstance(env, gym.Wrapper | VectorWrapper) or is_sb3(env, "VecEnvWrapper"):
        inner = env.venv if is_sb3(env, "VecEnvWrapper") else env.env
        layers.insert(0, (env, inner))
        env = inner
    return env, layers


def _inspect(env: Any) -> _Findings:
    core, layers = _peel(env)
    if isinstance(core, ControlEnv | ControlVectorEnv):
        base = core if isinstance(core, ControlEnv) else core.single_env
        found = _Findings(base, OuterActions(base.action_space))
    elif isinstance(core, SyncVectorEnv) or is_sb3(core, "DummyVecEnv"):
        found = _common([_inspect(single) for single in core.envs])
    elif isinstance(core, AsyncVectorEnv):
        found = _common(_ask_workers(core.call))
    elif is_sb3(core, "SubprocVecEnv"):
        found = _common(_ask_workers(core.env_method))
    elif isinstance(core, gym.Env | VectorEnv) or is_sb3(core, "VecEnv"):
        raise _no_problem(type(core).__name__)
    else:
        raise TypeError(
            f"A planner takes an environment, got {type(core).__name__}. "
            "Use gym.make(id), or tsa_gym.ControlEnv(problem)."
        )
    return _add_layers(found, layers, observations_matter=True)


def _no_problem(name: str) -> ValueError:
    return ValueError(
        f"{name} has no tsa_gym Problem to plan with. For a single environment whose state can be "
        "read and set, use TSAPlanner.for_simulator(env)."
    )


def _add_layers(
    found: _Findings, layers: list[tuple[Any, Any]], observations_matter: bool
) -> _Findings:
    for wrapper, inner in layers:
        name = type(wrapper).__name__
        effect = effect_of(wrapper, inner, found.base, observations_matter)
        if effect in _WAYS_OUT:
            remedy = ", or pass norm_obs=False" if is_sb3(wrapper, "VecNormalize") else ""
            raise ValueError(f"The wrapper {name} {_WAYS_OUT[effect]}{remedy}.")
        if effect is Effect.UNKNOWN:
            found.doubts.append(
                f"A copy of the wrapper {name} could not be tried out. The planner assumes that it "
                "leaves observations and actions alone; if it does not, remove it."
            )
        if effect is Effect.RESCALES_ACTIONS:
            found.actions.rescalings.append((action_space_of(inner), action_space_of(wrapper)))
        found.actions.space = action_space_of(wrapper)
    return found


def _ask_workers(call: Callable[..., Any]) -> list[_Findings]:
    """Inspect in the worker processes, which any exception there would kill."""
    chains = call("__repr__")
    if not all(call("has_wrapper_attr", "action_map")):
        raise _no_problem(chains[0])
    findings = []
    for chain, reply in zip(chains, call(APPLY_TO_OUTERMOST, _inspect_in_worker), strict=True):
        inspected, found = cloudpickle.loads(reply)
        if inspected != chain:
            raise ValueError(
                f"The wrappers of {chain} cannot be seen from outside their process. "
                "Build the planner on a single environment with the same wrappers."
            )
        if isinstance(found, Exception):
            raise found
        findings.append(found)
    return findings


def _inspect_in_worker(env: gym.Env) -> bytes:
    try:
        return cloudpickle.dumps((repr(env), _inspect(env)))
    except Exception as error:
        return cloudpickle.dumps((repr(env), ValueError(str(error))))


def _common(findings: list[_Findings]) -> _Findings:
    """One planner serves every row of a batch, so the rows must pose the same problem."""
    first = findings[0]
    expected = _responses(first, first.base.problem.initial_state)
    for row, other in enumerate(findings[1:], start=1):
        responses = _responses(other, first.base.problem.initial_state)
        if responses.shape != expected.shape or not np.allclose(responses, expected, 1e-9, 0, True):
            raise ValueError(
                f"Environments 0 and {row} differ in their problem or in what an action means. "
                "Build one planner for each, on a single environment."
            )
    first.doubts = sorted({doubt for found in findings for doubt in found.doubts})
    return first


def _responses(found: _Findings, state: Array) -> Array:
    """Numbers that tell problems, and meanings of an action, apart."""
    problem, action_map = found.base.problem, found.base.action_map
    controls = problem.sample_controls()
    state = np.resize(state, problem.state_dim)
    states = state + 0.1 * (np.abs(state).max() or 1.0) * np.random.default_rng(0).random(
        len(state)
    )
    states = np.tile(states, (len(controls), 1))
    parts = [problem.n_steps, problem.step_discount, controls]
    parts.append(found.actions(action_map.actions(controls)))
    with np.errstate(all="ignore"):
        for n in (0, problem.n_steps // 2, problem.n_steps - 1):
            parts += [*problem.advance(states, controls, n), problem.constraint_values(states, n)]
        parts.append(problem.final_cost(states))
    if action_map.control_set is not None:
        parts.append(action_map.control_set)
    return np.concatenate([np.ravel(part) for part in parts])
