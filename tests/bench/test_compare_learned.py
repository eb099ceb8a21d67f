"""`tsa-learned` is trained, kept and charged as the agents are."""

from unittest import mock

import numpy as np
import pytest

from planners import Comparison, TSAPlanner, compare, rollout
from planners.bench.rl.learning import Learning
from tsa_gym import ControlEnv, Problem

TANK = Problem.linear_quadratic(
    A=0.5, B=1, Q=1, R=0.1, initial_state=[1.0], dt=0.25, horizon=1.0, control_bounds=(-9, 9)
)
SPREAD = {"initial_spread": 0.2}
BUDGET = {"settings": SPREAD, "episodes": 2, "training_seeds": 1, "train_steps": 40}


def test_it_learns_on_seeds_of_its_own_and_is_charged_every_step(tmp_path, monkeypatch):
    seeds, reset, step = [], ControlEnv.reset, ControlEnv.step

    def resetting(env, *, seed=None):
        env.seeded = getattr(env, "seeded", None) if seed is None else seed
        return reset(env, seed=seed)

    def stepping(env, action):
        seeds.append(env.seeded)
        return step(env, action)

    with monkeypatch.context() as patch:
        patch.setattr(ControlEnv, "reset", resetting)
        patch.setattr(ControlEnv, "step", stepping)
        patch.setattr("planners.bench.rl.agents.find_spec", lambda name: None)
        patch.setattr("planners.bench.rl.agents.require", None)  # it needs no extra
        made = compare(TANK, "tsa-learned", agents=tmp_path, **BUDGET)
    (row,), (run,) = made.rows, made.cases[0].runs
    assert (row.kind, row.status) == ("agent", "ok") and abs(row.gap_percent) < 0.1
    assert 20 < row.environment_steps == sum(seed >= 2**32 for seed in seeds) <= 40
    assert "tsa-learned 1 × 40" in " ".join(str(made).split())

    env = ControlEnv(TANK, **SPREAD)
    planner = TSAPlanner.load(next(tmp_path.iterdir()), env)
    assert run.costs == pytest.approx([rollout(env, planner, seed).cost for seed in range(2)])
    validated = np.mean([rollout(env, planner, 2**31 + i).cost for i in range(32)])
    assert run.training["curve"][-1] == [row.environment_steps, pytest.approx(validated)]

    with mock.patch.object(Learning, "__call__", side_effect=RuntimeError("had to learn")):
        again = compare(TANK, "tsa-learned,lqr", agents=tmp_path, out=tmp_path / "out", **BUDGET)
        assert compare(TANK, "tsa-learned", agents=tmp_path, **BUDGET | {"train_steps": 41}).failed
    assert again.rows[0].cost == row.cost
    axes = Comparison.load(again.folder).figures()["problem-nominal-learning"].axes[0]
    assert axes.lines[0].get_xdata().tolist() == [steps for steps, _ in run.training["curve"]]
    assert axes.lines[0].get_marker() != "None"  # or a single round would draw nothing


def test_it_is_skipped_where_the_state_is_hidden():
    (row,) = compare("heat", "tsa-learned", scenarios="sensors").rows
    assert (row.status, row.notes) == ("skipped", ["needs to observe the whole state"])
