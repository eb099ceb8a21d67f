"""Forced problems, forecasts that change, and functions with few digits or a domain."""

import numpy as np
import pytest

from planners import LQRPlanner, MPCPlanner, MPPIPlanner, exact_optimum, rollout
from planners.bench.peers.statement import Statement
from planners.core.fingerprint import Snapshot, difference, fingerprint
from planners.core.linear import LinearModel
from planners.core.subspace import control_model, reachable_model
from planners.planning.reduce import galerkin
from tsa_gym import ControlEnv, Problem
from tsa_gym.pdes.stencils import laplacian

DT = 0.1


def rod(points=6, steps=12, make=Problem.linear_quadratic, **keywords):
    x = np.linspace(0, 1, points + 2)[1:-1]
    arguments = {
        "A": 0.05 * laplacian(points, x[0]), "B": np.column_stack([x < 0.5, x**2]), "Q": 1,
        "R": 0.1, "Qf": 2, "forcing": lambda t: 3 * np.exp(-9 * (x - t) ** 2),
        "reference": lambda t: t * x,
        "initial_state": np.sin(np.pi * x), "control_bounds": (-1e3, 1e3), "discount": 0.2,
    }  # fmt: skip
    return make(**arguments | keywords, dt=DT, horizon=steps * DT)


def costs(model, state, controls):
    """Of each (steps, m) sequence in a batch."""
    states, total = np.tile(state, (len(controls), 1)), 0.0
    for n in range(model.n_steps):
        states, cost = model.advance(states, controls[:, n], n)
        total += model.step_discount**n * cost
    return total + model.step_discount**model.n_steps * model.final_cost(states)


def least_cost(problem):
    """The cost is a quadratic in the controls, so its values on a stencil give its minimum."""
    count = problem.n_steps * problem.control_dim
    units = np.vstack([np.zeros(count), np.eye(count)])
    pairs = (units[:, None] + units).reshape(-1, problem.n_steps, problem.control_dim)
    J = costs(problem, problem.initial_state, pairs).reshape(count + 1, -1)
    H = J[1:, 1:] - J[1:, :1] - J[:1, 1:] + J[0, 0]
    slope = J[0, 1:] - J[0, 0] - np.diag(H) / 2
    return J[0, 0] - slope @ np.linalg.solve(H, slope) / 2


def played(problem, planner):
    env = ControlEnv(problem, normalize_actions=False)
    return rollout(env, planner(env)).cost


@pytest.mark.parametrize("scheme", ["implicit_euler", "crank_nicolson", "exact"])
def test_linear_baselines_honour_the_forcing(scheme):
    problem = rod(scheme=scheme)
    found = [played(problem, LQRPlanner), played(problem, MPCPlanner), exact_optimum(problem)]
    np.testing.assert_allclose(found, least_cost(problem), rtol=1e-7)


def test_they_agree_on_a_forced_plant_whose_free_motion_outgrows_all_precision():
    problem = Problem.linear_quadratic(
        A=[[2, 1], [0, 0.5]], B=[0, 1], Q=1, R=1, scheme="discrete",
        forcing=lambda t: [np.sin(t), 1], constraint=lambda y, t: y[:, 0] - 50,
        initial_state=[1, 0], dt=1, horizon=70,
    )  # fmt: skip
    with pytest.warns(match="ignores"):
        assert played(problem, LQRPlanner) == pytest.approx(exact_optimum(problem), rel=1e-6)


@pytest.mark.parametrize("scheme", ["implicit_euler", "crank_nicolson"])
def test_reduced_linear_models_keep_the_forcing(scheme):
    rng = np.random.default_rng(0)
    problem, controls = rod(120, scheme=scheme, control_bounds=(-2, 2)), rng.normal(size=(3, 12, 2))
    start, true = problem.initial_state, costs(problem, problem.initial_state, controls)
    model = reachable_model(problem, start, 12, 1e-6)
    assert len(model.basis) < 100
    np.testing.assert_allclose(costs(model, model.basis @ start, controls), true, rtol=1e-6)
    model = control_model(problem, 12, 1e-6)  # which may be off by a constant
    assert np.ptp(costs(model, model.basis @ start, controls) - true) < 1e-4 * np.ptp(true)


def test_a_galerkin_model_keeps_every_term():
    rng = np.random.default_rng(0)
    problem = rod(
        make=Problem.semilinear, f=lambda y, u, t: t * u[:, :1] * np.sin(y), control_bounds=(-2, 2),
        f_adjoint=lambda y, u, t, p: (
            t * u[:, :1] * np.cos(y) * p, t * np.outer((p * np.sin(y)).sum(1), [1, 0])
        ),
        running_cost=lambda y, u, t: y[:, 0] ** 4,
        running_gradient=lambda y, u, t: (4 * y**3 * np.eye(6)[0], 0 * u),
    )  # fmt: skip
    basis, controls = np.linalg.qr(rng.normal(size=(6, 6)))[0], rng.normal(size=(3, 12, 2))
    model = galerkin(problem, basis)
    model.require_sound()
    found, right = (costs(each, each.initial_state, controls) for each in (model, problem))
    np.testing.assert_allclose(found, right)


def forecasting(table, keyword, **keywords):
    return rod(steps=len(table) - 1, **{keyword: lambda t: table[round(t / DT)]}, **keywords)


@pytest.mark.parametrize("keyword", ["reference", "forcing"])
@pytest.mark.parametrize("make", [LQRPlanner, MPCPlanner])
def test_a_changed_forecast_is_followed_in_the_next_episode_and_within_one(make, keyword):
    rng = np.random.default_rng(0)
    table = np.ones(13)
    problem = forecasting(table, keyword)
    env = ControlEnv(problem, normalize_actions=False)
    planner, known = make(env), fingerprint(problem)
    model, controls = LinearModel(problem, np.eye(6)), rng.normal(size=(2, 12, 2))
    for table[7] in (1.0, -9.0):
        assert rollout(env, planner).cost == pytest.approx(least_cost(problem), rel=1e-7)
        found, right = (costs(each, problem.initial_state, controls) for each in (model, problem))
        np.testing.assert_allclose(found, right)
    assert difference(known, problem)
    obs = env.step(planner.act(env.reset()[0]))[0]
    table[5:] = 4.0
    np.testing.assert_allclose(planner.act(obs), make(env).act(obs), rtol=1e-5)


def test_reset_prepares_from_the_forecast_as_it_then_is():
    table = np.ones(13)
    env = ControlEnv(forecasting(table, "reference"))
    planner = LQRPlanner(env)
    table[:] = 3.0
    planner.reset()
    np.testing.assert_array_equal(planner.offsets, LQRPlanner(env).offsets)


@pytest.mark.parametrize("step", [20, 41, 58, 59])
def test_a_snapshot_finds_a_change_at_one_step_at_once_from_the_start_and_soon_later(step):
    goals, calls = np.ones(60), []

    def charge(y, u, t):
        calls.append(t)
        return (y[:, 0] - goals[round(t)]) ** 2

    problem = Problem(
        step=lambda y, u, t: y + u, running_cost=charge, initial_state=0, dt=1, horizon=60
    )
    snapshot = Snapshot(problem)
    calls.clear()
    assert not snapshot.changed(1) and len(calls) <= 8
    goals[step] = -1.0  # which costs the same on the path
    assert any(snapshot.changed(n) for n in range(2, 12)) and snapshot.changed(0)
    assert not snapshot.changed(step + 1)


def pendulum(kind=np.float64, reach=np.inf, **keywords):
    def step(y, u, t):
        if not (np.abs(y) <= reach).all():
            raise LookupError("outside the table")
        y, u = y.astype(kind), u.astype(kind)
        return y + kind(0.1) * np.column_stack([y[:, 1], np.tanh(u[:, 0]) - np.sin(y[:, 0])])

    return Problem(
        step=step, running_cost=lambda y, u, t: ((y**2).sum(1) + 0.1 * u[:, 0] ** 2).astype(kind),
        initial_state=[1.0, 0.0], dt=DT, horizon=1.5, control_bounds=(-2, 2), **keywords,
    )  # fmt: skip


@pytest.mark.parametrize("planner", [LQRPlanner, MPCPlanner])
def test_float32_costs_the_same(planner):
    assert played(pendulum(np.float32), planner) == pytest.approx(played(pendulum(), planner), 1e-4)


@pytest.mark.parametrize(
    "planner", [MPCPlanner, lambda env: MPPIPlanner(env, samples=32, iterations=1)]
)
def test_branches_that_leave_a_functions_domain_are_dropped(planner):
    assert played(pendulum(reach=1.05), planner) < 1.05 * played(pendulum(), MPCPlanner)
    env = ControlEnv(pendulum(reach=1.05))
    with pytest.warns(match="step raised LookupError"), pytest.raises(LookupError):
        rollout(env, planner(env), options={"state": [3.0, 0.0], "step": 12})


@pytest.mark.parametrize("make", [Problem.semilinear, Problem.from_ode])
def test_lqr_names_f_adjoint_for_a_large_nonlinear_problem(make):
    if make == Problem.semilinear:
        problem = rod(3001, 2, make, f=np.sin)
    else:
        problem = make(f=lambda y, u, t: u - y, initial_state=np.ones(3001), dt=1, horizon=1)
    with pytest.raises(ValueError, match="f_adjoint"):
        LQRPlanner(ControlEnv(problem))


@pytest.mark.parametrize("make", [LQRPlanner, MPCPlanner])
def test_baselines_prepare_again_for_each_estimate_of_a_parameter(make):
    def model(gain):
        return rod(1, 30, B=gain, control_bounds=(-9, 9), forcing=None)

    env = ControlEnv(model(-2.0))
    planner, right = make(env, unknown={"gain": (-2.2, 1.6)}, model=model), make(env)
    obs = env.reset()[0]
    guessed = planner.act(obs)
    rollout(env, planner)
    assert planner.act(obs) == pytest.approx(right.act(obs), rel=0.02) != guessed
    planner.reset()
    assert planner.act(obs) == guessed


@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.parametrize("scheme", ["implicit_euler", "crank_nicolson", "semi_implicit", "rk4"])
def test_the_peers_state_the_forcing_and_the_added_terms(scheme, explicit):
    rng = np.random.default_rng(0)
    added = {
        "f": lambda y, u, t: t * u[:, :1] * y,
        "running_cost": lambda y, u, t: t * y[:, 0] ** 4,
    }
    linear = scheme in ("implicit_euler", "crank_nicolson")
    problem = rod(4, 4, scheme=scheme, **({} if linear else added | {"make": Problem.semilinear}))
    y, u = rng.normal(size=(1, 4)), rng.normal(size=(1, 2))
    after, cost = problem.advance(y, u, 3)
    defects, charge, _ = Statement(problem, explicit).stages[3](y[0], u[0], after[0])
    np.testing.assert_allclose([*defects.full().ravel(), float(charge) - cost[0]], 0, atol=1e-12)
