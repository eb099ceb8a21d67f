"""Real stable-baselines3 agents, trained for a few hundred steps."""

import copy
import pickle
import random

import clone_planner
import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
import train_rl
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecNormalize

import planners
from planners import SB3Planner, compare, rollout
from planners.bench.comparison import Comparison
from planners.bench.rl.training import Training
from planners.bench.scenarios import read_cases
from planners.cli.main import main
from tsa_gym import ControlEnv
from tsa_gym.plant import Plant

SMALL = {"grid_points": 9, "dt": 0.25}
FLAGS = ["--set", "grid_points=9", "dt=0.25"]


def heat(**settings):
    return gym.make("tsa_gym/Heat-v0", **SMALL, **settings)


@pytest.mark.parametrize(
    "algorithm, scenario",
    [
        ("ppo", "nominal"),
        ("ppo", "on-off"),
        ("sac", "nominal"),
        ("td3", "nominal"),
        ("dqn", "on-off"),
    ],
)
def test_the_kept_agent_is_the_best_checkpoint(tmp_path, algorithm, scenario):
    budget = {"training_seeds": 1, "train_steps": 1200}  # past the first updates
    comparison = compare(
        "heat", algorithm, scenarios=scenario, settings=SMALL, agents=tmp_path, **budget
    )
    (run,) = comparison.cases[0].runs
    assert run.status == "ok" and run.notes == []
    curve = np.array(run.training["curve"])
    assert run.costs[0] == pytest.approx(curve[:, 1].min(), 1e-9)
    assert run.environment_steps == 1200 + 4 * len(curve)
    agent = SB3Planner.load(next(tmp_path.iterdir()))
    assert agent.model.gamma == 1 and agent.model._n_updates > 0
    env = heat(action_levels=2 if scenario == "on-off" else None)
    assert rollout(env, agent).cost == pytest.approx(run.costs[0], 1e-9)
    assert env.action_space.contains(agent.act(env.reset()[0]))


@pytest.mark.parametrize("algorithm, steps", [("ppo", 4), ("ppo", 1000), ("sac", 64), ("td3", 64)])
def test_a_small_budget_still_trains(algorithm, steps):
    training = Training(read_cases("heat", "nominal", SMALL)[0].plant, algorithm, 0, steps)
    costs = [cost for _, cost in SB3Planner.from_bytes(training(float)).notes["curve"]]
    assert costs[-1] != costs[0]


def test_ppo_learns():
    comparison = compare("heat", "ppo", settings=SMALL, training_seeds=1, train_steps=10_000)
    untrained = comparison.cases[0].runs[0].training["curve"][0][1]
    optimum = comparison.cases[0].optimum[0]
    assert comparison.rows[0].cost - optimum < 0.2 * (untrained - optimum)


def test_training_never_sees_a_test_seed_and_leaves_global_streams(monkeypatch):
    seeds, start = [], Plant.start

    def recording(self, rngs, *rest):
        seeds.extend(rng.bit_generator.seed_seq.entropy for rng in rngs)
        return start(self, rngs, *rest)

    def streams():
        legacy = np.random.get_state()[1].tolist()  # noqa: NPY002
        return random.getstate(), legacy, torch.get_rng_state().tolist()

    monkeypatch.setattr(Plant, "start", recording)
    before, budget = streams(), {"training_seeds": 1, "train_steps": 32}
    settings = SMALL | {"process_noise": 0.05}
    comparison = compare("heat", "ppo,zero", settings=settings, episodes=20, **budget)
    assert streams() == before
    assert comparison.cases[0].seeds == list(range(20))
    while_training = set(seeds[:16])
    assert len(while_training) == 16 and min(while_training) >= 2**32
    validation = sorted({seed for seed in seeds if seed and 20 <= seed < 2**32})
    env = heat(process_noise=0.05)
    level = np.mean([rollout(env, planners.ZeroPlanner(env), seed).cost for seed in validation])
    assert comparison.cases[0].runs[1].validation_cost == pytest.approx(level)


def test_agents_are_reused_for_their_own_configuration_only(tmp_path, monkeypatch):
    flags = ["heat", *FLAGS, "--training-seeds", "2", "--train-steps", "200"]
    assert train_rl.main([*flags, "--algorithms", "ppo,dqn", "--agents", str(tmp_path)]) == 0

    def refuse(self, report):
        raise RuntimeError("had to train")

    def statuses(**changes):
        arguments = {"settings": SMALL, "training_seeds": 2, "train_steps": 200} | changes
        comparison = compare("heat", "ppo,dqn", agents=tmp_path, **arguments)
        return [run.status for run in comparison.cases[0].runs]

    monkeypatch.setattr(Training, "__call__", refuse)
    assert statuses() == statuses(scenarios="model-mismatch", seed=9) == ["ok", "ok", "skipped"]
    assert statuses(training_seeds=3) == ["ok", "ok", "failed", "skipped"]
    assert statuses(train_steps=201)[:2] == ["failed"] * 2
    assert statuses(settings=SMALL | {"diffusivity": 0.16})[:2] == ["failed"] * 2
    assert statuses(initial_state=np.ones(9))[:2] == ["failed"] * 2


def test_an_agent_from_other_versions_says_so(monkeypatch):
    monkeypatch.setattr("planners.bench.rl.training.versions", lambda: {"torch": "0.1"})
    (row,) = compare("heat", "ppo", settings=SMALL, training_seeds=1, train_steps=16).rows
    assert row.notes == ["trained under torch 0.1"]


@pytest.fixture(scope="module")
def users_model():
    """A model trained under VecNormalize, and its cost as stable-baselines3 measures it."""
    envs = VecNormalize(make_vec_env(heat, seed=0), norm_reward=False)
    model = sb3.A2C("MlpPolicy", envs, learning_rate=0.01, seed=0).learn(200)
    envs.training = False
    return model, -evaluate_policy(model, envs, 1)[0]


def test_a_live_model_joins_with_its_normalisation(users_model):
    model, cost = users_model
    assert compare("heat", [model], settings=SMALL).rows[0].cost == pytest.approx(cost, abs=1e-6)
    assert rollout(heat(), model).cost != pytest.approx(cost, abs=1e-5)
    for twin in (copy.deepcopy(SB3Planner(model)), pickle.loads(pickle.dumps(SB3Planner(model)))):
        assert rollout(heat(), twin).cost == pytest.approx(cost, abs=1e-6)


def test_saved_models_join_from_the_command_line(tmp_path, monkeypatch, users_model):
    model, cost = users_model
    monkeypatch.chdir(tmp_path)
    model.save("bare.zip")
    model.get_vec_normalize_env().save("stats.pkl")
    (tmp_path / "cut.zip").write_bytes((tmp_path / "bare.zip").read_bytes()[:500])
    sb3.DQN("MlpPolicy", heat(action_levels=2), buffer_size=1).save("dqn.zip")
    files = ["mine=bare.zip,stats.pkl", "bare.zip", "cut.zip", "dqn.zip", "odd=bare.zip,cut.zip"]
    assert main(["compare", "heat", "--planners=", *(f"--model={f}" for f in files), *FLAGS]) == 1
    mine, bare, cut, dqn, odd = Comparison.load(next(tmp_path.glob("results/heat-*"))).rows
    assert mine.cost == pytest.approx(cost, abs=1e-6) and mine.notes == []
    assert "VecNormalize" in bare.notes[0] and "damaged" in cut.notes[0]
    assert "Discrete(2)" in dqn.notes[0] and "normalisation file" in odd.notes[0]


@pytest.mark.parametrize("name", ["TSAPlanner", "LQRPlanner", "MPCPlanner"])
def test_evaluate_policy_takes_a_planner(name):
    for env in (Monitor(gym.make("tsa_gym/Heat-v0")), make_vec_env("tsa_gym/Heat-v0", 3)):
        mean, spread = evaluate_policy(getattr(planners, name)(env), env, n_eval_episodes=4)
        assert mean == pytest.approx(-0.010042927, abs=1.5e-6) and spread < 1e-6


def test_the_clone_is_near_the_optimum(tmp_path):
    path = tmp_path / "clone.zip"
    assert clone_planner.main(["--episodes=10", "--updates=200", f"--out={path}"]) == 0
    assert rollout(gym.make("tsa_gym/Heat-v0"), SB3Planner.load(path)).cost < 1.005 * 0.010042927


def test_training_in_a_batch_gives_the_agent_that_separate_copies_would(monkeypatch):
    settings = SMALL | {"process_noise": 0.05, "sensors": 2, "normalize_actions": False}
    training = Training(read_cases("heat", "nominal", settings)[0].plant, "ppo", 0, 128)
    with monkeypatch.context() as patch:
        patch.delattr(ControlEnv, "step")
        batched = SB3Planner.from_bytes(training(float)).notes["curve"]
    monkeypatch.setattr(type(training.setup), "make_batch", lambda setup, copies: None)
    np.testing.assert_allclose(batched, SB3Planner.from_bytes(training(float)).notes["curve"], 1e-6)
