import json

import gymnasium as gym
import numpy as np
import pytest

from planners import TSAPlanner, rollout


def make(name="Heat", **keywords):
    return gym.make(f"tsa_gym/{name}-v0", **keywords)


@pytest.fixture
def saved(tmp_path):
    planner = TSAPlanner(make())
    rollout(make(), planner)
    planner.save(tmp_path / "heat.planner")
    return tmp_path / "heat.planner"


def rewrite(path, change):
    arrays = dict(np.load(path, allow_pickle=False))
    change(arrays)
    with path.open("wb") as file:
        np.savez(file, **arrays)


@pytest.mark.parametrize(
    ("name", "keywords", "arguments"),
    [
        ("Heat", {}, {}),
        ("Heat", {}, {"feedback": "nearest", "controls": 5, "tolerance": 0.01, "lookahead": 8}),
        ("Heat", {"action_levels": 2}, {"width": np.int64(50)}),
        ("Heat", {"min_temperature": -0.5}, {}),
        ("AllenCahn", {"horizon": 1.0}, {}),
        ("AllenCahn", {"horizon": 1.0}, {"reduce": True}),
    ],
)
@pytest.mark.parametrize("steps_before", [0, 6])
def test_a_loaded_planner_takes_identical_actions(
    name, keywords, arguments, steps_before, tmp_path
):
    env = make(name, process_noise=0.15, **keywords)
    planner, (obs, _) = TSAPlanner(env, **arguments), env.reset(seed=0)
    for _ in range(steps_before):
        obs = env.step(planner.act(obs))[0]
    planner.save(tmp_path / "file")
    loaded = TSAPlanner.load(tmp_path / "file", make(name, **keywords))
    assert loaded.stats == planner.stats
    for _ in range(12):
        action = planner.act(obs)
        np.testing.assert_array_equal(loaded.act(obs), action)
        obs = env.step(action)[0]
    assert loaded.stats.plans == planner.stats.plans


@pytest.mark.parametrize("share", [0.0, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_named(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        TSAPlanner.load(saved, make())


@pytest.mark.parametrize(
    "change",
    [
        lambda arrays: arrays.pop("header"),
        lambda arrays: arrays.pop("plan0/span"),
        lambda arrays: arrays.update({"plan0/coupling": arrays["plan0/coupling"][:3]}),
        lambda arrays: arrays.update({"disturbances": np.array([print], dtype=object)}),
    ],
)
def test_a_damaged_file_is_named(saved, change):
    rewrite(saved, change)
    with pytest.raises(ValueError, match="damaged"):
        TSAPlanner.load(saved, make())


def test_a_newer_format_asks_for_an_upgrade(saved):
    def bump(arrays):
        arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | {"format_version": 99})

    rewrite(saved, bump)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        TSAPlanner.load(saved, make())


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"diffusivity": 0.151}, "dynamics"),
        ({"control_weight": 0.02}, "running cost"),
        ({"dt": 0.1}, "dt"),
        ({"grid_points": 50}, "state size"),
        ({"control_bounds": (-2, 0)}, "control bounds"),
        ({"action_levels": 2}, "control set"),
        ({"min_temperature": 0.0}, "constraint"),
    ],
)
def test_a_different_problem_is_named(saved, keywords, cause):
    with pytest.raises(ValueError, match=f"different problem.*{cause}"):
        TSAPlanner.load(saved, make(**keywords))


def test_an_interrupted_save_keeps_the_old_file(saved, monkeypatch):
    before = saved.read_bytes()

    def interrupted(file, **arrays):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez_compressed", interrupted)
    with pytest.raises(KeyboardInterrupt):
        TSAPlanner(make()).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
