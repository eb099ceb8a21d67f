"""What lies beyond a window is counted, against Riccati's recursion."""

import numpy as np
import pytest

from planners import PlanWarning, TSAPlanner, exact_optimum, rollout
from tsa_gym import ControlEnv, Problem

pytestmark = pytest.mark.filterwarnings("error")
DT, STEPS = 0.1, 40
A, B, START = np.array([[1, DT], [4 * DT, 1]]), np.array([[0], [DT]]), np.array([0.5, 0.0])


def cost(problem, **settings):
    env = ControlEnv(problem)
    planner = TSAPlanner(env, **settings)
    episode = rollout(env, planner)
    assert planner.stats.plans >= problem.n_steps / settings.get("lookahead", np.inf)
    return episode.cost


def balance(**statement):
    usual = {
        "step": lambda y, u, t: y @ A.T + u @ B.T,
        "running_cost": lambda y, u, t: y[:, 0] ** 2 + u[:, 0] ** 2,
        "control_bounds": (-20, 20),
    }
    return Problem(
        initial_state=START, dt=DT, horizon=STEPS * DT, autonomous=True, **usual | statement
    )


def riccati():
    P = np.zeros((2, 2))
    for _ in range(STEPS):
        P = DT * np.diag([1, 0]) + A.T @ P @ (
            A - B @ np.linalg.solve(DT + B.T @ P @ B, B.T @ P @ A)
        )
    return START @ P @ START


@pytest.mark.parametrize("lookahead", [1, 8])
def test_a_short_window_holds_an_unstable_plant(lookahead):
    assert cost(balance(), lookahead=lookahead) == pytest.approx(riccati(), rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_with_a_reference_a_forcing_a_cross_weight_and_a_discount(seed):
    rng = np.random.default_rng(seed)
    problem = Problem.linear_quadratic(
        A=rng.normal(size=(3, 3)) + 0.5 * np.eye(3), B=rng.normal(size=(3, 2)), Q=1, R=0.5, Qf=3,
        N=0.1 * rng.normal(size=(3, 2)), reference=rng.normal(size=3), forcing=rng.normal(size=3),
        discount=0.3, initial_state=rng.normal(size=3), dt=DT, horizon=2.3,
    )  # fmt: skip
    assert cost(problem, lookahead=4) == pytest.approx(exact_optimum(problem), rel=1e-5)


def test_a_large_unstable_rod():
    x = np.linspace(0, 1, 202)[1:-1]
    laplacian = (np.eye(200, k=1) + np.eye(200, k=-1) - 2 * np.eye(200)) / x[0] ** 2
    problem = Problem.linear_quadratic(
        A=0.05 * laplacian + 2 * np.eye(200), B=(x < 0.2)[:, None], Q=x[0], R=0.1, dt=0.02,
        initial_state=np.sin(np.pi * x), horizon=2.0, control_bounds=(-99, 99),
    )  # fmt: skip
    assert cost(problem, lookahead=4) == pytest.approx(cost(problem), rel=0.01)


def test_a_nonlinear_plant():
    problem = balance(
        step=lambda y, u, t: y + DT * np.column_stack([y[:, 1], 4 * np.sin(y[:, 0]) + u[:, 0]])
    )
    assert cost(problem, lookahead=8) == pytest.approx(cost(problem), rel=0.01)


def test_a_tree_of_expected_values_counts_the_rest_and_is_saved(tmp_path):
    problem = Problem(
        step=lambda y, u, t: 1.1 * y + 0.1 * u, control_set=[-2, 0, 2], initial_state=[0.5], dt=DT,
        running_cost=lambda y, u, t: 0.1 * y[:, 0] ** 2 + u[:, 0] ** 2, horizon=3.2,
        autonomous=True,
    )  # fmt: skip
    env = ControlEnv(problem, process_noise=0.1)
    planner = TSAPlanner(env, lookahead=12)
    episode = rollout(env, planner, seed=0)
    assert np.abs(episode.states[:15]).max() < 0.8  # left alone, it would pass 1.8
    planner.save(tmp_path / "planner.npz")
    again = rollout(env, TSAPlanner.load(tmp_path / "planner.npz", env), seed=0)
    assert np.array_equal(again.controls, episode.controls)


def test_a_loop_that_still_diverges_is_warned_of():
    with pytest.warns(PlanWarning, match="lookahead"):
        cost(balance(control_bounds=(-0.5, 0.5)), lookahead=16)


def test_an_input_that_earns_is_kept_within_its_bounds_beyond_the_window():
    problem = balance(
        running_cost=lambda y, u, t: y[:, 0] ** 2 + 0.3 * u[:, 0], control_bounds=(-3, 3)
    )
    assert cost(problem, lookahead=4) < 0.75 * cost(problem) < 0


def test_an_unstable_entry_that_stays_at_zero_spoils_nothing():
    def linear(growth):
        return Problem.linear_quadratic(
            A=np.block([[A, np.zeros((2, 1))], [0, 0, growth]]), B=np.vstack([B, 0]), R=1,
            Q=np.diag([1.0, 0, 0]), initial_state=[*START, 0], scheme="discrete", dt=DT, horizon=60,
            control_bounds=(-20, 20),
        )  # fmt: skip

    assert cost(linear(8.0), lookahead=80) == pytest.approx(exact_optimum(linear(0.5)), rel=1e-5)
