import json

import benchmark_quality
import gymnasium as gym
import numpy as np
import pytest

from planners import MPCPlanner, rollout
from planners.bench.peers.ipopt import IpoptMPC, solve_open_loop, statement
from tsa_gym.registration import EQUATIONS


@pytest.mark.parametrize("env_id", EQUATIONS)
def test_the_symbolic_step_and_costs_are_the_problems(env_id):
    smaller = {"grid_points": 6} if "2D" in env_id else {}
    env = gym.make(env_id, discount=0.3, **smaller)
    problem, symbols, n = env.unwrapped.problem, statement(env), 3
    state = problem.initial_state
    control = np.random.default_rng(0).uniform(*problem.control_bounds)
    after, cost = problem.advance(state[None], control[None], n)
    target, last = (
        problem.target(t) if problem.target else 0 for t in (n * problem.dt, problem.horizon)
    )
    variables = np.append(control, after)
    if symbols.stage.numel_in(1) > len(variables):  # the predictor of Crank–Nicolson with Heun
        half, identity = problem.dt / 2 * problem.A.toarray(), np.eye(len(state))
        push = problem.dt * (problem.f(state[None])[0] + problem.B @ control)
        predicted = np.linalg.solve(identity - half, state + half @ state + push)
        variables = np.concatenate([control, predicted, after[0]])
    residuals, charge = symbols.stage(state, variables, target)
    np.testing.assert_allclose(residuals.full(), 0, atol=1e-10)
    assert np.abs(symbols.stage(state, 1.01 * variables, target)[0].full()).max() > 1e-4
    assert float(charge) == pytest.approx(cost[0], rel=1e-12)
    assert float(symbols.terminal(state, last)) == pytest.approx(problem.final_cost(state[None])[0])


@pytest.mark.parametrize(
    ("name", "keywords", "optimum"),
    [
        ("Heat", {}, 0.010042927),
        ("AllenCahn", {"actuators": 1}, 0.631640),
        ("AllenCahn", {}, 0.257336),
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
    continuous, on_off = benchmark_quality.rows("Heat", results)
    assert continuous["L-BFGS-B"] == "0.01004293"
    assert on_off["Plain rounding"] == "0.01149484"
