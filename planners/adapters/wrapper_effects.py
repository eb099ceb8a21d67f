"""What one wrapper does to observations and actions: known from its class, or by trying a copy."""

import copy
import enum
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import vector, wrappers

from tsa_gym.env import ControlEnv
from tsa_gym.vector import ControlVectorEnv

_TRIAL_STEPS = 100

# Classes of Gymnasium and stable-baselines3 whose `step` and `reset` pass both through. They go by
# name, so that torch is not imported and a class that one version lacks does no harm.
_PASS_THROUGH = frozenset(
    """Wrapper RewardWrapper VectorWrapper VectorRewardWrapper TimeLimit Autoreset PassiveEnvChecker
    OrderEnforcing RecordEpisodeStatistics NormalizeReward RenderCollection RecordVideo
    HumanRendering DictInfoToList Monitor VecEnv VecEnvWrapper VecMonitor VecCheckNan
    VecVideoRecorder VecNormalize""".split()  # noqa: SIM905
)
_ON_OBSERVATIONS = frozenset(
    {"ObservationWrapper", "VectorObservationWrapper", "DelayObservation", "FrameStackObservation"}
)
_ON_ACTIONS = frozenset({"ActionWrapper", "VectorActionWrapper", "StickyAction", "ArrayConversion"})
# These keep a flat observation's meaning or not, depending on their arguments.
_REFORMATTING = frozenset({"FlattenObservation", "DtypeObservation", "ReshapeObservation"})


class Effect(enum.Enum):
    """What a wrapper means for a planner."""

    NONE = enum.auto()
    RESCALES_ACTIONS = enum.auto()
    CHANGES_ACTIONS = enum.auto()
    CHANGES_OBSERVATIONS = enum.auto()
    UNKNOWN = enum.auto()


def is_sb3(env: Any, class_name: str) -> bool:
    """`isinstance` for a class of stable-baselines3, without importing it."""
    return any(_library_name(ancestor) == class_name for ancestor in type(env).__mro__)


def action_space_of(env: Any) -> Any:
    """The action space of one environment, also of a vector of them."""
    return env.single_action_space if isinstance(env, vector.VectorEnv) else env.action_space


def effect_of(wrapper: Any, inner: Any, base: gym.Env, observations_matter: bool) -> Effect:
    """What `wrapper` does to `inner`, under which lies `base`. None of the three is stepped."""
    vectorised = type(wrapper).__module__ == wrappers.vector.VectorizeTransformAction.__module__
    single = type(getattr(wrapper, "wrapper", wrapper) if vectorised else wrapper)
    if single is wrappers.RescaleAction:
        return Effect.RESCALES_ACTIONS
    if single is wrappers.ClipAction:
        return Effect.NONE

    ancestors = {_library_name(ancestor) for ancestor in type(wrapper).__mro__}
    if ancestors & _ON_ACTIONS or action_space_of(wrapper) != action_space_of(inner):
        return Effect.CHANGES_ACTIONS
    if observations_matter and (
        wrapper.observation_space.shape != inner.observation_space.shape
        or (ancestors & _ON_OBSERVATIONS and not ancestors & _REFORMATTING)
        or ("VecNormalize" in ancestors and wrapper.norm_obs)
    ):
        return Effect.CHANGES_OBSERVATIONS

    if _authors(wrapper) <= _PASS_THROUGH | (set() if observations_matter else _ON_OBSERVATIONS):
        return Effect.NONE
    try:
        with warnings.catch_warnings(action="ignore"):
            return _try_out(wrapper, inner, base, observations_matter)
    except Exception:  # the user's code, run in surroundings that it may not expect
        return Effect.UNKNOWN


def _library_name(cls: type) -> str | None:
    library = cls.__module__.partition(".")[0]
    return cls.__name__ if library in ("gymnasium", "stable_baselines3") else None


def _authors(wrapper: Any) -> set[str | None]:
    """The classes whose methods move observations and actions; None for a user's own."""
    authors: set[str | None] = set()
    for method in ("step", "reset", "step_async", "step_wait"):
        owners = [cls for cls in type(wrapper).__mro__ if method in vars(cls)]
        authors |= {None} if method in vars(wrapper) else set(map(_library_name, owners[:1]))
    return authors


def _try_out(wrapper: Any, inner: Any, base: gym.Env, observations_matter: bool) -> Effect:
    """Run a copy of the wrapper on a private environment, and compare its two sides."""
    is_vec_env = is_sb3(wrapper, "VecEnv")
    recorder = (_VecEnvRecorder if is_vec_env else _Recorder)(_private_env(wrapper, base), inner)
    trial = _copy_around(wrapper, inner, base, recorder)
    space = copy.deepcopy(wrapper.action_space)
    space.seed(0)
    ended = True
    for _ in range(_TRIAL_STEPS):
        if ended:
            observation, ended = trial.reset() if is_vec_env else trial.reset()[0], False
        else:
            action = space.sample()
            if is_vec_env:
                action = np.array([space.sample() for _ in range(wrapper.num_envs)])
            recorder.actions.clear()
            observation, _, *ends, _ = trial.step(copy.deepcopy(action))
            ended = bool(np.any(ends))
            if len(recorder.actions) != 1 or not _same(recorder.actions[0], action):
                return Effect.CHANGES_ACTIONS
        if observations_matter and not _same(observation, recorder.observation):
            return Effect.CHANGES_OBSERVATIONS
    return Effect.NONE


def _same(first: Any, second: Any) -> bool:
    try:
        return np.shape(first) == np.shape(second) and np.allclose(first, second, 1e-6, 0)
    except (TypeError, ValueError):  # no longer an array of numbers
        return False


def _private_env(wrapper: Any, base: gym.Env) -> Any:
    if isinstance(wrapper, gym.Env):
        private = copy.deepcopy(base)
        private.render_mode = None
        return private
    assert isinstance(base, ControlEnv)
    return ControlVectorEnv(base.problem, wrapper.num_envs)


def _copy_around(wrapper: Any, inner: Any, base: gym.Env, recorder: "_Recorder") -> Any:
    """A deep copy of the wrapper alone, with the recorder inside it."""
    trial = object.__new__(type(wrapper))
    replacements = {id(base): recorder.private, id(inner): recorder, id(wrapper): trial}
    for name, value in vars(wrapper).items():
        memo = dict(replacements)  # a failed copy leaves half-made objects in its memo
        try:
            vars(trial)[name] = copy.deepcopy(value, memo)
            replacements = memo
        except Exception:
            vars(trial)[name] = _Inert()
    return trial


class _Inert:
    """Takes the place of a file, a lock or a logger that cannot be copied, and does nothing."""

    def __getattr__(self, name: str) -> "_Inert":
        return self

    def __call__(self, *args: Any, **kwargs: Any) -> "_Inert":
        return self

    def __enter__(self) -> "_Inert":
        return self

    def __exit__(self, *error: object) -> None:
        return None


class _Recorder:
    """Stands in for what a wrapper wraps, and notes what crosses the boundary."""

    def __init__(self, private: Any, inner: Any) -> None:
        self.private = private
        self.actions: list[Any] = []
        self.observation: Any = None
        for name in ("action_space", "single_action_space", "observation_space"):
            if hasattr(type(inner), name) or name in vars(inner):
                setattr(self, name, copy.deepcopy(getattr(inner, name)))
        private.action_space.seed(0)
        private.reset(seed=0)

    def reset(self, **kwargs: Any) -> Any:
        return self._noted(self.private.reset(**kwargs))

    def step(self, action: Any) -> Any:
        self.actions.append(copy.deepcopy(action))
        # Its own action, since the wrappers that would translate this one are left out.
        return self._noted(self.private.step(self.private.action_space.sample()))

    def _noted(self, result: tuple) -> tuple:
        self.observation = copy.deepcopy(result[0])
        return result

    def __getattr__(self, name: str) -> Any:
        return getattr(self.private, name)


class _VecEnvRecorder(_Recorder):
    """The same in stable-baselines3's protocol."""

    def reset(self, **kwargs: Any) -> Any:
        return super().reset()[0]

    def step_async(self, actions: Any) -> None:
        observations, rewards, terminated, truncated, _ = super().step(actions)
        infos = [{"terminal_observation": row.copy()} for row in observations]
        self._result = observations, rewards, terminated | truncated, infos

    def step_wait(self) -> Any:
        return self._result

    def step(self, action: Any) -> Any:
        self.step_async(action)
        return self.step_wait()
