"""The baselines on unstable systems, in mixed units, and under every kind of constraint."""

import os
import signal
import threading
import time

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse
from test_lqr import SYSTEM, scipy_optimum

from planners import (
    LQRPlanner,
    MPCPlanner,
    MPPIPlanner,
    PlanWarning,
    ZeroPlanner,
    exact_optimum,
    rollout,
)
from planners.baselines import iterative_lqr, mpc
from planners.baselines.shooting import simulate
from planners.baselines.sweeps import Feedback
from planners.bench.classics import upright
from planners.bench.peers import ipopt
from planners.bench.peers.transcription import Setup
from tsa_gym import ControlEnv, Problem

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def ipopt_optimum(problem):
    """With the states as unknowns too, so that growth does no harm."""
    options = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
    found = ipopt.solve_from_starts(problem, 1, [Setup("ipopt", options, held=True, known_cost=1)])
    assert found.best.converged
    return found.best.cost


def mpc_episode(problem):
    env = ControlEnv(problem)
    return rollout(env, MPCPlanner(env))


def growing(seed, growth, mixed, steps=40):
    """A system that grows by e^growth, whose bounds just bind; the same cost in any units."""
    rng = np.random.default_rng(seed)
    size, inputs = rng.integers(1, 4), rng.integers(1, 3)
    rates = np.append(growth / steps, rng.uniform(-0.3, 0.02, size - 1))
    modes = linalg.qr(rng.normal(size=(size, size)))[0]
    A = modes * np.exp(rates) @ modes.T
    B, start = modes @ rng.uniform(0.5, 1.5, (size, inputs)), rng.normal(size=size)
    P = linalg.solve_discrete_are(A, B, np.eye(size), np.eye(inputs))
    first = np.abs(linalg.solve(np.eye(inputs) + B.T @ P @ B, B.T @ P @ A @ start))
    # Wide enough to bring the unstable mode back.
    needed = abs(modes[:, 0] @ start) * np.expm1(rates[0]) / (modes[:, 0] @ B).sum()
    bound = max(0.95 * first.max(), 1.05 * needed)
    y, u = (10.0 ** (mixed * rng.uniform(-6, 6, count)) for count in (size, inputs))
    return Problem.linear_quadratic(
        A=y[:, None] * A / y, B=y[:, None] * B / u, Q=y**-2, R=u**-2, Qf=y**-2, scheme="discrete",
        initial_state=y * start, dt=1, horizon=steps, control_bounds=(-bound * u, bound * u),
    )  # fmt: skip


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.sampled_from([100, 30, 8, 1]))
def test_growth_and_mixed_units_change_nothing(seed, growth):
    truth, problem = ipopt_optimum(growing(seed, growth, False)), growing(seed, growth, True)
    assert exact_optimum(problem) == pytest.approx(truth, rel=1e-7)
    assert mpc_episode(problem).cost == pytest.approx(truth, rel=1e-4)


@pytest.mark.parametrize("bound", [20.0, 2.5, np.inf])
def test_the_upright_pendulum(bound):
    problem = upright(horizon=5.0, bound=bound)
    truth = ipopt_optimum(problem)
    assert exact_optimum(problem) == pytest.approx(truth, rel=1e-7)
    assert mpc_episode(problem).cost == pytest.approx(truth, rel=1e-6)


def test_a_long_horizon_and_an_unstable_pde():
    assert exact_optimum(upright(horizon=23.0)) == pytest.approx(0.1727662, rel=1e-6)
    env = gym.make("tsa_gym/ReactionDiffusion-v0", horizon=6, grid_points=15, dt=0.1)
    truth = ipopt_optimum(env)
    assert exact_optimum(env) == pytest.approx(truth, rel=1e-7)
    assert rollout(env, MPCPlanner(env)).cost == pytest.approx(truth, rel=1e-6)


def test_a_pendulum_that_cannot_be_saved_is_pushed_back_throughout():
    problem = upright(horizon=3.0, bound=1.0)
    truth = simulate(problem, problem.initial_state, -np.ones((problem.n_steps, 1))).cost
    assert exact_optimum(problem) == pytest.approx(truth, rel=1e-7)


def test_least_effort_to_a_terminal_state_that_the_cost_does_not_see():
    problem = Problem.linear_quadratic(
        A=[[0, 1], [20, 0]], B=[0, 1], Q=0, R=1, initial_state=[0.1, 0], dt=0.1, horizon=6,
        terminal_equality=lambda y: y - np.array([0.05, 0]),
    )  # fmt: skip
    episode, truth = mpc_episode(problem), ipopt_optimum(problem)
    assert exact_optimum(problem) == pytest.approx(truth, rel=1e-7)
    assert episode.cost == pytest.approx(truth, rel=1e-5)
    assert episode.violation < 1e-6


@pytest.mark.parametrize(
    "more",
    [
        {"R": 0},
        {"Q": 0, "terminal_constraint": lambda y: y[:, 0] - 0.05},
        {"constraint": lambda y, t: -0.15 - y[:, 1]},
        {"initial_state": [0, 0], "reference": [0.1, 0], "discount": 0.5},
    ],
)
def test_unstable_twins(more):
    parts = {"A": [[0, 1], [20, 0]], "B": [0, 1], "Q": 1, "R": 1, "initial_state": [0.1, 0]}
    problem = Problem.linear_quadratic(**parts | more, dt=0.1, horizon=5, control_bounds=(-5, 5))
    truth = ipopt_optimum(problem)
    assert exact_optimum(problem) == pytest.approx(truth, rel=1e-7)
    assert mpc_episode(problem).cost == pytest.approx(truth, rel=1e-6)


def balanced(**more):
    return Problem.from_ode(
        f=lambda y, u, t: np.column_stack([y[:, 1], 20 * np.sin(y[:, 0]) + u[:, 0]]),
        running_cost=lambda y, u, t: (y**2).sum(axis=1) + 0.1 * u[:, 0] ** 2, scheme="euler",
        initial_state=[0.4, 0], dt=0.125, horizon=4, control_bounds=(-11, 11),
        autonomous=True, **more,
    )  # fmt: skip


@pytest.mark.parametrize("more", [{}, {"constraint": lambda y, t: -0.5 - y[:, 1]}])
def test_a_nonlinear_pendulum_is_balanced(more):
    episode = mpc_episode(balanced(**more))
    assert episode.cost == pytest.approx(ipopt_optimum(balanced(**more)), rel=1e-4)
    assert episode.violation < 1e-5


def test_descent_goes_on_where_the_linear_model_misleads(monkeypatch):
    problem, wrong = mass(), np.ones((10, 1))
    misleading = Feedback(wrong, np.zeros((10, 1, 2)), np.zeros((10, 2)))
    monkeypatch.setattr(iterative_lqr, "sweep_back", lambda model, bounded: misleading)
    rest = simulate(problem, problem.initial_state, 0 * wrong)
    plan = iterative_lqr.descend_with_feedback(rest, None, 100, 1e-8)
    assert plan.cost == pytest.approx(scipy_optimum(problem), rel=1e-6)


def test_an_unstable_problem_too_large_for_feedback_warns(monkeypatch):
    monkeypatch.setattr(mpc, "MAX_UNKNOWNS", 1)
    linear = upright(horizon=3.0)
    names = "step running_cost initial_state dt horizon control_bounds"
    env = ControlEnv(Problem(**{name: getattr(linear, name) for name in names.split()}))
    with pytest.warns(RuntimeWarning, match="far from the best"):
        MPCPlanner(env, iterations=1).act(env.reset()[0])


def mass(**more):
    return Problem.linear_quadratic(
        A=[[1, 0.3], [0, 1]], B=[0.045, 0.3], Q=1, R=1, scheme="discrete", initial_state=[1, 0],
        dt=0.3, horizon=3, **{"control_bounds": (-1, 1)} | more,
    )  # fmt: skip


def at_rest(y, t):
    return np.hstack([y, -y]) if t > 2.95 else -np.ones((len(y), 4))


def power(y, u, t):
    return u[:, 0] ** 2 + y[:, 1] ** 2 - 0.15


@pytest.mark.parametrize(
    ("more", "solver"),
    [
        ({"terminal_equality": lambda y: y}, "active_set"),
        ({"terminal_equality": lambda y: y * [1e6, 1e-6], "control_bounds": None}, "active_set"),
        ({"constraint": at_rest}, "active_set"),
        ({"terminal_constraint": lambda y: y[:, 0] + 0.2}, "active_set"),
        ({"control_constraint": lambda y, u, t: -u[:, 0] - y[:, 1] - 0.4}, "active_set"),
        ({"constraint": lambda y, t: (y**2).sum(1) - (1e-4 if t > 2.95 else 1e6)}, "shooting"),
        ({"control_constraint": power, "control_bounds": None}, "shooting"),
        ({"terminal_equality": lambda y: np.sin(y)}, "shooting"),
    ],
)
def test_mpc_honours_every_kind_of_constraint(more, solver):
    problem = mass(**more)
    ends_at_rest = "terminal_equality" in more or at_rest in more.values()
    truth = ipopt_optimum(mass(terminal_equality=lambda y: y) if ends_at_rest else problem)
    episode = mpc_episode(problem)
    assert MPCPlanner(ControlEnv(problem)).solver == solver
    assert truth > 1.001 * exact_optimum(mass())
    assert episode.cost == pytest.approx(truth, rel=2e-5)
    assert (np.abs(episode.states[-1]).max() if ends_at_rest else episode.violation) < 1e-5
    assert exact_optimum(problem) == (None if solver == "shooting" else pytest.approx(truth))


def test_an_unreachable_end_has_no_optimum_and_warns():
    problem = mass(terminal_equality=lambda y: y - 50)
    assert exact_optimum(problem) is None
    env = ControlEnv(problem)
    with pytest.warns(RuntimeWarning, match="no plan that meets"):
        assert MPCPlanner(env).act(env.reset()[0]) == pytest.approx(1)


@pytest.mark.parametrize("make", [LQRPlanner, ZeroPlanner])
def test_ignored_constraints_are_named(make):
    with pytest.warns(
        PlanWarning, match="ignores the problem's control_constraint and terminal_eq"
    ):
        make(ControlEnv(mass(control_constraint=power, terminal_equality=lambda y: y)))


def test_mppi_under_the_new_constraints_and_without_bounds():
    env = ControlEnv(mass(control_constraint=power, control_bounds=None))
    episode = rollout(env, MPPIPlanner(env))
    assert episode.violation < 1e-6
    assert episode.cost == pytest.approx(ipopt_optimum(env.problem), rel=0.03)
    env = ControlEnv(mass(terminal_equality=lambda y: y))
    with pytest.warns(PlanWarning, match="roughly"):
        episode = rollout(env, MPPIPlanner(env))
    assert episode.violation < 0.01
    assert episode.cost == pytest.approx(exact_optimum(env), rel=0.03)


@pytest.mark.parametrize("scheme", ["implicit_euler", "crank_nicolson", "exact"])
@pytest.mark.parametrize("bound", [0.5, 50.0])
def test_mass_matrix_outputs_cross_weight_and_reference(scheme, bound):
    parts = {"E": sparse.csr_array([[2, 0.5], [0.5, 1]]), "C": [[1, 2]], "Q": 3, "Qf": 1}
    parts |= {"N": [[0.01, 0], [0.02, 0.01]], "reference": np.sin, "scheme": scheme}
    problem = Problem.linear_quadratic(**SYSTEM | parts | {"control_bounds": (-bound, bound)})
    truth, env = scipy_optimum(problem), ControlEnv(problem)
    assert exact_optimum(problem) == pytest.approx(truth, rel=1e-7)
    for make in [MPCPlanner, LQRPlanner] if bound > 1 else [MPCPlanner]:
        assert rollout(env, make(env)).cost == pytest.approx(truth, rel=1e-6)


def test_lqr_linearises_about_the_goal_when_the_drift_leaves_it():
    env = ControlEnv(balanced())
    assert rollout(env, LQRPlanner(env)).cost == pytest.approx(ipopt_optimum(env.problem), rel=0.03)


@pytest.mark.parametrize("make", [LQRPlanner, MPCPlanner, MPPIPlanner])
def test_a_filter_can_be_asked_for(make):
    env = gym.make("tsa_gym/Heat-v0", grid_points=9, dt=0.2, sensor_noise=0.5)
    filtered, raw = (rollout(env, make(env, estimator=kind), seed=0) for kind in ("kalman", None))
    assert filtered.cost == pytest.approx(exact_optimum(env.unwrapped.problem), rel=1e-3)
    assert raw.cost > 1.01 * filtered.cost


@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
def test_ctrl_c_is_never_swallowed():
    env = gym.make("tsa_gym/Heat-v0", grid_points=9, dt=0.005, control_bounds=(-0.3, 0))
    planner, obs = MPCPlanner(env), env.reset()[0]
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for _ in range(10):
            sender = threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGINT))
            with pytest.raises(KeyboardInterrupt):
                sender.start()
                while sender.is_alive():
                    planner.act(obs)
                time.sleep(1)
    finally:
        signal.signal(signal.SIGINT, previous)
