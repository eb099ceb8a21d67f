"""Comparing on users' ids, environments and problems, sweeping keywords, and drawing meshes."""

import csv
import json
import sys

import gymnasium as gym
import numpy as np
import pytest

from planners import Comparison, LQRPlanner, ZeroPlanner, compare, rollout
from planners.bench import evaluation
from planners.bench.scenarios import read_cases
from planners.cli.main import main
from tsa_gym import ControlEnv, Grid, Problem

TANK = "mine/Tank-v0"


def tank(leak=0.5, **changes):
    system = {"A": -leak, "B": 1, "Q": 1, "R": 0.1, "initial_state": [1.0], "scheme": "euler"}
    clock = {"dt": 0.25, "horizon": 1.0, "control_bounds": (-9, 9)}
    return Problem.linear_quadratic(**system | clock | changes)


def idle_cost(leak, dt=0.25):
    return dt * sum((1 - leak * dt) ** (2 * n) for n in range(round(1 / dt)))


@pytest.fixture(autouse=True)
def registered():
    gym.register(
        TANK, lambda leak=0.5, dt=0.25: ControlEnv(tank(leak, dt=dt)), max_episode_steps=99
    )
    yield
    for name in [name for name in gym.registry if name.startswith("mine/")]:
        del gym.registry[name]


@pytest.fixture
def measured(monkeypatch):
    """The environments of the runs that were really made. Only sweeps are drawn."""
    names, original = [], evaluation.Evaluation.__call__

    def counting(self, report):
        names.append(self.case.plant.name)
        return original(self, report)

    monkeypatch.setattr(evaluation.Evaluation, "__call__", counting)
    monkeypatch.setattr("planners.bench.report.figures.figures", lambda case: {})
    return names


def test_every_kind_of_environment_is_compared_under_its_label_and_stored(tmp_path, measured):
    def environments():
        return {
            "../id": TANK,
            "$\\problem$": tank(0.1),
            "made": ControlEnv(tank(2.0), render_mode="human"),
            "from id": gym.make(TANK, leak=1.0),
            "ours": gym.make("tsa_gym/Heat-v0", diffusivity=0.15),
        }

    comparison = compare(environments(), "zero", out=tmp_path / "out")
    assert [row.environment for row in comparison.rows] == measured == list(environments())
    expected = [*map(idle_cost, (0.5, 0.1, 2.0, 1.0)), 0.013703877]
    assert [row.cost for row in comparison.rows] == pytest.approx(expected)
    assert compare(environments(), "zero", out=tmp_path / "out") == comparison
    assert len(measured) == 5 and [path.name for path in tmp_path.iterdir()] == ["out"]
    assert [row.environment for row in compare([TANK, tank(), TANK], "zero").rows] == [
        TANK,
        "problem",
    ]


@pytest.mark.parametrize(
    "own",
    [
        {"sensors": [[2.0]], "sensor_noise": 0.1, "process_noise": lambda y, u, t: 0.2 * y},
        {"starts": lambda rng: rng.normal(size=1), "normalize_actions": False},
        {"starts": [[1.0], [2.0]], "action_levels": 7},
    ],
)
def test_an_environment_keeps_its_own_keywords_beside_the_given_ones(own):
    given = ControlEnv(tank(), **own)
    given.reset(seed=5)
    planners = {"lqr": "lqr", "fixed": lambda obs: [1]}
    (case,) = compare(given, planners, settings={"initial_spread": 0.3}, episodes=3).cases
    env = ControlEnv(tank(), initial_spread=0.3, **own)
    for run, policy in zip(case.runs, (LQRPlanner(env), planners["fixed"]), strict=True):
        assert run.costs == pytest.approx([rollout(env, policy, seed).cost for seed in range(3)])
    assert case.plant["settings"].keys() == {*own, "initial_spread"}
    assert given.plant.initial_spread == 0 and given.np_random_seed == 5


def test_scenarios_work_on_a_users_id_whose_entry_point_knows_nothing_of_them():
    gym.register("mine/Noisy-v0", lambda leak=0.5: ControlEnv(tank(leak), process_noise=0.7))
    cases = {case.scenario: case for case in read_cases("mine/Noisy-v0", "all")}
    assert cases["process-noise"].plant.make().plant.process_noise == 0.7
    assert cases["random-start"].plant.make().plant.initial_spread == 0.2
    assert cases["on-off"].plant.is_discrete and cases["model-mismatch"].model.problem.A == -0.6
    with pytest.raises(ValueError, match="leak"):
        compare("mine/Noisy-v0", settings={"laek": 1})


def test_changed_code_or_data_behind_an_id_is_run_again(tmp_path, measured):
    def run(leak=0.5, far=50, sensor=1.0):
        def noise(y, u, t):
            return 0.1 + (y > far)

        del gym.registry[TANK]
        gym.register(TANK, lambda: ControlEnv(tank(leak), process_noise=noise, sensors=[[sensor]]))
        compare(TANK, "lqr", episodes=1, out=tmp_path)
        return len(measured)

    assert [run(), run(), run(leak=0.6), run(far=60), run(sensor=2.0)] == [1, 1, 2, 3, 4]


class Leaking(ControlEnv):
    def __init__(self, loss=0.5):
        super().__init__(tank(0.0))
        self.loss = loss

    def step(self, action):
        self.state = self.loss * self.state
        return super().step(action)


def test_a_subclass_runs_its_own_step_for_planners_and_agents(tmp_path, measured):
    budget = {"episodes": 1, "training_seeds": 1, "train_steps": 8, "out": tmp_path}
    zero, ppo = compare(Leaking(), "zero,ppo", **budget).cases[0].runs
    assert zero.costs == pytest.approx([0.25 * sum(0.25**n for n in range(1, 5))])
    assert ppo.costs[0] == pytest.approx(min(cost for _, cost in ppo.training["curve"]))
    assert compare(Leaking(0.0), "zero", **budget).rows[0].cost == 0


def test_a_sweep_is_run_stored_tabulated_and_plotted(tmp_path, measured):
    leaks, steps = [2.0, 0.1, 0.5], (0.25, 0.5)
    made = compare(TANK, "zero,lqr", sweep={"leak": np.array(leaks), "dt": steps}, out=tmp_path)
    comparison = Comparison.load(made.folder)
    rows = [row for row in comparison.rows if row.planner == "zero"]
    assert [row.settings for row in rows] == [{"leak": a, "dt": b} for a in leaks for b in steps]
    assert [row.cost for row in rows] == pytest.approx([idle_cost(**row.settings) for row in rows])
    with (made.folder / "results.csv").open(encoding="utf-8") as file:
        assert json.loads(next(csv.DictReader(file))["settings"]) == rows[0].settings
    assert (
        f"| leak | zero | lqr |\n| --- | --: | --: |\n| 2.0 | {rows[0].cost:.6f} |"
        in made.markdown()
    )
    figures = comparison.figures()
    assert {path.stem for path in made.folder.glob("*.png")} == set(figures) and len(figures) == 5
    axes = figures["mine_Tank-v0-nominal-dt=0.5-leak-sweep"].axes[0]
    expected = [[leak, idle_cost(leak, 0.5)] for leak in sorted(leaks)]
    np.testing.assert_allclose(axes.lines[0].get_xydata().astype(float), expected)
    assert axes.get_xscale() == "log"
    compare(TANK, "zero", sweep={"leak": [0.1, 0.2]}, settings={"dt": 0.5}, out=tmp_path)
    assert len(measured) == 12 + 1


def test_any_keyword_can_be_swept_and_wins_over_the_scenario():
    noises = [0.0, lambda y, u, t: 0.1 + 0 * y, lambda y, u, t: 0.2 + 0 * y]
    sweep = {"process_noise": noises}
    made = compare(tank(), "zero,dqn", scenarios="process-noise", sweep=sweep, episodes=2)
    for size, case in zip((0, 0.1, 0.2), made.cases, strict=True):
        env = ControlEnv(tank(), process_noise=size)
        assert case.runs[0].costs[1] == pytest.approx(rollout(env, ZeroPlanner(env), 1).cost)
    axes = made.figures()["problem-process-noise-process_noise-sweep"].axes[0]
    assert [each.get_text() for each in axes.get_xticklabels()] == [
        "0.0",
        "2: <lambda>",
        "3: <lambda>",
    ]


MODULE = """
import gymnasium as gym
from tsa_gym import ControlEnv, Problem

def make(leak=0.5, scheme="euler"):
    return ControlEnv(Problem.linear_quadratic(
        A=-leak, B=1, Q=1, R=1, initial_state=[1.0], scheme=scheme, dt=0.25, horizon=1.0,
        control_bounds=(-1, 1),
    ))

gym.register("mine/Vat-v0", make)
"""


def test_the_command_imports_a_users_id_and_workers_need_not_register_it(
    tmp_path, monkeypatch, measured
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_vat.py").write_text(MODULE)
    sweeps = ["--sweep", "control_bounds=(1,2),(0,1)", "scheme=euler", "leak=[2]"]
    assert main(["compare", "vat=my_vat:mine/Vat-v0", "--planners=zero", "--jobs=2", *sweeps]) == 0
    pushed, idle = Comparison.load(next(tmp_path.glob("results/vat-*"))).rows
    assert idle.settings == {"control_bounds": [0, 1], "scheme": "euler", "leak": 2}
    assert pushed.cost > idle.cost == pytest.approx(idle_cost(2.0))


def fading(grid, start):
    size = len(start)
    system = {"A": -np.eye(size), "B": np.ones(size), "initial_state": start}
    return tank(**system, horizon=0.75, grid=grid)


def test_a_state_is_drawn_on_its_mesh_and_not_in_its_gaps(tmp_path):
    points = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1], [0, 2], [1, 2]], float)
    cells = [[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4], [3, 4, 7], [3, 7, 6]]
    free = [4, 2, 7, 1, 5, 3, 6]  # the field x + 2y is zero at the held corner
    problem = fading(Grid.mesh(points, cells, free), points[free] @ [1, 2])
    made = compare(problem, "zero", out=tmp_path)
    panels = Comparison.load(made.folder).figures()["problem-nominal-mesh"].axes[:4]
    x, y = np.meshgrid(*[(np.arange(64) + 0.5) / 32] * 2)
    for n, axes in enumerate(panels):
        expected = np.where((x > 1) & (y > 1), np.nan, 0.75**n * (x + 2 * y))
        np.testing.assert_allclose(axes.images[0].get_array().filled(np.nan), expected, rtol=6e-3)
    assert (made.folder / "problem-nominal-mesh.png").exists()


def test_a_line_mesh_is_put_in_order_and_a_solid_one_has_no_x():
    line = fading(Grid.mesh([0.5, 1.0, 0.0], [[2, 0], [0, 1]]), [2.0, 3.0, 1.0])
    solid = fading(Grid.mesh(np.eye(4)[:, 1:], [[0, 1, 2, 3]]), np.ones(4))
    first, second = (c.runs[0].history for c in compare({"a": line, "b": solid}, "zero").cases)
    assert (first["x"], first["states"][0], second["x"]) == ([0, 0.5, 1], [1, 2, 3], None)
