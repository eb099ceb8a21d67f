"""Episodes that `until` ends, against linear programmes, brute force and a dense grid."""

import itertools

import numpy as np
import pytest
from scipy import optimize

from planners import InfeasibleError, PlanWarning, TSAPlanner, rollout
from tsa_gym import ControlEnv, Problem

pytestmark = pytest.mark.filterwarnings("error")
DT, NEAR = 0.2, 0.05
A, B = np.array([[1, DT], [0, 1]]), np.array([DT**2 / 2, DT])


def planned(problem, **settings):
    env = ControlEnv(problem)
    planner = TSAPlanner(env, **settings)
    return rollout(env, planner), planner


def cart(start=(-2.0, 0.0), near=NEAR, **statement):
    usual = {
        "running_cost": lambda y, u, t: np.ones(len(y)),
        "until": lambda y, t: np.abs(y).max(axis=1) - near,
        "horizon": 5.0,
    }
    usual |= {} if "control_set" in statement else {"control_bounds": (-1, 1)}
    return Problem(
        step=lambda y, u, t: y @ A.T + u * B, initial_state=start, dt=DT, **usual | statement
    )


def response(start, steps):
    """The state after so many steps is the first part plus the second times the controls."""
    forced = [np.linalg.matrix_power(A, k) @ B for k in reversed(range(steps))]
    return np.linalg.matrix_power(A, steps) @ start, np.column_stack(forced)


def least_steps(start, near=NEAR, goal=lambda t: 0.0):
    for steps in itertools.count(1):
        free, forced = response(start, steps)
        free = free - goal(steps * DT)
        rows, room = np.vstack([forced, -forced]), np.r_[near - free, near + free]
        if optimize.linprog(np.zeros(steps), rows, room, bounds=(-1, 1)).success:
            return steps


def test_the_least_time_is_that_of_linear_programmes():
    start, near = (0.6, 1.0), 0.002  # too small a goal for a tree to hit
    episode, planner = planned(cart(start, near, autonomous=True))
    assert episode.reached and len(episode.controls) == least_steps(start, near)
    assert planner.stats.plans == 1
    assert planner.value(np.append(start, 0)) == pytest.approx(episode.cost)


def test_an_ending_with_no_slope():
    problem = Problem(
        step=lambda y, u, t: 0.9 * y + 0.3 * u, running_cost=lambda y, u, t: np.ones(len(y)),
        until=lambda y, t: 1.0 * (y[:, 0] < 1), initial_state=[0.0], dt=1, horizon=10,
        control_bounds=(-1, 1),
    )  # fmt: skip
    assert planned(problem)[0].cost == np.ceil(np.log(1 - 1 / 3) / np.log(0.9))


def test_a_goal_that_moves():
    def goal(t):
        return np.array([0.3 * t, 0.3])

    episode, _ = planned(cart(until=lambda y, t: np.abs(y - goal(t)).max(axis=1) - NEAR))
    assert episode.reached and len(episode.controls) == least_steps((-2.0, 0.0), goal=goal)


def test_time_is_traded_against_effort_in_a_linear_problem():
    def least(steps):
        free, forced = response(np.array([-2.0, 0.0]), steps)
        push = -(free[0] + 0.1) / (forced[0] @ forced[0]) * forced[0]
        return DT * (steps + 3 * push @ push)

    problem = Problem.linear_quadratic(
        A=A, B=B[:, None], scheme="discrete", Q=1, C=[[0, 0]], reference=1.0, R=3, dt=DT,
        until=lambda y, t: -0.1 - y[:, 0], initial_state=[-2, 0], horizon=6.0,
    )  # fmt: skip
    assert planned(problem)[0].cost == pytest.approx(min(map(least, range(1, 31))), rel=1e-4)


def test_trees_alone_come_within_a_step():
    episode, _ = planned(cart(near=0.1, horizon=3.6, autonomous=True), polish=False)
    assert episode.reached and len(episode.controls) <= least_steps((-2.0, 0.0), 0.1) + 1


def brute_force(problem):
    every = np.array(list(itertools.product(problem.control_set, repeat=problem.n_steps)))
    states, costs = np.tile(problem.initial_state, (len(every), 1)), np.zeros(len(every))
    going = np.ones(len(every), bool)
    for n in range(problem.n_steps):
        costs += (
            going
            * np.exp(-problem.discount * n * DT)
            * DT
            * problem.running_cost(states, every[:, n], 0)
        )
        states = problem.step(states, every[:, n], 0)
        ends = going & ((problem.until(states, 0) <= 0) | (n + 1 == problem.n_steps))
        costs += ends * np.exp(-problem.discount * (n + 1) * DT) * problem.terminal_cost(states)
        if problem.terminal_constraint:
            costs[ends & (problem.terminal_constraint(states) > 0)] = np.inf
        going &= ~ends
    return costs.min()


ON_A_SET = {
    "a goal": {
        "until": lambda y, t: -y[:, 0],
        "running_cost": lambda y, u, t: 1 + 0.3 * u[:, 0] ** 2,
        "terminal_cost": lambda y: y[:, 1] ** 2 + 5 * (y[:, 0] < 0),
        "discount": 0.2,
    },
    "a soft landing": {
        "until": lambda y, t: -y[:, 0],
        "terminal_constraint": lambda y: y[:, 1] - 0.45,
    },
    "a failure": {
        "until": lambda y, t: -y[:, 0],
        "running_cost": lambda y, u, t: -1 - y[:, 0] + 0.1 * u[:, 0] ** 2,
    },
}


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("kind", ON_A_SET)
def test_a_finite_set_against_brute_force(kind, polish):
    problem = cart(
        (-0.51, 0.1), control_set=[-1, 0, 1], horizon=1.8, autonomous=True, **ON_A_SET[kind]
    )
    assert planned(problem, polish=polish)[0].cost == pytest.approx(brute_force(problem))


def test_a_failure_is_skirted():
    """The cost draws the cart over a brink, where the episode ends at a high charge."""
    problem = cart(
        (-1.0, 0.0), horizon=3.0, autonomous=True, until=lambda y, t: -y[:, 0],
        running_cost=lambda y, u, t: (y[:, 0] - 0.5) ** 2 + 0.1 * u[:, 0] ** 2,
        terminal_cost=lambda y: 50.0 * (y[:, 0] >= 0),
    )  # fmt: skip
    parts = [response(np.array([-1.0, 0.0]), steps) for steps in range(1, 16)]
    rows = np.array([np.pad(forced[0], (0, 15 - len(forced[0]))) for _, forced in parts])
    right = optimize.minimize(
        lambda u: DT * (1.5**2 + ((rows @ u - 1.5)[:-1] ** 2).sum() + 0.1 * u @ u),
        np.zeros(15), bounds=[(-1, 1)] * 15, constraints=optimize.LinearConstraint(rows, ub=1),
        method="SLSQP", tol=1e-12,
    ).fun  # fmt: skip
    episode, _ = planned(problem)
    assert not episode.reached and episode.cost == pytest.approx(right, rel=1e-4)


def test_a_goal_out_of_reach_is_no_error_unless_a_constraint_asks_for_it():
    assert planned(cart(horizon=1.0))[0].cost == pytest.approx(1.0)
    with pytest.raises(InfeasibleError):
        planned(cart(horizon=1.0, terminal_constraint=lambda y: -NEAR - y[:, 0]))


def test_a_window_that_cannot_see_the_goal_is_warned_of():
    env = ControlEnv(cart(autonomous=True))
    with pytest.warns(PlanWarning, match="lookahead"):
        TSAPlanner(env, lookahead=4).act(env.reset()[0])


def test_a_push_on_the_way_is_planned_for(tmp_path):
    env = ControlEnv(cart(autonomous=True))
    planner = TSAPlanner(env)
    rollout(env, planner)
    planner.save(tmp_path / "planner.npz")
    taken = []
    for each in (planner, TSAPlanner.load(tmp_path / "planner.npz", env)):
        state, n, controls = np.array([-2.0, 0.0]), 0, []
        while np.abs(state).max() > NEAR and n < 25:
            if n == 5:
                pushed = state = state - [0.3, 0.2]
            controls.append(each.act(np.append(state, n / 25).astype(np.float32))[0])
            state, n = A @ state + B * controls[-1], n + 1
        assert n == 5 + least_steps(pushed)
        taken.append(controls)
    assert taken[0] == taken[1]


def test_under_noise_against_a_dense_grid():
    steps, noise = 15, 0.3
    problem = Problem(
        step=lambda y, u, t: y + DT * u, running_cost=lambda y, u, t: 1 + u[:, 0] ** 2,
        until=lambda y, t: -y[:, 0], terminal_cost=lambda y: 4 * np.minimum(y[:, 0], 0) ** 2,
        initial_state=[-1.0], dt=DT, horizon=steps * DT, control_bounds=(-2, 2), autonomous=True,
    )  # fmt: skip
    grid, controls = np.linspace(-4, 2, 1200), np.linspace(-2, 2, 81)
    blur = np.exp(-((grid[:, None] - grid) ** 2) / (2 * noise**2 * DT))
    blur /= blur.sum(axis=1, keepdims=True)
    values, after = 4 * np.minimum(grid, 0) ** 2, []
    for _ in range(steps):
        after.insert(0, blur @ (values * (grid < 0)))
        aims = np.interp(grid[:, None] + DT * controls, grid, after[0])
        values = (DT * (1 + controls**2) + aims).min(axis=1)

    def totals(y, u, n):
        return DT * (1 + u**2) + np.interp(y + DT * u, grid, after[n])

    # What each control loses against the best is summed, which varies far less than costs do.
    env, lost, episodes = ControlEnv(problem, process_noise=noise), 0.0, 40
    planner = TSAPlanner(env)
    for seed in range(episodes):
        episode = rollout(env, planner, seed)
        for n, (y, u) in enumerate(zip(episode.states[:, 0], episode.controls[:, 0], strict=False)):
            lost += totals(y, u, n) - totals(y, controls, n).min()
    assert lost / episodes < 0.01 * np.interp(-1, grid, values)
    assert planner.stats.stage == "expected values"
