"""`SB3Planner` against stable-baselines3's own protocol."""

import copy
import random
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from planners import SB3Planner, compare, rollout

SMALL = {"grid_points": 9, "dt": 0.25}


def heat():
    return gym.make("tsa_gym/Heat-v0", **SMALL)


def lively(model):
    """Large random weights, so that the actions depend on all that the model sees."""
    generator = torch.Generator().manual_seed(0)
    for weights in model.policy.parameters():
        weights.data = 0.3 * torch.randn(weights.shape, generator=generator)
    return model


def recurrent(envs):
    small = {"lstm_hidden_size": 8, "net_arch": [8]}
    return lively(RecurrentPPO("MlpLstmPolicy", envs, policy_kwargs=small))


def stacked(envs):
    return lively(sb3.PPO("MlpPolicy", envs, policy_kwargs={"net_arch": [8]}))


@pytest.mark.parametrize(
    "build, wrap, memory",
    [
        (recurrent, lambda envs: envs, 1),
        (stacked, lambda envs: VecNormalize(VecFrameStack(envs, 3), norm_reward=False), 3),
        (stacked, lambda envs: VecFrameStack(VecNormalize(envs, norm_reward=False), 3), 3),
        (recurrent, lambda envs: VecFrameStack(envs, 2), 2),
    ],
)
def test_a_memory_is_carried_on_every_route(tmp_path, build, wrap, memory):
    envs = wrap(make_vec_env(heat))
    model = build(envs)
    if normalize := model.get_vec_normalize_env():
        envs.reset()
        envs.step(np.zeros((1, 1)))
        normalize.training, normalize.epsilon = False, 0.1
    cost = pytest.approx(-evaluate_policy(model, envs, 1)[0], abs=1e-6)
    planner = SB3Planner(model, memory=memory)
    assert rollout(heat(), lambda obs: planner.predict(obs)[0]).cost != cost  # without the state
    assert [rollout(heat(), planner).cost for _ in range(2)] == [cost, cost]
    assert rollout(heat(), lambda obs: [planner.act(obs), planner.act(obs)][1]).cost == cost
    assert -evaluate_policy(planner, make_vec_env(heat, 2), 4)[0] == cost
    planner.save(tmp_path / "agent.zip")
    supplied = {"file": tmp_path / "agent", "live": planner if memory > 1 else model}
    rows = compare("heat", supplied, settings=SMALL, episodes=2).rows
    assert [row.cost for row in rows] == [cost, cost]


def test_without_a_clock_only_reset_clears_the_memory():
    model = recurrent(gym.make("Pendulum-v1"))
    planner, state = SB3Planner(model), None
    observations = np.array([[1, 0, 0.5], [1, 0, 0.2], [1, 0, 0.2]], dtype=np.float32)
    for obs in observations:
        action, state = model.predict(obs, state, deterministic=True)
        assert planner.act(obs) == pytest.approx(action)
    planner.reset()
    assert planner.act(obs) == pytest.approx(model.predict(obs, deterministic=True)[0])


def test_copying_and_loading_leave_the_global_streams():
    def streams():
        legacy = np.random.get_state()[1].tolist()  # noqa: NPY002
        return random.getstate(), legacy, torch.get_rng_state().tolist()

    planner = SB3Planner(sb3.PPO("MlpPolicy", heat(), seed=0))
    random.random(), np.random.rand(), torch.rand(1)  # noqa: NPY002
    before = streams()
    copy.deepcopy(planner), SB3Planner.from_bytes(planner.to_bytes())
    assert streams() == before


@pytest.mark.parametrize(
    "name, normalized, steps",
    [("A2C", True, 5), ("A2C", False, 5), *(("SAC", v, n) for v in (True, False) for n in (6, 8))],
)
def test_a_model_that_has_lost_its_vec_normalize_warns(tmp_path, name, normalized, steps):
    envs, algorithm = make_vec_env(heat), getattr(sb3, name)
    small = {"policy_kwargs": {"net_arch": [8]}} | ({"buffer_size": 9} if name == "SAC" else {})
    model = algorithm("MlpPolicy", VecNormalize(envs) if normalized else envs, seed=0, **small)
    model.learn(steps).save(tmp_path / "model")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SB3Planner.from_bytes(SB3Planner(model).to_bytes())
        assert not caught
        SB3Planner.load(tmp_path / "model")
        bare = SB3Planner(algorithm.load(tmp_path / "model"))
        SB3Planner.from_bytes(bare.to_bytes())
        assert sum("VecNormalize" in str(each.message) for each in caught) == 3 * normalized
        (row,) = compare("heat", [bare.model], settings=SMALL).rows
    assert any("VecNormalize" in note for note in row.notes) == normalized


def test_a_memory_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="cannot be memory=3"):
        SB3Planner(sb3.PPO("MlpPolicy", heat()), memory=3)


def test_an_agent_file_of_format_2_keeps_its_memory_and_actions():
    """Never regenerate the fixture: it stands for the files that users have."""
    fixtures = Path(__file__).parents[1] / "fixtures"
    agent = SB3Planner.load(fixtures / "agent-format-2.zip")
    recorded = np.load(fixtures / "agent-format-2-episode.npz")
    actions = [agent.act(obs) for obs in recorded["observations"]]
    np.testing.assert_allclose(actions, recorded["actions"], atol=1e-6)
    assert agent.memory == agent.notes["configuration"]["memory"] == 4
