"""Every wrapper that Gymnasium and stable-baselines3 ship is honoured, or else named."""

import inspect
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from gymnasium import wrappers
from sb3_contrib.common import wrappers as contrib
from stable_baselines3.common import atari_wrappers, monitor, vec_env

from planners import SB3Planner, compare, rollout
from planners.base import ModelPlanner
from tsa_gym import ControlEnv, Problem

pytestmark = pytest.mark.filterwarnings("ignore")

BASES = gym.Wrapper, gym.vector.VectorWrapper, vec_env.VecEnvWrapper
ONE = np.float32(1)
# What each takes after the environment. Those that are not here take nothing.
ARGUMENTS = {
    "ActionMasker": [lambda env: [True]],
    "AddWhiteNoise": [0.1],
    "ClipReward": [-1.0, 1.0],
    "DelayObservation": [1],
    "DiscretizeAction": [3],
    "DiscretizeObservation": [3],
    "DtypeObservation": [np.float64],
    "FrameStackObservation": [2],
    "MaxAndSkipObservation": [2],
    "ObstructView": [0.1, 1],
    "RecordVideo": ["videos"],
    "RepeatAction": [2],
    "RescaleAction": [0 * ONE, 5 * ONE],
    "RescaleObservation": [-ONE, ONE],
    "ReshapeObservation": [(1, 3)],
    "StickyAction": [0.99],
    "TimeLimit": [50],
    "TransformAction": [np.tanh, None],
    "TransformObservation": [np.tanh, None],
    "TransformReward": [np.tanh],
    "VecFrameStack": [2],
    "VecVideoRecorder": ["videos", lambda step: False],
    "VectorizeTransformAction": [wrappers.ClipAction],
    "VectorizeTransformObservation": [wrappers.FlattenObservation],
    "VectorizeTransformReward": [partial(wrappers.ClipReward, min_reward=-1.0)],
}
# These need images, dictionaries, an Atari game, a window, or another library's arrays.
UNFIT = """AtariPreprocessing AtariWrapper EpisodicLifeEnv FireResetEnv NoopResetEnv WarpFrame
    FilterObservation GrayscaleObservation ResizeObservation VecExtractDictObs VecTransposeImage
    HumanRendering ArrayConversion JaxToNumpy JaxToTorch NumpyToTorch
    StickyActionEnv""".split()  # noqa: SIM905


def shipped():
    for module in (wrappers, wrappers.vector, vec_env, atari_wrappers, monitor, contrib):
        for name in sorted(set(getattr(module, "__all__", vars(module))) - set(UNFIT)):
            kind = getattr(module, name)
            if inspect.isclass(kind) and issubclass(kind, BASES) and kind not in BASES:
                yield pytest.param(kind, id=f"{module.__name__}.{name}")


class Recording(ControlEnv):
    """A cart that keeps its controls, and whose picture costs nothing to draw."""

    def __init__(self, bounds=(-2, 2)):
        cart = {"A": [[0, 1], [0, 0]], "B": [0, 1], "Q": 1, "R": 1, "initial_state": [1.2345, 0]}
        super().__init__(Problem.linear_quadratic(**cart, dt=0.2, horizon=4, control_bounds=bounds))
        self.controls, self.render_mode = [], "rgb_array"

    def step(self, action):
        result = super().step(action)
        self.controls.append(result[4]["control"][0])
        return result

    def render(self):
        return np.zeros((4, 4, 3), np.uint8)


class Damper(ModelPlanner):
    def _control(self, state, n, row):
        return np.array([-state[0] - state[1]])


def wrapped(kind, core):
    if issubclass(kind, gym.vector.VectorWrapper):
        core = gym.vector.SyncVectorEnv([lambda core=core: core])
    elif issubclass(kind, vec_env.VecEnvWrapper):
        core = vec_env.DummyVecEnv([lambda core=core: core])
    else:
        core = wrappers.TimeLimit(core, 50)
    unfilmed = {"episode_trigger": lambda episode: False} if kind.__name__ == "RecordVideo" else {}
    return kind(core, *ARGUMENTS.get(kind.__name__, []), **unfilmed)


def play(env, act):
    obs = env.reset()
    obs = obs[0] if isinstance(obs, tuple) else obs
    for _ in range(4):
        obs = env.step(act(obs))[0]


def complaints(run):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            run()
        except ValueError as error:
            return str(error)
    return " ".join(str(each.message) for each in caught if each.category is UserWarning)


def lively(env):
    model = sb3.A2C("MlpPolicy", env, policy_kwargs={"net_arch": []})
    layer = model.policy.action_net
    layer.weight.data = torch.linspace(-0.3, 0.2, layer.weight.numel()).reshape_as(layer.weight)
    return model


@pytest.mark.parametrize("kind", list(shipped()))
def test_a_planner_and_an_agent_honour_it_or_name_it(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bare, core = Recording(), Recording()
    play(bare, Damper(bare).act)
    env = wrapped(kind, core)
    said = complaints(lambda: play(env, Damper(env).act))
    assert f"wrapper {kind.__name__}" in said or core.controls == pytest.approx(bare.controls, 1e-5)
    if issubclass(kind, gym.vector.VectorWrapper) or kind is wrappers.ClipAction:
        return  # stable-baselines3 trains in neither

    bare, core = Recording(), Recording()
    env = wrapped(kind, core)
    if kind.__name__ in ("AddRenderObservation", "DiscretizeObservation"):
        return  # its observations are not numbers that a bare environment could be taken for
    model = lively(env)
    said = complaints(lambda: SB3Planner(model))
    if f"inside {kind.__name__}" not in said:
        env.reset()
        env.training = False
        play(bare, SB3Planner(model).act)
        play(env, lambda obs: model.predict(obs, deterministic=True)[0])
        assert core.controls == pytest.approx(bare.controls, 1e-5)


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_clipping_an_unbounded_input_is_named(bounds):
    def clipped():
        return wrappers.ClipAction(Recording(bounds))

    copies = gym.vector.SyncVectorEnv([lambda: Recording(bounds)])
    workers = gym.vector.AsyncVectorEnv([clipped])
    for env in (clipped(), wrappers.vector.ClipAction(copies), workers):
        with pytest.warns(UserWarning, match="ClipAction keeps the controls.*control_bounds"):
            Damper(env)
    workers.close()
    assert complaints(lambda: Damper(wrappers.ClipAction(Recording()))) == ""


def warmed(env):
    play(env, lambda obs: np.ones((1, 1) if hasattr(env, "num_envs") else 1, np.float32))
    return env


def test_an_agents_normalize_observation_is_applied_on_request_and_in_compare(tmp_path):
    env = warmed(wrappers.NormalizeObservation(Recording()))
    env.update_running_mean = False
    model = lively(env)
    cost = pytest.approx(rollout(env, model).cost, 1e-5)
    model.save(tmp_path / "bare.zip")
    with warnings.catch_warnings(action="error"):
        SB3Planner(model, wrappers.OrderEnforcing(env)).save(tmp_path / "whole.zip")
        assert rollout(env, SB3Planner(model, False)).cost == cost
    with pytest.warns(UserWarning, match="inside NormalizeObservation"):
        SB3Planner(model).save(tmp_path / "lacking.zip")
    files = (tmp_path / f"{name}.zip" for name in ("whole", "bare", "lacking"))
    live, whole, bare, lacking = compare(env.unwrapped.problem, [model, *files]).rows
    assert (live.cost, whole.cost, live.notes, whole.notes) == (cost, cost, [], [])
    assert "NormalizeObservation" in bare.notes[0] and "inside Normalize" in lacking.notes[0]


def test_an_agents_wrappers_are_found_in_workers():
    envs = vec_env.SubprocVecEnv([lambda: wrappers.NormalizeObservation(Recording())], "fork")
    said = complaints(lambda: SB3Planner(lively(envs)))
    envs.close()
    assert "inside NormalizeObservation, which" in said


@pytest.mark.parametrize("inner, outer", [(True, False), (False, True), (True, True)])
def test_nested_vec_normalize(inner, outer):
    core, bare = Recording(), Recording()
    within = vec_env.VecNormalize(vec_env.DummyVecEnv([lambda: core]), norm_obs=inner)
    envs = warmed(vec_env.VecNormalize(within, norm_obs=outer))
    envs.training = within.training = False
    model = lively(envs)
    assert "wrapper VecNormalize" in complaints(lambda: Damper(envs))
    assert ("inside VecNormalize" in complaints(lambda: SB3Planner(model))) == (inner and outer)
    play(envs, lambda obs: model.predict(obs, deterministic=True)[0])
    play(bare, SB3Planner(model).act)
    assert (core.controls[-4:] == pytest.approx(bare.controls, 1e-5)) != (inner and outer)
