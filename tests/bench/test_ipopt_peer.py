import json

import benchmark_classics
import benchmark_quality
import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

from planners import MPCPlanner, rollout
from planners.bench.classics import CLASSICS, cliff, luus_cstr
from planners.bench.peers import fatrop, ipopt
from planners.bench.peers.ipopt import IpoptMPC, solve_open_loop
from planners.bench.peers.statement import Statement
from planners.bench.peers.transcription import Setup
from tsa_gym import Problem
from tsa_gym.registration import EQUATIONS

SMALL = [env_id for env_id in EQUATIONS if "NavierStokes" not in env_id]


@pytest.mark.parametrize("task", [*SMALL, *CLASSICS, "tracking"])
def test_the_symbolic_step_and_costs_are_the_problems(task):
    if task == "tracking":
        task = problem = Problem.linear_quadratic(
            A=sparse.csr_array([[0.3, 1], [-2, 0]]), B=[0, 1], E=[[2, 0.5], [0.5, 1]], C=[[1, 2]],
            N=[0.1, 0.2], Q=1, R=1, Qf=3, reference=np.sin, scheme="crank_nicolson",
            initial_state=[1, 0], dt=0.1, horizon=1, control_bounds=(-1, 1),
        )  # fmt: skip
    elif task in CLASSICS:
        task = problem = CLASSICS[task].build(**({"points": 6} if task == "schrodinger" else {}))
    else:
        smaller = {} if "VanDerPol" in task else {"grid_points": 6 if "2D" in task else 24}
        task = gym.make(task, discount=0.3, **smaller)
        problem = task.unwrapped.problem
    symbols, n, rng = Statement(task), 3, np.random.default_rng(0)
    state = problem.initial_state + 0.1 * rng.normal(size=problem.state_dim)
    control = rng.uniform(*problem.working_bounds)
    after, cost = problem.advance(state[None], control[None], n)
    stage, variables = symbols.stages[n], control
    if symbols.has_intermediate_state:  # the predictor of Crank–Nicolson with Heun
        half, identity = problem.dt / 2 * problem.A.toarray(), np.eye(len(state))
        push = problem.dt * (problem.f(state[None])[0] + problem.B @ control)
        predicted = np.linalg.solve(identity - half, state + half @ state + push)
        variables = np.append(control, predicted)
    if slacks := stage.numel_in(1) - len(variables):  # each is the larger of its two floors
        floors = stage(state, np.append(variables, np.zeros(slacks)), after[0])[2].full()
        variables = np.append(variables, floors.reshape(slacks, 2).max(axis=1))
    defects, charge, _ = stage(state, variables, after[0])
    np.testing.assert_allclose(defects.full(), 0, atol=1e-10)
    assert np.abs(stage(state, variables, 1.01 * after[0])[0].full()).max() > 1e-4
    assert float(charge) == pytest.approx(cost[0], rel=1e-12)
    assert float(symbols.terminal(state)[0]) == pytest.approx(problem.final_cost(state[None])[0])
    limits = problem.constraint_values(state[None], problem.n_steps)[0]
    np.testing.assert_allclose(symbols.limits[-1](state).full().ravel(), limits, atol=1e-12)


def test_a_problem_that_cannot_be_stated_is_refused():
    with pytest.raises(ValueError, match="does not work on symbols"):
        Statement(cliff())
    with pytest.raises(ValueError, match="The peers"):
        solve_open_loop("tsa_gym/NavierStokes-v0", grid_points=8)


@pytest.mark.parametrize(
    ("peer", "name"), [(ipopt, "soft_floor"), (fatrop, "upright"), (fatrop, "van_der_pol_path")]
)
def test_the_peers_find_the_known_costs(peer, name):
    found = peer.solve_from_starts(CLASSICS[name].build(), 1, peer.SETUPS[:1]).best
    assert found.converged
    assert found.cost == pytest.approx(CLASSICS[name].cost, rel=1e-3)


def test_a_start_on_which_fatrop_hangs_costs_only_that_start():
    setup = Setup("fatrop", fatrop.SETUPS[0].options, known_cost=0.02)
    found = fatrop.solve_from_starts(luus_cstr(), 2, [setup], patience=0.5)
    assert found.best.cost == pytest.approx(CLASSICS["luus_cstr"].cost, rel=1e-4)
    assert len(found.solves) == 2


def test_the_classics_benchmark_prints_a_row(capsys):
    benchmark_classics.main(["--only", "bryson_denham", "--peers-only", "--repeats", "1"])
    cells = capsys.readouterr().out.splitlines()[2].split(" | ")
    assert [abs(float(cell.strip("%"))) < 0.01 for cell in cells[3:6]] == [True] * 3


@pytest.mark.parametrize(
    ("name", "keywords", "optimum"),
    [
        ("Heat", {}, 0.010042927),
        ("AllenCahn", {"actuators": 1}, 0.631640),
    ],
)
def test_known_optima(name, keywords, optimum):
    found = solve_open_loop(f"tsa_gym/{name}-v0", **keywords)
    assert found.converged
    assert found.cost == pytest.approx(optimum, rel=2e-6)


def test_closed_loop_agrees_with_shooting_under_noise():
    env = gym.make(
        "tsa_gym/AllenCahn-v0", grid_points=9, horizon=0.3, process_noise=0.1, discount=1
    )
    costs = [rollout(env, make(env), seed=0).cost for make in (IpoptMPC, MPCPlanner)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-4)


def test_the_quality_benchmark_keeps_peers_for_the_same_problem_only(tmp_path):
    path = tmp_path / "Heat-lqr.json"
    first = benchmark_quality.result("Heat", "lqr", tmp_path)
    assert first["cost"] == pytest.approx(0.010042927, abs=1e-9)
    assert benchmark_quality.result("Heat", "lqr", tmp_path) == first
    path.write_text(json.dumps({"cost": 1.0, "problem": "another"}))
    assert benchmark_quality.result("Heat", "lqr", tmp_path)["cost"] == first["cost"]


def test_the_quality_benchmark_rounds_the_relaxed_optimum():
    results = {peer: {"cost": None} for peer in benchmark_quality.PEERS}
    results["lbfgsb"] = benchmark_quality.measure("tsa_gym/Heat-v0", "lbfgsb")
    results["tsa"] = results["tsa-on-off"] = {"cost": 0.011333973, "seconds": 1, "megabytes": 1}
    cells = benchmark_quality.row("Heat", results)
    assert cells["Best peer's cost"] == "0.01004293"
    assert cells["On/off, above rounding"] == "-1.4%"  # plain rounding costs 0.011494840
