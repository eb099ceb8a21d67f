import gymnasium as gym
import numpy as np
import osqp
import pytest
from scipy import sparse
from tree_problems import affine_states, brute_force, closed_loop, integrator, least_squares_form

from planners import ConstraintWarning, InfeasibleError, MPCPlanner, TSAPlanner, rollout
from tsa_gym import ControlEnv, Problem


def exact_qp(problem, floor):
    M, b = least_squares_form(problem)
    free, forced = affine_states(problem)
    rows = np.vstack([forced[1:].reshape(-1, 20), np.eye(20)])
    low = np.append((floor - free[1:]).ravel(), -np.ones(20))
    high = np.append(np.full(free[1:].size, np.inf), np.zeros(20))
    solver = osqp.OSQP()
    solver.setup(
        sparse.csc_matrix(1e3 * M.T @ M), -1e3 * M.T @ b, sparse.csc_matrix(rows), low, high,
        eps_abs=1e-10, eps_rel=1e-10, max_iter=200_000, verbose=False,
    )  # fmt: skip
    return ((M @ solver.solve(raise_error=True).x - b) ** 2).sum()


@pytest.mark.parametrize("floor", [lambda x: 0.001 + 0 * x, lambda x: 0.04 * np.sin(np.pi * x)])
def test_a_temperature_floor_matches_the_exact_qp(floor):
    env = gym.make("tsa_gym/Heat-v0", min_temperature=floor)
    problem, episode = env.unwrapped.problem, closed_loop(env)
    assert episode.violation == 0
    assert episode.cost > 1.01 * 0.010042927
    assert episode.cost == pytest.approx(exact_qp(problem, floor(problem.grid.x)), rel=1e-4)


def test_a_floor_that_moves_in_time_matches_the_exact_qp():
    heat = gym.make("tsa_gym/Heat-v0").unwrapped.problem
    shape, times = np.sin(np.pi * heat.grid.x), 0.05 * np.arange(1, 21)[:, None]
    problem = Problem.linear_quadratic(
        A=heat.A, B=heat.B, Q=heat.Q, R=heat.R, Qf=heat.Qf, initial_state=heat.initial_state,
        dt=0.05, horizon=1, control_bounds=(-1, 0), constraint=lambda y, t: 0.04 * t * shape - y,
    )  # fmt: skip
    episode = closed_loop(problem)
    assert episode.violation == 0
    assert episode.cost == pytest.approx(exact_qp(problem, 0.04 * times * shape), rel=1e-4)


def plane(centre):
    """A point that steers from (−1, 0) to (1, 0) past a disc."""
    return Problem(
        step=lambda y, u, t: y + 0.1 * u,
        running_cost=lambda y, u, t: (u**2).sum(axis=1),
        terminal_cost=lambda y: 1e3 * ((y - [1, 0]) ** 2).sum(axis=1),
        constraint=lambda y, t: 0.5**2 - ((y - centre) ** 2).sum(axis=1),
        initial_state=[-1, 0],
        dt=0.1,
        horizon=3,
        control_bounds=([-2, -2], [2, 2]),
    )


@pytest.mark.parametrize("offset", [0.0, 0.1, -0.1])
def test_an_obstacle_is_passed_on_the_shorter_side(offset):
    episode = closed_loop(plane(np.array([0, offset])))
    # Tangent, arc, tangent; at constant speed the cost is length² / horizon.
    reach = np.hypot(1, offset)
    arc = np.pi - 2 * np.arctan(abs(offset)) - 2 * np.arccos(0.5 / reach)
    length = 2 * np.sqrt(reach**2 - 0.25) + 0.5 * arc
    assert episode.violation == 0
    assert episode.cost == pytest.approx(length**2 / 3, rel=2e-3)


def test_the_oscillator_avoids_its_obstacle():
    episode = closed_loop(gym.make("tsa_gym/VanDerPol-v0", obstacle=(1.0, -0.6, 0.2)))
    assert episode.violation == 0
    assert episode.cost < 1.001 * 7.211981  # by SLSQP


def test_finite_controls_meet_a_constraint():
    allowed = np.array([[-2.0], [-0.7], [0.4]])
    problem = integrator(control_bounds=None, control_set=allowed, constraint=lambda y, t: 0.42 - y)
    episode = closed_loop(problem)
    assert episode.violation == 0
    assert episode.cost == pytest.approx(brute_force(problem, allowed))


def test_states_beside_a_plan_that_rides_the_boundary_stay_inside():
    env = ControlEnv(integrator(constraint=lambda y, t: 0.5 - y))
    planner = TSAPlanner(env)
    rollout(env, planner)
    for y in np.linspace(0.5, 0.56, 7):
        episode = rollout(env, planner, options={"state": [y], "step": 5})
        assert episode.violation == 0
        assert episode.states.min() < 0.501


def test_an_infeasible_start_names_the_first_step_that_fails():
    problem = integrator(control_bounds=(-2, -1), constraint=lambda y, t: 0.65 - y)
    with pytest.raises(InfeasibleError, match="step 4"):
        closed_loop(problem)


def test_after_a_disturbance_it_warns_and_violates_least():
    env = ControlEnv(integrator(constraint=lambda y, t: 0.5 - y))
    planner = TSAPlanner(env)
    with pytest.warns(ConstraintWarning, match="least-violating"):
        episode = rollout(env, planner, options={"state": [0.0], "step": 3})
    np.testing.assert_allclose(episode.controls[:2], 2.0, atol=1e-4)
    assert episode.states[3:].min() >= 0.5


@pytest.mark.filterwarnings("ignore::planners.ConstraintWarning")
def test_a_noisy_episode_under_a_constraint_runs_to_its_end():
    env = gym.make("tsa_gym/Heat-v0", min_temperature=0.001, process_noise=0.02, grid_points=20)
    assert len(closed_loop(env).costs) == 20


def test_reduction_is_refused_under_a_constraint():
    with pytest.raises(ValueError, match="reduce"):
        TSAPlanner(ControlEnv(plane(np.zeros(2))), reduce=True)


def test_entries_that_sit_exactly_on_the_boundary_are_feasible():
    # A belt moves goods along. Most cells are exactly empty, which a reduced model would blur.
    cells = np.eye(40)
    belt = {
        "A": 0.5 * cells + 0.5 * np.eye(40, k=-1), "B": cells[0], "Q": 1, "R": 0.1,
        "initial_state": cells[0] + cells[20], "scheme": "discrete", "dt": 1, "horizon": 4,
    }  # fmt: skip
    episode = closed_loop(
        Problem.linear_quadratic(**belt, control_bounds=(-1, 1), constraint=lambda y, t: -y)
    )
    assert episode.violation == 0
    assert episode.controls[0] == pytest.approx(-0.5, abs=1e-3)  # all that the first cell holds


def test_a_reduced_models_error_does_not_make_the_boundary_infeasible():
    x = np.linspace(0, 1, 82)[1:-1]
    laplacian = (np.eye(80, k=1) + np.eye(80, k=-1) - 2 * np.eye(80)) / x[0] ** 2
    problem = Problem.linear_quadratic(
        A=0.002 * laplacian, B=1.0 * (x < 0.1), Q=x[0], R=0.1, initial_state=1.0 * (x < 0.2),
        dt=0.05, horizon=0.7, control_bounds=(-1, 1), constraint=lambda y, t: -y,
    )  # fmt: skip
    episode = closed_loop(problem)
    assert episode.violation == 0
    assert episode.cost < 1.001 * rollout(ControlEnv(problem), MPCPlanner(ControlEnv(problem))).cost
