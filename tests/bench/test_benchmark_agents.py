"""The script that makes the manual's tables against RL agents."""

import benchmark_agents
import pytest

from planners import compare

SMALL = {"grid_points": 9, "dt": 0.25}


def test_a_cell_is_the_paired_gap_to_tsa_and_stored_agents_are_reused(
    tmp_path, monkeypatch, capsys
):
    table = benchmark_agents.Table("Small", [("heat", "random-start")])
    monkeypatch.setattr(benchmark_agents, "TABLES", [table])
    monkeypatch.setattr(benchmark_agents, "SETTINGS", {"heat": SMALL})
    monkeypatch.setattr("planners.bench.report.figures.figures", lambda case: {})
    budget = {"training_seeds": 1, "train_steps": 32, "agents": tmp_path / "agents"}
    tsa, ppo = compare(
        "heat", "tsa,ppo", scenarios="random-start", settings=SMALL, episodes=4, **budget
    ).rows
    flags = [f"--{name}={tmp_path / name}" for name in ("out", "agents", "images")]
    assert benchmark_agents.main([*flags, "--episodes=4", "--train-steps=32", "--no-training"]) == 0
    line = next(line for line in capsys.readouterr().out.splitlines() if "| heat" in line)
    _, cost, _, _, gap, untrained, _ = line.strip("| ").split(" | ")
    assert float(cost.split()[0]) == pytest.approx(tsa.cost, rel=1e-3)
    found = [float(number) for number in gap.split()[0:3:2]]
    assert found == pytest.approx([ppo.gap_percent, ppo.gap_interval], abs=0.51)
    assert untrained == "–" and len(list((tmp_path / "agents").iterdir())) == 1
    assert (tmp_path / "images" / "heat-compute.png").exists()
