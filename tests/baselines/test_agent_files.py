"""What `SB3Planner.save` accepts, `load` opens, and a doubtful file is refused."""

import io
import json
import sys
import warnings
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from planners import SB3Planner

OBSERVATIONS = np.float32(np.random.default_rng(0).normal(size=(5, 10)))


def small(algorithm, **settings):
    name = algorithm.__name__
    levels = 4 if name in ("DQN", "QRDQN", "MaskablePPO") else None
    env = gym.make("tsa_gym/Heat-v0", grid_points=9, action_levels=levels)
    settings |= {"buffer_size": 9} if hasattr(algorithm, "load_replay_buffer") else {}
    settings |= {"zero_policy": False} if name == "ARS" else {}
    policy = "MlpLstmPolicy" if name == "RecurrentPPO" else "MlpPolicy"
    network = {"net_arch": [8]} | ({"lstm_hidden_size": 4} if name == "RecurrentPPO" else {})
    return algorithm(policy, env, policy_kwargs=network, **settings)


def rewritten(content, name, change):
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer, "w") as new:
        for member in old.namelist():
            data = old.read(member)
            new.writestr(member, json.dumps(json.loads(data) | change) if member == name else data)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "algorithm",
    [getattr(sb3, name) for name in ("PPO", "A2C", "SAC", "TD3", "DDPG", "DQN")]
    + [getattr(sb3_contrib, name) for name in sb3_contrib.__all__],
)
def test_every_algorithm_is_read_from_our_file_and_from_its_own(algorithm, tmp_path):
    model = small(algorithm)
    expected = model.predict(OBSERVATIONS, deterministic=True)[0]
    SB3Planner(model).save(tmp_path / "ours.zip")
    model.save(tmp_path / "its own.zip")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(SB3Planner.load(path).act(OBSERVATIONS), expected)
    with pytest.raises(ValueError, match=r"trained on shape \(10,\)"):
        SB3Planner.load(path).act(np.ones(100))


def test_a_subclass_is_saved_only_if_its_parent_can_stand_in(tmp_path):
    class Logged(sb3.PPO):
        pass

    class Halved(sb3.PPO):
        def predict(self, *arguments):
            return super().predict(*arguments)[0] / 2, None

    class Wider(sb3.PPO):
        def _setup_model(self):
            super()._setup_model()
            self.policy.second_head = type(self.policy.value_net)(8, 1)

    SB3Planner(small(Logged)).save(tmp_path / "agent.zip")
    for algorithm in (Halved, Wider):
        with pytest.raises(ValueError, match=f"could not open a {algorithm.__name__} again"):
            SB3Planner(small(algorithm)).save(tmp_path / "agent.zip")
    assert type(SB3Planner.load(tmp_path / "agent.zip").model) is sb3.PPO


def test_the_class_that_a_file_names_is_not_imported(monkeypatch):
    content = SB3Planner(small(sb3_contrib.TQC)).to_bytes()
    named = rewritten(content, "tsa_gym.json", {"algorithm": "tabnanny.NannyNag"})
    assert type(SB3Planner.from_bytes(named).model) is sb3_contrib.TQC
    assert "tabnanny" not in sys.modules
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    with pytest.raises(ValueError, match=r"is a TQC\. Run: pip install sb3-contrib"):
        SB3Planner.from_bytes(content)


@pytest.mark.parametrize(
    "claim, cause",
    [
        ({"policy_kwargs": {"net_arch": [25_000, 25_000]}}, "claims 2,500,100,000 bytes"),
        ({"policy_kwargs": {"net_arch": {"pi": [8], "vf": [10**9]}}}, "claims"),
        ({"n_steps": 10**15}, "damaged"),
    ],
)
def test_a_claimed_size_is_refused(claim, cause):
    with pytest.raises(ValueError, match=cause):
        SB3Planner.from_bytes(rewritten(SB3Planner(small(sb3.PPO)).to_bytes(), "data", claim))


@pytest.mark.parametrize("normalized", [False, True])
def test_lost_statistics_are_not_guessed_from_a_clock_that_is_not_there(normalized):
    envs = make_vec_env("Pendulum-v1", seed=0)
    settings = {"policy_kwargs": {"net_arch": [8]}, "buffer_size": 9, "seed": 0}
    model = sb3.SAC("MlpPolicy", VecNormalize(envs) if normalized else envs, **settings).learn(8)
    model.save(file := io.BytesIO())
    with warnings.catch_warnings(record=True, action="always") as caught:
        SB3Planner.from_bytes(file.getvalue())
    assert any("VecNormalize" in str(each.message) for each in caught) == normalized
