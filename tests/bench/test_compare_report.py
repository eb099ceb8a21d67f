"""The report's files, and the `tsa-gym` command."""

import base64
import csv
import io
import json
import subprocess
import sys
from dataclasses import asdict
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib import image

from planners import compare
from planners.bench.comparison import Comparison
from planners.cli.main import main
from tsa_gym.registration import EQUATIONS

FIXTURE = Path(__file__).parents[1] / "fixtures" / "results-format-1.json"
LABELS = ['<script>alert("x")</script>', "=1+1", r"$\nope$ | *b*", "_under, «ü»"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    planners = dict(zip(LABELS, ["lqr", "zero", "lqr", "zero"], strict=True))
    out = tmp_path_factory.mktemp("report")
    return compare("heat", planners, scenarios="random-start", episodes=3, seed=5, out=out)


def test_the_page_is_self_contained_and_labels_stay_text(report):
    page = Page((report.folder / "report.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags and set(LABELS) <= set(page.texts)
    assert any("given the model" in text for text in page.texts)
    assert len(page.links) == 2
    for link in page.links:
        content = base64.b64decode(link.removeprefix("data:image/png;base64,"), validate=True)
        assert image.imread(io.BytesIO(content)).std() > 0.05


def test_the_csv_has_the_rows_and_no_formula(report):
    with (report.folder / "results.csv").open(encoding="utf-8", newline="") as file:
        lines = list(csv.DictReader(file))
    assert [line["planner"] for line in lines] == [LABELS[0], "'=1+1", *LABELS[2:]]
    assert [float(line["cost"]) for line in lines] == [row.cost for row in report.rows]
    assert (lines[0]["format"], lines[0]["first_seed"], lines[0]["episodes"]) == ("1", "5", "3")
    assert json.loads(lines[0]["versions"])["numpy"] == np.__version__


def test_markdown_keeps_its_columns(report):
    text = (report.folder / "tables.md").read_text(encoding="utf-8")
    lines = [line for line in text.splitlines() if line.startswith("|")]
    assert [line.replace(r"\|", "").count("|") for line in lines] == [9] * 6
    assert "<script>" not in text


def test_results_come_back_as_they_were_written(report):
    assert Comparison.load(report.folder) == report


def test_a_result_file_of_format_1_still_reads(tmp_path):
    """Never regenerate the fixture: it stands for the files that users have."""
    loaded = Comparison.load(FIXTURE)
    stored = json.loads(FIXTURE.read_text())["summary"]
    assert {row["status"] for row in stored} == {"ok", "failed", "skipped"}
    for row, expected in zip(loaded.rows, stored, strict=True):
        found = asdict(row)
        assert found.pop("notes") == expected.pop("notes")
        assert {name: found[name] for name in expected} == pytest.approx(expected)
    learning = loaded.figures()["heat-random-start-learning"].axes[0]
    assert [text.get_text().strip() for text in learning.get_legend().texts] == [
        "ppo",
        "tsa",
        "lqr",
    ]


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "[1, 2]", "not a comparison"),
        (lambda text: text.replace('"format":1', '"format":2'), "Upgrade"),
    ],
)
def test_an_unreadable_result_file_is_refused(tmp_path, change, message):
    (tmp_path / "results.json").write_text(change(FIXTURE.read_text()))
    with pytest.raises(ValueError, match=message):
        Comparison.load(tmp_path)


def test_plain_compare_needs_no_extra_and_a_missing_one_is_one_line(tmp_path):
    script = """
import sys
sys.modules.update(dict.fromkeys(["stable_baselines3", "torch", "osqp", "dask", "distributed"]))
from planners.cli.main import main
assert "matplotlib" not in sys.modules
flags = [[], ["--planners=ppo"], ["--scheduler=unused"], ["--planners=mpc"]]
print([main(["compare", "heat", *each]) for each in flags])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, encoding="utf-8"
    )
    assert done.stdout.endswith("[0, 2, 2, 0]\n"), done.stderr
    assert [line.split("install ")[-1] for line in done.stderr.splitlines()] == [
        '".[rl]"',
        '".[cluster]"',
    ]
    assert any(line.split()[:2] == ["lqr", "0.0100429"] for line in done.stdout.splitlines())
    assert any(line.startswith("tree-only  ") for line in done.stdout.splitlines())
    assert len(list(tmp_path.glob("results/heat-*/heat-nominal-histories.png"))) == 2  # and MPC's


def test_settings_and_an_initial_state_reach_the_environment(tmp_path):
    x = np.linspace(0, 1, 101)
    np.savetxt(tmp_path / "start.csv", np.column_stack([x, 2 * (x - x**2)]), delimiter=",")
    arguments = ["compare", "Heat-v0", "--planners", "zero", "--out", str(tmp_path)]
    arguments += ["--set", "control_bounds=-2,0", "--set", "scheme=implicit_euler"]
    assert main([*arguments, "--initial-state", str(tmp_path / "start.csv")]) == 0
    loaded = Comparison.load(next(tmp_path.glob("heat-*")))
    assert loaded.rows[0].cost == pytest.approx(4 * 0.013703877)
    assert loaded.cases[0].plant["settings"]["control_bounds"] == [-2, 0]


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ("haet", "Choose one of: heat"),
        ("heat --planners tsa,lrq", "'lrq'"),
        ("heat --scenarios windy", "'windy'"),
        ("heat --set difusivity=1", "diffusivity"),
        ("heat --set dt=0.3", "does not divide"),
        ("heat --set dt=fast", "finite number"),
        ("heat --set process_noise=-1", "negative"),
        ("heat --episodes 0", "episodes"),
        ("heat --jobs 0", "jobs"),
        ("heat --planners ppo --train-steps 0", "train_steps"),
        ("heat --planners ppo --train-steps 1000000000000", "train_steps is 1,000,000,000,000"),
        ("heat --planners mppi --training-seeds 1000000000", "training_seeds is 1,000,000,000"),
        ("heat --episodes 1000000000", "episodes is 1,000,000,000"),
        ("heat --worker-timeout 0", "worker_timeout"),
        ("heat --model nowhere.zip", "nowhere.zip"),
        ("heat --initial-state nowhere.txt", "nowhere.txt"),
        ("heat wave --initial-state taken", "one environment"),
        ("heat --out taken/below", "not a folder"),
        ("heat --planners ppo --agents taken", "not a folder"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    Path("taken").write_text("mine")
    assert main(["compare", *arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


def test_running_out_of_memory_is_said_in_words(monkeypatch, capsys):
    def hungry(*_):
        raise MemoryError

    assert "Memory ran out" in compare("heat", [hungry]).rows[0].notes[0]
    monkeypatch.setattr("planners.bench.comparison.read_cases", hungry)
    assert main(["compare", "heat"]) == 2
    assert "Memory ran out" in capsys.readouterr().err


def test_list_names_everything_that_compare_takes(capsys):
    assert main(["list"]) == 0
    words = set(capsys.readouterr().out.split())
    assert {*EQUATIONS.values(), "diffusivity=0.15", "sensor_noise=0.0"} <= words
    assert {"tsa-nearest", "mppi", "dqn", "model-mismatch", "process_noise=0.2"} <= words
    assert main(["list", "allen-cahn"]) == 0
    assert "actuators" in capsys.readouterr().out
