"""The project as it is shipped: its layers, and an install from outside the checkout."""

import ast
import graphlib
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SHIPPED = ["tsa_gym", "planners", "pyproject.toml", "README.md", "LICENSE"]
# A module belongs to the first layer that its name starts with, and imports from no earlier rank.
RANKS = {
    "planners.bench": 0,
    "planners.tree": 2,
    "planners": 1,
    "tsa_gym.pdes": 4,
    **{f"tsa_gym.{name}": 3 for name in ("env", "vector", "plant", "registration", "rendering")},
    "tsa_gym": 5,
}


def imports():
    files = [path for package in SHIPPED[:2] for path in (ROOT / package).rglob("*.py")]
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in files}
    graph = {}
    for name, path in modules.items():
        found = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                found |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            elif isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
        if not name.endswith("__init__"):
            graph[name] = found & set(modules)
    return graph


def rank(module):
    return next(rank for prefix, rank in RANKS.items() if f"{module}.".startswith(f"{prefix}."))


def test_imports_run_one_way():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 50  # raises on a cycle
    assert [(a, b) for a in graph for b in graph[a] if rank(b) < rank(a)] == []


def test_the_tree_planner_takes_nothing_from_the_baselines():
    graph, reached = imports(), {"planners.tsa"}
    while more := set().union(*(graph[module] for module in reached)) - reached:
        reached |= more
    assert "planners.tree.polish" in reached
    assert not [module for module in reached if "baselines" in module]


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_wheel_built_from_a_git_url_runs_elsewhere(tmp_path):
    source, wheels, site, elsewhere = (tmp_path / name for name in ("src", "dist", "site", "work"))
    source.mkdir()
    elsewhere.mkdir()
    for name in SHIPPED:
        if (ROOT / name).is_dir():
            shutil.copytree(
                ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__")
            )
        else:
            shutil.copy(ROOT / name, source)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]:
        run(*git, *arguments, cwd=source)
    pip, offline = [sys.executable, "-m", "pip"], ["--no-deps", "--no-index"]
    run(*pip, "wheel", *offline, "--no-build-isolation", "-w", wheels, f"git+{source.as_uri()}")
    (wheel,) = wheels.iterdir()
    assert {"tsa_gym/py.typed", "planners/py.typed"} <= set(zipfile.ZipFile(wheel).namelist())
    run(*pip, "install", *offline, "--target", site, wheel)
    options = {"cwd": elsewhere, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in run(sys.executable, "-c", "import planners; print(planners)", **options)
    table = run(site / "bin" / "tsa-gym", "compare", "heat", **options)
    assert table.count("0.010042") >= 2  # the tree planner and LQR
    assert list(elsewhere.rglob("*.png"))
