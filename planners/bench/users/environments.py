"""A user's registered id or environment, as something that can be built again with keywords."""

import copy
import importlib
import inspect
from dataclasses import dataclass
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec, load_env_creator

from planners.adapters.layers import is_sb3, peel
from tsa_gym import ControlEnv, Problem
from tsa_gym.registration import keywords

COMMON = {*keywords(ControlEnv), "control_bounds"}  # these can be changed in any environment
_ONLOOKERS = (  # wrappers that change no episode
    *(wrappers.PassiveEnvChecker, wrappers.OrderEnforcing, wrappers.RecordEpisodeStatistics),
    *(wrappers.RecordVideo, wrappers.RenderCollection, wrappers.HumanRendering),
)


@dataclass(frozen=True, eq=False)
class UsersEnv:
    """`spec` says how to make it, and `made` is the one that was given. Either may be None.

    It holds the spec and not only the id, which another process would not have registered.
    """

    spec: EnvSpec | None
    made: ControlEnv | None = None

    @classmethod
    def registered(cls, name: str) -> Self | None:
        """The one with this id, if any. `module:id` first imports the module that registers it."""
        module, _, env_id = name.rpartition(":")
        try:
            if module:
                importlib.import_module(module)
        except ImportError as error:
            raise ValueError(f"{name} names a module that cannot be imported: {error}.") from None
        return cls(gym.registry[env_id]) if env_id in gym.registry else None

    @property
    def keywords(self) -> dict[str, Any]:
        """Those that its entry point names, with their values."""
        named = (p for p in self._parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL))
        return {p.name: p.default for p in named} | (self.spec.kwargs if self.spec else {})

    @property
    def takes_any_keyword(self) -> bool:
        """Whether only its entry point can tell that a keyword is wrong."""
        return any(p.kind is p.VAR_KEYWORD for p in self._parameters)

    def build(self, settings: dict[str, Any]) -> tuple[ControlEnv, dict[str, Any]]:
        """The environment from its entry point's settings, and the rest, for `rebuilt`."""
        named = {p.name for p in self._parameters}
        own = {k: v for k, v in settings.items() if k in named or k not in COMMON}
        rest = {name: value for name, value in settings.items() if name not in own}
        if self.made is not None and not own:
            return self.made, rest
        assert self.spec is not None
        try:
            return bare(gym.make(self.spec, disable_env_checker=True, **own)), rest
        except TypeError as error:
            raise ValueError(f"{self.spec.id} cannot be made: {error!s:.300}") from error

    @property
    def _parameters(self) -> list[inspect.Parameter]:
        if self.spec is None or (entry := self.spec.entry_point) is None:
            return []
        creator = load_env_creator(entry) if isinstance(entry, str) else entry
        return list(inspect.signature(creator).parameters.values())


def bare(env: gym.Env) -> ControlEnv:
    """What is inside the wrappers, unless leaving them out would change an episode."""
    core, layers = peel(env)
    if not isinstance(core, ControlEnv):
        raise ValueError(
            f"{type(core).__name__} has no tsa_gym Problem to compare planners on. "
            "Give a tsa_gym.ControlEnv, or an id whose entry point returns one."
        )
    for wrapper, _ in layers:
        is_idle = type(wrapper) in _ONLOOKERS or is_sb3(wrapper, "Monitor")
        if type(wrapper) is wrappers.TimeLimit:
            is_idle = wrapper._max_episode_steps >= core.problem.n_steps
        if not is_idle:
            raise ValueError(
                f"compare runs environments without their wrappers, and {type(wrapper).__name__} "
                "may change the episodes. Leave it out, or pass env.unwrapped."
            )
    return core


def settings_of(env: ControlEnv) -> dict[str, Any]:
    """The keywords of `ControlEnv` in which `env` is not the default, rendering apart."""
    plant, actions, problem = env.plant, env.action_map, env.problem
    found: dict[str, Any] = {}
    if actions.control_set is not None and problem.control_set is None:
        found["action_levels"] = max(len(np.unique(each)) for each in actions.control_set.T)
    elif actions.control_set is None and np.isfinite(problem.control_bounds).all():
        ranges = actions.centre - actions.half_range, actions.centre + actions.half_range
        if not np.allclose(
            ranges, problem.control_bounds, rtol=1e-12, atol=1e-12 * actions.unit.max()
        ):
            found["normalize_actions"] = False
    present = {
        "starts": plant.starts is not None,
        "initial_spread": plant.initial_spread > 0,
        "process_noise": plant.noise.count > 0,
        "sensor_noise": plant.has_sensor_noise,
        "sensors": plant.sensors is not None,
    }
    return found | {name: getattr(plant, name) for name in present if present[name]}


def rebuilt(env: ControlEnv, problem: Problem, settings: dict[str, Any]) -> ControlEnv:
    """An environment of the same class, on `problem`, with these keywords changed."""
    twin = copy.copy(env)
    ControlEnv.__init__(twin, problem, **settings_of(env) | settings)
    return twin


def additions(env: ControlEnv) -> dict[str, Any]:
    """What a subclass has that could change an episode; nothing, if it overrides no method."""
    classes = type(env).__mro__[: type(env).__mro__.index(ControlEnv)]
    names = {name for each in classes for name in vars(each) if not name.startswith("__")}
    if not any(callable(getattr(ControlEnv, name, None)) for name in names):
        return {}
    usual = {*vars(ControlEnv(env.problem)), *vars(gym.Env), "_limits", "_sensor_rngs"}
    return {"class": type(env)} | {k: v for k, v in vars(env).items() if k not in usual}
