import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from test_lqr import SYSTEM, scipy_optimum

from planners import LQRPlanner, MPCPlanner, MPPIPlanner, rollout
from planners.baselines.open_loop import solve_open_loop
from planners.baselines.optimum import exact_optimum
from planners.baselines.programs import condensed
from planners.baselines.rounding import Rounding
from planners.baselines.shooting import Penalty, gradient, simulate
from tsa_gym import ControlEnv, Problem
from tsa_gym.pdes.allen_cahn import allen_cahn
from tsa_gym.pdes.heat import heat
from tsa_gym.pdes.van_der_pol import van_der_pol

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def plain(problem):
    """The same first-order problem, with no structure and no jacobians."""
    names = "step running_cost terminal_cost initial_state dt horizon control_bounds constraint"
    return Problem(**{name: getattr(problem, name) for name in [*names.split(), "discount"]})


def random_system(seed, scale=1.0):
    rng = np.random.default_rng(seed)
    size, inputs = rng.integers(1, 6), rng.integers(1, 3)
    return Problem.linear_quadratic(
        A=rng.normal(size=(size, size)) / 2,
        B=scale * rng.normal(size=(size, inputs)),
        Q=1.0,
        R=scale**2 * rng.uniform(0.01, 1),
        Qf=rng.uniform(0, 2),
        initial_state=scale * rng.normal(size=size),
        scheme=["euler", "implicit_euler", "crank_nicolson", "exact"][seed % 4],
        dt=0.25,
        horizon=1.25,
        discount=rng.uniform(0, 1),
        control_bounds=(rng.uniform(-1, 0.1, inputs), rng.uniform(0.2, 1, inputs)),
    )


@pytest.mark.parametrize(
    ("dt", "optimum"),
    [(0.1, 0.011289925), (0.05, 0.010042927), (0.025, 0.009435691), (0.0125, 0.009136452)],
)
def test_heat_optima(dt, optimum):
    env = gym.make("tsa_gym/Heat-v0", dt=dt)
    assert exact_optimum(env) == pytest.approx(optimum, abs=1e-9)
    assert rollout(env, MPCPlanner(env)).cost == pytest.approx(optimum, abs=1e-9)


@given(st.integers(0, 10_000), st.sampled_from([1e-4, 1.0, 1e4]))
def test_bounded_linear_systems_are_solved_exactly_at_any_scale(seed, scale):
    truth = scale**2 * scipy_optimum(random_system(seed))
    env = ControlEnv(random_system(seed, scale))
    assert exact_optimum(env) == pytest.approx(truth, rel=1e-7, abs=0)
    assert rollout(env, MPCPlanner(env)).cost == pytest.approx(truth, rel=1e-6, abs=0)


def test_the_optimum_from_another_state_and_with_no_control_cost():
    state = [-2.0, 0.3]
    settings = SYSTEM | {"R": 0.0, "control_bounds": ([-1, 0.5], [1, 0.5])}
    truth = scipy_optimum(Problem.linear_quadratic(**settings | {"initial_state": state}))
    assert exact_optimum(Problem.linear_quadratic(**settings), state) == pytest.approx(truth)


def test_mpc_needs_no_stored_state_maps(monkeypatch):
    monkeypatch.setattr(condensed, "MAX_ENTRIES", 20 * 99)
    env = ControlEnv(heat())
    assert rollout(env, MPCPlanner(env)).cost == pytest.approx(0.010042927, abs=1e-9)


@pytest.mark.parametrize(
    "settings",
    [{"process_noise": 0.1}, {"initial_spread": 0.1}, {"action_levels": 2}],
)
def test_there_is_no_exact_optimum_beyond_the_deterministic_box(settings):
    assert exact_optimum(gym.make("tsa_gym/Heat-v0", **settings)) is None


def test_there_is_no_exact_optimum_without_convexity():
    assert exact_optimum(allen_cahn()) is None
    assert exact_optimum(Problem.linear_quadratic(**SYSTEM | {"R": -1.0})) is None


def test_under_noise_mpc_equals_lqr_while_no_bound_binds():
    env = gym.make("tsa_gym/Heat-v0", process_noise=0.05, control_bounds=(-9, 9))
    costs = [rollout(env, make(env), seed=3).cost for make in (MPCPlanner, LQRPlanner)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


@pytest.mark.parametrize(("convert", "solver"), [(lambda p: p, "active_set"), (plain, "shooting")])
def test_a_temperature_floor_matches_slsqp(convert, solver):
    problem = heat(grid_points=9, dt=0.2, min_temperature=lambda x: 0.05 * np.sin(np.pi * x))

    def plan(controls):
        return simulate(problem, problem.initial_state, controls[:, None])

    truth = optimize.minimize(
        lambda u: 100 * plan(u).cost,
        np.zeros(5),
        bounds=[(-1, 0)] * 5,
        constraints={"type": "ineq", "fun": lambda u: -plan(u).constraints.ravel()},
        tol=1e-13,
    )
    assert truth.fun / 100 > 1.01 * exact_optimum(heat(grid_points=9, dt=0.2))
    env = ControlEnv(convert(problem))
    planner = MPCPlanner(env)
    episode = rollout(env, planner)
    assert planner.solver == solver
    assert episode.cost == pytest.approx(
        truth.fun / 100, rel=1e-6 if solver != "shooting" else 1e-5
    )
    assert episode.violation < 2e-7


def test_an_infeasible_floor_warns_and_cools_no_further():
    env = ControlEnv(heat(grid_points=9, dt=0.2, min_temperature=0.2))
    with pytest.warns(RuntimeWarning, match="state constraint"):
        episode = rollout(env, MPCPlanner(env))
    np.testing.assert_allclose(episode.controls, 0, atol=1e-6)


@pytest.mark.parametrize("make", [MPCPlanner, MPPIPlanner])
def test_an_obstacle_is_avoided(make):
    settings = {"dt": 0.25, "horizon": 1.5, "scheme": "euler"}
    free = solve_open_loop(van_der_pol(**settings), starts=1)
    env = ControlEnv(van_der_pol(**settings, obstacle=(*free.states[4] + 0.01, 0.1)))
    episode = rollout(env, make(env))
    assert episode.violation < 1e-5
    assert free.cost < episode.cost < 1.1 * free.cost


@pytest.mark.parametrize("convert", [lambda p: p, plain])
def test_gradients_match_differences_of_the_cost(convert):
    problem = convert(van_der_pol(horizon=0.6, discount=0.5, obstacle=(1.9, -0.4, 0.5)))
    controls, penalty = (
        np.linspace(-0.5, 0.8, 4),
        Penalty(np.full((4, 1), 3.0), np.full((4, 1), 0.1)),
    )

    def plan(flat):
        return simulate(problem, problem.initial_state, flat[:, None])

    truth = optimize.approx_fprime(
        controls, lambda u: plan(u).cost + penalty(plan(u).constraints).sum()
    )
    np.testing.assert_allclose(gradient(plan(controls), penalty)[:, 0], truth, atol=1e-5)


def test_shooting_reaches_the_known_optima():
    assert solve_open_loop(allen_cahn(), starts=1).cost == pytest.approx(0.257336, abs=1e-6)
    for env, optimum in [
        (ControlEnv(plain(allen_cahn(actuators=1))), 0.631640),
        (gym.make("tsa_gym/Advection-v0"), 0.0541917),
    ]:
        assert rollout(env, MPCPlanner(env)).cost == pytest.approx(optimum, rel=2e-6)


def test_more_starts_escape_a_local_minimum():
    problem = Problem(
        step=lambda y, u, t: y + u,
        running_cost=lambda y, u, t: u[:, 0] ** 2 - 2 * np.exp(-(((u[:, 0] - 0.75) / 0.06) ** 2)),
        initial_state=[0.0],
        dt=1,
        horizon=1,
        control_bounds=(-1, 1),
    )
    assert solve_open_loop(problem, starts=1).cost == pytest.approx(0, abs=1e-9)
    assert solve_open_loop(problem, starts=60).cost < -1.4


def test_rounding():
    on_off, relaxed = np.array([[0.0], [1.0]]), np.full((10, 1), 0.3)
    assert Rounding(on_off, "nearest").sequence(relaxed).sum() == 0
    assert Rounding(on_off, "sum_up").sequence(relaxed).sum() == 3
    env = gym.make("tsa_gym/Heat-v0", action_levels=2)
    nearest = rollout(env, MPCPlanner(env, rounding="nearest"))
    summed = rollout(env, MPCPlanner(env, rounding="sum_up"))
    assert 0.011333973 < nearest.cost < 0.0115
    assert summed.controls[10:].any()
    assert not nearest.controls[10:].any()


@pytest.mark.parametrize(("levels", "optimum"), [(None, 0.010042927), (2, 0.011333973)])
def test_mppi_comes_close_on_heat(levels, optimum):
    env = gym.make("tsa_gym/Heat-v0", action_levels=levels)
    assert rollout(env, MPPIPlanner(env)).cost == pytest.approx(optimum, rel=1e-4)


def test_mppi_follows_its_seed_and_not_the_units():
    def controls(seed, scale):
        env = ControlEnv(random_system(1, scale))
        return rollout(env, MPPIPlanner(env, seed, samples=32, iterations=1)).controls

    np.testing.assert_allclose(controls(0, 1.0), controls(0, 1024.0), atol=1e-6)
    assert not np.array_equal(controls(0, 1.0), controls(1, 1.0))


@pytest.mark.parametrize("name", ["Heat", "Burgers"])
@pytest.mark.parametrize("make", [LQRPlanner, MPCPlanner, MPPIPlanner])
def test_batches_new_episodes_and_copies(name, make):
    env = gym.make(f"tsa_gym/{name}-v0", grid_points=9, dt=0.05, horizon=0.2, initial_spread=0.05)
    planner = make(env)
    first = rollout(env, planner, seed=1).cost
    rollout(env, planner, seed=2)
    assert rollout(env, planner, seed=1).cost == pytest.approx(first, rel=1e-6)

    start = env.reset(seed=3)[0]
    later = env.step(planner.act(start))[0]
    twins = [pickle.loads(pickle.dumps(planner)), copy.deepcopy(planner)]
    action = planner.act(later)
    for twin in twins:
        np.testing.assert_allclose(twin.act(later), action, atol=1e-5)

    alone = [make(env).act(obs) for obs in (start, later)]
    np.testing.assert_allclose(make(env).act([start, later]), alone, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [(MPCPlanner, "rounding", "up"), (MPCPlanner, "starts", 0), (MPPIPlanner, "samples", 1)],
)
def test_a_bad_argument_is_named(make, name, value):
    with pytest.raises(ValueError, match=name):
        make(ControlEnv(heat()), **{name: value})


def test_shooting_reaches_a_constraint_that_is_far_from_its_resting_start():
    x = np.arange(1, 41) / 41
    rod = Problem.linear_quadratic(
        A=168 * (np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.eye(40)),
        B=np.column_stack([x < 0.3, x > 0.7]), Q=1 / 40, R=0.01, reference=np.ones(40),
        constraint=lambda y, t: y - 0.8, initial_state=0 * x, dt=0.05, horizon=1.5,
        control_bounds=(-9, 9),
    )  # fmt: skip
    env = ControlEnv(rod)
    exact = rollout(env, MPCPlanner(env)).cost
    assert solve_open_loop(plain(rod), starts=1, tolerance=1e-8).cost == pytest.approx(
        exact, rel=1e-5
    )
