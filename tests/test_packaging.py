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
SHIPPED = ["tsa_gym", "planners", "tsa_gym_command", "pyproject.toml", "README.md", "LICENSE"]
# From the top down. A module belongs to the longest prefix of its name, and imports from nothing
# above it or, outside its own folder, beside it.
LAYERS = [
    "planners.cli",
    "planners.paper",
    "planners.bench",
    "planners.tsa",
    "planners.learning",
    "planners.baselines planners.simulator planners.storage planners.files",
    "planners.base planners.episode",
    "planners.estimators planners.policy",
    "planners.planning",
    "planners.horizon",
    "planners.search",
    "planners.feedback",
    "planners.polish",
    "planners.tree",
    "planners.adapters",
    "planners.core",
    "tsa_gym.registration tsa_gym.sb3",
    "tsa_gym.vec_env",
    "tsa_gym.vector",
    "tsa_gym.env",
    "tsa_gym.plant tsa_gym.rendering",
    "tsa_gym.pdes",
    "tsa_gym",
]
RANKS = {prefix: rank for rank, layer in enumerate(LAYERS) for prefix in layer.split()}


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


def home(module):
    return max((prefix for prefix in RANKS if f"{module}.".startswith(f"{prefix}.")), key=len)


def test_imports_run_one_way():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 50  # raises on a cycle
    crossings = [(a, b) for a in graph for b in graph[a] if home(a) != home(b)]
    assert [(a, b) for a, b in crossings if RANKS[home(b)] <= RANKS[home(a)]] == []


@pytest.mark.parametrize(
    "init", sorted((ROOT / "planners").rglob("__init__.py")), ids=lambda init: init.parent.name
)
def test_a_folder_says_its_job_and_stays_small(init):
    assert ast.get_docstring(ast.parse(init.read_text("utf-8")))
    assert len(list(init.parent.glob("[!_]*.py"))) <= 16


def test_the_tree_planner_takes_nothing_from_the_baselines():
    graph, reached = imports(), {"planners.tsa"}
    while more := set().union(*(graph[module] for module in reached)) - reached:
        reached |= more
    assert "planners.polish.polish" in reached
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
    for kernel in (ROOT / "planners").rglob("*.nbc"):  # saves compiling the same source again
        (copy := site / kernel.relative_to(ROOT)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(kernel, copy)
    options = {"cwd": elsewhere, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in run(sys.executable, "-c", "import planners; print(planners)", **options)
    table = run(site / "bin" / "tsa-gym", "compare", "heat", **options)
    assert table.count("0.010042") >= 2  # the tree planner and LQR
    assert list(elsewhere.rglob("*.png"))
