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
        ("Heat", {}, {"polish": False, "risk": 0.2}),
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


def test_trees_are_kept_for_their_own_noise_and_grown_anew_for_another(tmp_path):
    quiet, loud = (make(action_levels=2, process_noise=size) for size in (0.02, 0.3))
    planner = TSAPlanner(quiet)
    cost = rollout(quiet, planner, 0).cost
    planner.save(tmp_path / "file")
    same, other = (TSAPlanner.load(tmp_path / "file", env) for env in (quiet, loud))
    assert rollout(quiet, same, 0).cost == cost
    assert same.stats == planner.stats
    assert rollout(loud, other, 0).cost == rollout(loud, TSAPlanner(loud), 0).cost
    assert other.stats.plans == 1


def test_a_plan_of_trees_alone_keeps_its_values(tmp_path):
    planner = TSAPlanner(make(dt=0.2), "nearest", polish=False)
    obs = np.append(1.001 * rollout(make(dt=0.2), planner).states[2], 0.4)
    planner.save(tmp_path / "file")
    loaded = TSAPlanner.load(tmp_path / "file", make(dt=0.2))
    assert (loaded.act(obs), loaded.stats.plans) == (planner.act(obs), 1)


@pytest.mark.parametrize(
    "name", ["surface/table", "rest/centres", "offsets", "axes", "nodes", "widths"]
)
def test_a_damaged_tree_is_named(name, tmp_path):
    env, key = make(action_levels=2, process_noise=0.05, dt=0.25), f"tree0/level2/{name}"
    rollout(env, planner := TSAPlanner(env), 0)
    planner.save(tmp_path / "file")
    rewrite(tmp_path / "file", lambda a: a.update({key: np.append(a[key], [1.0])}))
    with pytest.raises(ValueError, match="damaged"):
        TSAPlanner.load(tmp_path / "file", env)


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
