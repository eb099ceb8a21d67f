"""What `compare` measures: scenarios, pairing, intervals, users' planners, and stored runs."""

import functools
import json
import sys
import threading
import types
import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tsa_gym
from planners import Comparison, LQRPlanner, MPPIPlanner, TSAPlanner, ZeroPlanner, compare, rollout
from planners.bench import evaluation
from planners.bench.identity import problem_digest
from planners.bench.scenarios import read_cases
from planners.bench.summary import half_width
from planners.cli.main import main

SMALL = {"grid_points": 9, "dt": 0.25}


def integrator(scale=1.0, **changes):
    arguments = {"A": 0.0, "B": scale, "Q": scale**-2, "R": 0.1, "initial_state": [scale]}
    arguments |= {"dt": 0.25, "horizon": 1.0, "control_bounds": (-5, 5)}
    return tsa_gym.Problem.linear_quadratic(**arguments | changes)


def by_label(comparison):
    return {row.planner: row for row in comparison.rows}


def test_heat_has_the_known_costs():
    rows = by_label(compare("heat"))
    assert rows["lqr"].cost == pytest.approx(0.010042927, abs=1e-9)
    assert rows["zero"].cost == pytest.approx(0.013703877, abs=1e-9)
    assert rows["zero"].gap_percent == pytest.approx(100 * (0.013703877 / 0.010042927 - 1), 1e-6)
    assert -1e-6 < rows["tsa"].gap_percent < 0.01
    assert {row.reference for row in rows.values()} == {"exact optimum"}
    assert rows["lqr"].notes == [] and rows["lqr"].environment_steps == 0


def test_each_half_of_the_tree_planner_can_be_compared_alone():
    rows = by_label(compare("heat", "tsa,tree-only,polish-only", scenarios="on-off"))
    assert rows["polish-only"].cost > 1.01 * rows["tsa"].cost  # rounding loses to a search
    assert rows["tree-only"].cost < rows["polish-only"].cost
    rows = by_label(compare("heat", "tree-only,polish-only"))
    env = gym.make("tsa_gym/Heat-v0")
    assert rows["tree-only"].cost == rollout(env, TSAPlanner(env, polish=False)).cost
    assert rows["tree-only"].cost != rollout(env, TSAPlanner(env)).cost
    assert abs(rows["polish-only"].gap_percent) < 1e-5


def test_lqr_is_said_to_be_linearised_on_advection():
    assert "lqr: linearised" in str(compare("advection", "lqr", settings=SMALL))


def test_costs_and_paired_gaps_are_those_of_a_plain_loop():
    settings = SMALL | {"process_noise": 0.05}
    env, costs = gym.make("tsa_gym/Heat-v0", **settings), {}
    for name, planner in (("lqr", LQRPlanner(env)), ("zero", ZeroPlanner(env))):
        costs[name] = np.zeros(6)
        for i in range(6):
            obs, done = env.reset(seed=40 + i)[0], False
            while not done:
                obs, reward, done, _, _ = env.step(planner.act(obs))
                costs[name][i] -= reward
    zero = by_label(compare("heat", "lqr,zero", settings=settings, episodes=6, seed=40))["zero"]
    assert zero.cost == pytest.approx(costs["zero"].mean(), 1e-12)
    assert zero.reference == "best run (lqr)"
    paired = stats.ttest_rel(costs["zero"], costs["lqr"]).confidence_interval()
    found = zero.gap_percent - zero.gap_interval, zero.gap_percent + zero.gap_interval
    assert found == pytest.approx(100 * np.array(paired) / costs["lqr"].mean())


def test_all_planners_meet_the_same_starts_and_disturbances():
    seen = {0.0: [], 0.5: []}

    def constant(action):
        return lambda obs: seen[action].append(obs[0]) or [action]

    noise = {"initial_spread": 1.0, "process_noise": 1.0, "sensor_noise": 0.1}
    compare(integrator(), {"a": constant(0.0), "b": constant(0.5)}, settings=noise, episodes=3)
    idle, pushed = (np.reshape(states, (3, 4)) for states in seen.values())
    assert len(set(idle[:, 0])) == 3
    np.testing.assert_allclose(pushed - idle, np.tile(2.5 * 0.25 * np.arange(4), (3, 1)), atol=1e-5)


def test_each_random_start_has_its_own_exact_optimum():
    comparison = compare(integrator(), "lqr", scenarios="random-start", episodes=4)
    (case,) = comparison.cases
    assert len(set(case.optimum)) == 4
    assert case.optimum == pytest.approx(case.runs[0].costs, 1e-8)  # no bound binds


def test_scenarios_scale_with_the_state():
    small, large = (
        read_cases(integrator(scale), "random-start,process-noise,sensor-noise,tight-bounds")
        for scale in (1.0, 1000.0)
    )
    for one, other in zip(small[:3], large[:3], strict=True):
        ((name, size),) = one.plant.settings.items()
        assert size > 0 and other.plant.settings == {name: pytest.approx(1000 * size)}
    assert small[3].plant.settings == large[3].plant.settings


@pytest.mark.parametrize("source", ["heat", integrator(), integrator(control_bounds=None)])
def test_tight_bounds_bind(source):
    nominal, tight = compare(source, "lqr", scenarios="nominal,tight-bounds").cases
    assert tight.optimum[0] > 1.01 * nominal.optimum[0]


def test_model_mismatch_misleads_the_planner_and_leaves_the_plant():
    plant, model = (gym.make("tsa_gym/Heat-v0", diffusivity=value) for value in (0.1, 0.12))
    comparison = compare("heat", "lqr", scenarios="model-mismatch", settings={"diffusivity": 0.1})
    assert comparison.cases[0].model["settings"] == {"diffusivity": 0.12}
    assert comparison.rows[0].cost == pytest.approx(rollout(plant, LQRPlanner(model)).cost, 1e-12)
    assert comparison.rows[0].gap_percent > 0.01


def test_a_size_that_the_user_sets_wins_over_the_scenarios():
    (case,) = read_cases("heat", "process-noise", {"process_noise": 0.3})
    assert case.plant.settings == {"process_noise": 0.3}


def test_a_tasks_own_noise_makes_its_episodes_random_and_wins_too():
    for case in read_cases("hot_rod", "nominal,process-noise"):
        assert case.plant.is_random
        assert case.plant.description["settings"] == {"process_noise": 0.2}
    assert not read_cases("hot_rod", "nominal", {"process_noise": 0})[0].plant.is_random


def test_planners_are_told_the_noise_that_they_meet():
    told = []

    class Listens(ZeroPlanner):
        def __init__(self, env):
            told.append((env.plant.initial_spread, env.plant.process_noise, env.plant.sensor_noise))
            super().__init__(env)

    for scenario, settings, expected in [
        ("random-start", {}, (0.05, 0, 0)),
        ("process-noise", {}, (0, 0.05, 0)),
        ("sensor-noise", {}, (0, 0, 0.025)),
        ("model-mismatch", {"process_noise": 0.3}, (0, 0.3, 0)),
    ]:
        told.clear()
        compare("heat", [Listens], scenarios=scenario, settings=SMALL | settings, episodes=1)
        assert set(told) == {expected}


def test_unbounded_controls_can_be_compared_and_stored(tmp_path, measured):
    free = {"control_bounds": (-np.inf, np.inf)}
    comparison = compare(integrator(), {"push": lambda obs: [-4.0]}, settings=free, out=tmp_path)
    assert comparison.rows[0].cost == pytest.approx(0.25 * (1 + 0 + 1 + 4) + 0.1 * 16)
    assert Comparison.load(comparison.folder) == comparison


def test_another_start_leaves_the_users_problem_alone():
    problem = integrator()
    costs = [compare(problem, "zero", initial_state=y).rows[0].cost for y in ([3.0], None)]
    assert costs == pytest.approx([9.0, 1.0])


@given(st.lists(st.floats(-10, 10), min_size=2, max_size=9), st.sampled_from([1e-9, 1, 1e290]))
def test_one_seed_or_one_episode_gives_students_interval(values, scale):
    expected = scale * stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    for table in (scale * np.array([values]), scale * np.array([values]).T):
        assert half_width(table) == pytest.approx(expected, abs=1e-12 * scale)


@pytest.mark.parametrize("by_seed, by_episode", [(1.0, 0.1), (0.1, 1.0), (0.3, 1.0)])
def test_the_interval_covers_the_mean_when_seeds_share_episodes(by_seed, by_episode):
    rng = np.random.default_rng(0)
    tables = by_seed * rng.normal(size=(1500, 3, 1)) + by_episode * rng.normal(size=(1500, 1, 30))
    tables += 0.1 * rng.normal(size=tables.shape)
    assert 0.92 < np.mean([abs(table.mean()) < half_width(table) for table in tables]) < 0.98


def test_one_random_episode_has_no_interval():
    comparison = compare(integrator(), "zero", scenarios="process-noise", episodes=1)
    assert comparison.rows[0].cost_interval is None and "± ?" in str(comparison)


def test_breaking_a_constraint_does_not_make_the_best_known():
    problem = integrator(constraint=lambda y, t: 0.9 - y[:, 0])
    noisy = {"settings": {"process_noise": 1e-3}, "episodes": 2}  # so no optimum is known
    rows = by_label(compare(problem, "lqr,zero", **noisy))
    assert rows["lqr"].gap_percent < 0 and "in 2 of 2 episodes" in rows["lqr"].notes[-1]
    assert rows["zero"].gap_percent == 0


def test_a_diverging_planner_is_reported_and_drawn(tmp_path):
    problem = integrator(A=100.0, scheme="euler", horizon=2.0)
    comparison = compare(problem, "zero,lqr", out=tmp_path)
    assert "zero: diverged in 1 of 1 episodes" in str(comparison)
    assert (comparison.folder / "problem-nominal-histories.png").exists()


def test_every_kind_of_users_planner_joins():
    class Acts:
        def __init__(self):
            self.lock = threading.Lock()  # so that it cannot be copied

        def reset(self):
            self.steps = 0

        def act(self, obs):
            self.steps += 1
            return [0.0 if self.steps <= 4 else 1.0]

    class Predicts:
        def predict(self, obs, deterministic):
            return np.zeros(1), None

    def function(obs):
        return [0.0]

    planners = [
        Acts(),
        Predicts(),
        function,
        ZeroPlanner,
        functools.partial(MPPIPlanner, samples=8),
    ]
    rows = by_label(compare(integrator(), planners, episodes=2))
    assert list(rows) == ["Acts", "Predicts", "function", "ZeroPlanner", "MPPIPlanner"]
    assert [row.cost for row in rows.values()][:4] == pytest.approx([1.0] * 4)
    assert [row.kind for row in rows.values()] == ["supplied"] * 3 + ["planner"] * 2
    assert rows["MPPIPlanner"].cost < 0.9


def test_a_failure_stays_in_its_row(tmp_path):
    planners = {"nan": lambda obs: [np.nan], "zero": "zero", "quits": lambda obs: exit(3)}
    comparison = compare(integrator(), planners, out=tmp_path)
    assert comparison.failed and [r.status for r in comparison.rows] == ["failed", "ok", "failed"]
    assert "NaN" in comparison.rows[0].notes[0]
    assert comparison.rows[1].cost == pytest.approx(1.0)


def test_text_that_no_file_could_hold_is_escaped(tmp_path, measured):
    class Unspeakable(Exception):
        def __str__(self):
            raise RuntimeError

    def raises(error):
        def policy(obs):
            raise error

        return policy

    name = b"gains-\xe9\0.csv".decode(errors="surrogateescape")
    planners = {
        "error": raises(OSError(name)),
        "warning": lambda obs: warnings.warn(name, stacklevel=1) or [0.0],
        "broken": raises(Unspeakable()),
    }
    comparison = compare(integrator(), planners, out=tmp_path)
    assert [row.status for row in comparison.rows] == ["failed", "ok", "failed"]
    for text in (str(comparison).encode(), (comparison.folder / "report.html").read_bytes()):
        assert text.count(rb"gains-\udce9\x00.csv") == 2 and b"Unspeakable" in text


@pytest.fixture
def measured(monkeypatch):
    """The labels of the runs that were really made."""
    labels, original = [], evaluation.Evaluation.__call__

    def counting(self, report):
        labels.append(self.spec.label)
        return original(self, report)

    monkeypatch.setattr(evaluation.Evaluation, "__call__", counting)
    monkeypatch.setattr("planners.bench.report.figures.figures", lambda case: {})
    return labels


def test_only_what_is_missing_or_damaged_is_run_again(tmp_path, measured):
    first = compare(integrator(), "lqr", out=tmp_path)
    assert compare(integrator(), "lqr", out=tmp_path) == first
    compare(integrator(), "lqr,zero", out=tmp_path)
    assert measured == ["lqr", "zero"]
    for path in (tmp_path / "runs").iterdir():
        path.write_bytes(path.read_bytes()[:10])
    assert compare(integrator(), "lqr", out=tmp_path).rows[0].cost == first.rows[0].cost
    assert measured == ["lqr", "zero", "lqr"]


def test_configurations_share_a_folder_without_mixing(tmp_path, measured):
    noisy = {"settings": {"process_noise": 0.1}, "episodes": 2}
    configurations = [
        (integrator(), {"x": "lqr"}, {}),
        (integrator(), {"x": "zero"}, {}),
        (integrator(R=0.1001), {"x": "lqr"}, {}),
        (integrator(), {"x": "lqr"}, {"initial_state": [2.0]}),
        (integrator(), {"x": "lqr"}, noisy),
        (integrator(), {"x": "lqr"}, noisy | {"seed": 1}),
        (integrator(), {"x": lambda obs: [0.1]}, {}),
        (integrator(), {"x": lambda obs: [0.2]}, {}),
    ]
    made = [compare(problem, who, out=tmp_path, **rest) for problem, who, rest in configurations]
    stored = [json.loads((each.folder / "results.json").read_text()) for each in made]
    assert len({each["summary"][0]["cost"] for each in stored}) == len(configurations)


@pytest.mark.parametrize(
    "name, changed", [("versions", lambda: {"numpy": "99"}), ("source_digest", lambda: "edited")]
)
def test_runs_are_not_reused_by_other_software(tmp_path, measured, monkeypatch, name, changed):
    compare(integrator(), "lqr", out=tmp_path)
    monkeypatch.setattr(evaluation, name, changed)
    compare(integrator(), "lqr", out=tmp_path)
    assert measured == ["lqr", "lqr"]


USERS_MODULE = """
import functools
import numpy as np
from tsa_gym import Jacobians, Problem

FAR = 50.0

class Medium:
    def drag(self, y):
        return np.where(y > FAR, 1.0, 0.0)

@functools.cache
def rare():
    return 0.125

def step(y, u, t, medium=Medium()):
    return y + 0.25 * u + medium.drag(y) * rare()

def problem():
    jacobians = Jacobians(
        step=lambda y, u, t, c: (c, +0.25 * c), running_cost=lambda y, u, t: (2 * y, 0 * u)
    )
    return Problem(
        step=step, running_cost=lambda y, u, t: y[:, 0] ** 2, jacobians=jacobians,
        initial_state=[1.0], dt=0.25, horizon=1.0, control_bounds=(-1, 1), autonomous=True,
    )
"""


@pytest.mark.parametrize(
    "old, new, runs",
    [
        ("FAR = ", "# a remark\nFAR = ", 1),
        ("+0.25 * c", "-0.25 * c", 2),
        ("autonomous=True", "autonomous=False", 2),
        ("50.0", "60.0", 2),
        ("y > FAR", "y >= FAR", 2),
        ("0.125", "0.5", 2),
    ],
)
def test_an_edit_that_no_probe_shows_is_run_again(tmp_path, measured, monkeypatch, old, new, runs):
    digests = set()
    for text in (USERS_MODULE, USERS_MODULE.replace(old, new)):
        module = types.ModuleType("users_module")
        module.__file__ = str(tmp_path / "users_module.py")
        monkeypatch.setitem(sys.modules, "users_module", module)
        exec(text, vars(module))
        digests.add(problem_digest(module.problem()))
        compare(module.problem(), "zero", out=tmp_path)
    assert len(digests) == 1 and len(measured) == runs


def test_a_problem_that_cannot_be_read_is_always_run_again(tmp_path, measured):
    lock = threading.Lock()
    problem = integrator(constraint=lambda y, t: y[:, 0] - 9 + lock.locked())
    assert len({compare(problem, "zero", out=tmp_path).folder for _ in range(2)}) == 1
    assert measured == ["zero", "zero"]


def test_fresh_runs_again_and_keeps_the_new_runs(tmp_path, measured):
    for flags in ([], ["--fresh"], []):
        assert main(["compare", "heat", "--planners=zero", f"--out={tmp_path}", *flags]) == 0
    assert measured == ["zero", "zero"]


@pytest.mark.parametrize("during", [False, True])
def test_runs_are_not_kept_once_the_source_is_edited(tmp_path, measured, monkeypatch, during):
    def edit(*_):
        monkeypatch.setattr(tsa_gym.source, "FOLDER", tmp_path)
        return [0.0]

    monkeypatch.setattr(ZeroPlanner, "act", edit) if during else edit()
    with pytest.warns(UserWarning, match="Restart Python"):
        comparison = compare(integrator(), "zero", out=tmp_path)
    assert "edited" in comparison.versions["source"] and not (tmp_path / "runs").exists()


def test_the_digest_tells_problems_apart():
    changes = [{}, {"A": 1e-3}, {"B": -1.0}, {"Qf": 1e-3}, {"discount": 1e-3}, {"horizon": 2.0}]
    changes += [{"control_bounds": (-5, 4)}, {"initial_state": [-1.0]}, {"scheme": "exact"}]
    changes += [{"constraint": lambda y, t: y[:, 0] - 9}]
    changes += [{"control_constraint": lambda y, u, t: y[:, 0] - 9}]
    changes += [{kind: lambda y: y[:, 0]} for kind in ("terminal_constraint", "terminal_equality")]
    changes += [{"control_bounds": edges} for edges in (None, (0, None), (None, 0), (0, 0))]
    assert len({problem_digest(integrator(**change)) for change in changes}) == len(changes)
    assert problem_digest(integrator()) == problem_digest(integrator(R=0.1 + 1e-16))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"environments": gym.make_vec("tsa_gym/Heat-v0")}, "a single environment"),
        ({"environments": "CartPole-v1"}, "no tsa_gym Problem"),
        ({"environments": "nowhere:mine/Tank-v0"}, "cannot be imported"),
        ({"environments": gym.make("tsa_gym/Heat-v0", max_episode_steps=3)}, "TimeLimit"),
        ({"environments": gym.wrappers.ClipAction(gym.make("tsa_gym/Heat-v0"))}, "ClipAction"),
        ({"environments": [integrator(), integrator()]}, "Two environments are called 'problem'"),
        ({"environments": {"": "heat"}}, "one line"),
        ({"environments": {}}, "at least one"),
        ({"environments": integrator(), "sweep": {"dt": [0.1]}}, "'dt'"),
        ({"sweep": {"dt": 0.1}}, "list of values for dt"),
        ({"sweep": {"dt": []}}, "list of values for dt"),
        ({"sweep": ["dt"]}, "must be a dict"),
        ({"sweep": {"dt": [0.1, 0.3]}}, "does not divide"),
        ({"sweep": {"dt": [0.1]}, "settings": {"dt": 0.1}}, "both set and swept"),
        ({"settings": {"starts": np.ones((2, 99))}, "initial_state": np.ones(99)}, "its starts"),
        ({"environments": integrator(), "scenarios": "model-mismatch"}, "registered environment"),
        ({"planners": []}, "nothing to compare"),
        ({"planners": [42]}, "not a planner"),
        ({"planners": [lambda obs: 0, lambda obs: 1]}, "Two planners are labelled"),
        ({"planners": {"two\nlines": "lqr"}}, "one line"),
        ({"initial_state": [1.0, 2.0]}, r"shape \(99,\)"),
        ({"seed": 2**31}, "seed"),
        ({"jobs": 2, "scheduler": "unused"}, "not both"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(tmp_path, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compare(**{"environments": "heat"} | arguments, out=tmp_path)
    assert not list(tmp_path.iterdir())
