"""How `TSAPlanner` behaves, as opposed to how good its plans are."""

import copy
import os
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import ClipAction, RescaleAction
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from tree_problems import closed_loop, integrator, plain_allen_cahn, random_nonlinear

from planners import TreeTooLargeError, TSAPlanner, rollout, solve
from tsa_gym import ControlEnv, Problem

HEAT_OPTIMUM = 0.010042927


def heat(**keywords):
    return gym.make("tsa_gym/Heat-v0", **keywords)


def test_undisturbed_episodes_share_one_plan():
    env = heat()
    planner = TSAPlanner(env)
    assert rollout(env, planner).cost == rollout(env, planner).cost
    assert planner.stats.regrowths == planner.stats["regrowths"] == 0
    assert planner.stats.nodes > 20
    assert planner.stats.seconds > 0
    planner.reset()
    assert planner.stats.nodes == 0


@pytest.mark.parametrize("name", ["Heat", "AllenCahn"])
def test_it_regrows_only_when_the_state_leaves_the_tree(name):
    env = gym.make(f"tsa_gym/{name}-v0")
    planner = TSAPlanner(env)
    state = rollout(env, planner).states[5]
    planner.act(env.reset(options={"state": 1.01 * state, "step": 5})[0])
    assert planner.stats.regrowths == 0
    options = {"state": -2 * state, "step": 5}
    cost = rollout(env, planner, options=options).cost
    assert planner.stats.regrowths == 1
    assert cost == pytest.approx(rollout(env, TSAPlanner(env), options=options).cost, rel=1e-5)


def test_a_new_start_gets_its_own_plan_without_reset():
    env = heat(initial_spread=0.01)
    planner = TSAPlanner(env)
    for seed in range(3):
        assert rollout(env, planner, seed).cost == pytest.approx(closed_loop(env, seed).cost)
    assert planner.stats.regrowths == 2


def test_the_users_environment_is_never_stepped():
    env = heat(process_noise=0.1)
    obs, _ = env.reset(seed=1)
    before = env.unwrapped.state.copy(), env.unwrapped.np_random.bit_generator.state
    TSAPlanner(env).act(obs)
    np.testing.assert_array_equal(env.unwrapped.state, before[0])
    assert env.unwrapped.np_random.bit_generator.state == before[1]


@pytest.mark.parametrize("name", ["Heat", "AllenCahn"])
def test_value_is_the_cost_still_to_come(name):
    env = gym.make(f"tsa_gym/{name}-v0", discount=0.5)
    planner, problem = TSAPlanner(env), env.unwrapped.problem
    episode = rollout(env, planner)
    assert planner.value(env.reset()[0]) == pytest.approx(episode.cost, rel=1e-5)
    # The second mode is one that heat's control cannot reach.
    options = {"state": 1.02 * episode.states[4] + 0.01 * problem.grid.modes[1], "step": 4}
    expected = rollout(env, TSAPlanner(env), options=options).cost * np.exp(0.5 * 4 * problem.dt)
    assert planner.value(env.reset(options=options)[0]) == pytest.approx(expected, rel=1e-3)
    last = np.append(episode.states[-1], 1.0)
    assert planner.value([last, last]) == pytest.approx(
        problem.terminal_cost(episode.states[[-1, -1]])
    )


@pytest.mark.parametrize(
    "keywords", [{}, {"normalize_actions": False, "control_bounds": (-0.6, -0.3)}]
)
def test_the_compiled_route_gives_the_general_routes_actions(keywords):
    env = heat(process_noise=0.05, **keywords)
    fast, general = TSAPlanner(env), TSAPlanner(env)
    obs, _ = env.reset(seed=0)
    for _ in range(20):
        action = fast.act(obs)
        # The compiled route takes only a single float32 array.
        np.testing.assert_allclose(action, general.act([obs.tolist()])[0], atol=1e-5)
        assert env.action_space.contains(action)
        obs = env.step(action)[0]


def test_a_batch_from_many_episodes_and_times_is_planned_once():
    env = heat(initial_spread=0.3)
    batch = np.array([env.reset(seed=i, options={"step": i % 7})[0] for i in range(50)])
    planner = TSAPlanner(env)
    actions, plans = planner.act(batch), planner.stats.plans
    np.testing.assert_array_equal(planner.predict(batch)[0], actions)
    planner.act(batch[::-1])
    assert planner.stats.plans == plans
    for obs, action in zip(batch[:10], actions, strict=False):
        np.testing.assert_allclose(TSAPlanner(env).act(obs), action, atol=0.02)


@pytest.mark.parametrize("levels", [None, 2])
def test_a_vector_environment_needs_one_plan_per_episode(levels):
    envs = gym.make_vec("tsa_gym/Heat-v0", 40, initial_spread=0.1, action_levels=levels)
    planner = TSAPlanner(envs)
    obs, _ = envs.reset(seed=0)
    for _ in range(21):
        obs = envs.step(planner.act(obs))[0]
    assert planner.stats.plans == 40


def test_rescaled_and_clipped_actions_reach_the_same_cost():
    env = ClipAction(RescaleAction(heat(), np.float32(2), np.float32(5)))
    assert closed_loop(env).cost == pytest.approx(HEAT_OPTIMUM)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("name", ["Heat", "AllenCahn"])
def test_a_copy_made_in_mid_episode_carries_on_alike(duplicate, name):
    env = gym.make(f"tsa_gym/{name}-v0", process_noise=0.2)
    planner, (obs, _) = TSAPlanner(env), env.reset(seed=0)
    for _ in range(5):
        obs = env.step(planner.act(obs))[0]
    twin = duplicate(planner)
    for _ in range(10):
        action = planner.act(obs)
        np.testing.assert_array_equal(twin.act(obs), action)
        obs = env.step(action)[0]


@pytest.mark.parametrize(
    "arguments",
    [
        {"controls": 11, "tolerance": 0.005, "share_levels": False},
        {"controls": 11, "tolerance": 0.005, "share_levels": True},
        {"controls": 5, "tolerance": 0.0005, "norm": "l2", "share_levels": False},
    ],
)
def test_solves_arguments_add_exactly_its_tree(arguments):
    planner, plain = TSAPlanner(heat(), **arguments), TSAPlanner(heat())
    assert rollout(heat(), planner).cost == pytest.approx(HEAT_OPTIMUM)
    rollout(heat(), plain)
    added = planner.stats.nodes - plain.stats.nodes
    assert added == pytest.approx(solve(planner.problem, **arguments).n_nodes, abs=3)


@pytest.mark.parametrize("width", [1, 2, 7, 200])
@pytest.mark.parametrize("feedback", ["rbf", "nearest"])
def test_any_width_works_and_bounds_the_nodes(width, feedback):
    env = heat(process_noise=0.02)
    planner = TSAPlanner(env, feedback, width=width)
    assert rollout(env, planner, 0).cost == pytest.approx(closed_loop(env).cost, rel=0.015)
    assert planner.stats.nodes <= planner.stats.plans * 2 * 21 * width


@pytest.mark.parametrize("levels", [None, 2])
def test_a_time_budget_cuts_the_work_and_still_gives_a_plan(levels, monkeypatch):
    env = ControlEnv(plain_allen_cahn(1), action_levels=levels)
    unhurried = TSAPlanner(env)
    unhurried.act(env.reset()[0])
    ticks = iter(range(10**9))  # a clock that moves one second each time that it is read
    monkeypatch.setattr("time.perf_counter", lambda: float(next(ticks)))
    hurried = TSAPlanner(env, time_budget=3)
    assert unhurried.value(env.reset()[0]) < rollout(env, hurried).cost < 2.2
    assert hurried.stats.nodes < unhurried.stats.nodes / 5


@pytest.mark.parametrize("seed", range(4))
def test_refinement_never_loses_to_the_tree_that_it_starts_from(seed):
    problem = random_nonlinear(seed, 1, step=lambda y, u, t: np.round(y + u, 1))
    assert closed_loop(problem, controls=3, tolerance=0).cost <= solve(problem, 3, 0).value + 1e-6


def test_results_do_not_depend_on_the_thread_count():
    program = """
import gymnasium as gym, planners, threadpoolctl, tsa_gym
with threadpoolctl.threadpool_limits(1):  # the same problems: LAPACK rounds by thread count
    env = gym.make("tsa_gym/AllenCahn-v0", grid_points=400, process_noise=0.1)
    heat = gym.make("tsa_gym/Heat-v0", dt=0.025).unwrapped.problem
print(planners.rollout(env, planners.TSAPlanner(env), seed=0).cost.hex())
print(planners.solve(heat, 100).value.hex())
"""
    names = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"]
    one, two = (
        subprocess.check_output(
            [sys.executable, "-c", program], env=os.environ | dict.fromkeys(names, n)
        )
        for n in "12"
    )
    assert one == two != b""


@pytest.mark.parametrize("calls", [1, 15, 30, 45, 60])
def test_ctrl_c_leaves_the_planner_usable(calls):
    countdown = [np.inf]

    def step(y, u, t):
        countdown[0] -= 1
        if countdown[0] == 0:
            raise KeyboardInterrupt
        return y + 0.1 * u

    env = ControlEnv(integrator(step=step))
    planner, (obs, _) = TSAPlanner(env), env.reset()
    countdown[0] = calls
    with pytest.raises(KeyboardInterrupt):
        planner.act(obs)
    assert rollout(env, planner).cost == closed_loop(integrator()).cost


def test_functions_that_change_their_input_corrupt_nothing():
    def step(y, u, t):
        u *= 0.1
        y += u
        return y

    def running_cost(y, u, t):
        y **= 2
        u **= 2
        return y[:, 0] + 0.1 * u[:, 0]

    problem = integrator(step=step, running_cost=running_cost)
    assert closed_loop(problem).cost == pytest.approx(closed_loop(integrator()).cost)
    assert solve(problem).value == pytest.approx(solve(integrator()).value)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_branches_that_blow_up_are_avoided(bad):
    problem = integrator(step=lambda y, u, t: np.where(u < -1.25, bad, y + 0.1 * u))
    allowed = closed_loop(integrator(control_bounds=(-1.25, 2))).cost
    assert closed_loop(problem).cost == pytest.approx(allowed, rel=0.01)


@pytest.mark.parametrize(
    ("changes", "cost"),
    [
        ({"initial_state": [0]}, 0.0),
        ({"horizon": 0.1, "terminal_cost": lambda y: y[:, 0] ** 2}, 0.78),
        ({"control_bounds": (-1, -1)}, 0.485),
        ({"control_bounds": None, "control_set": [[-1]]}, 0.485),
        (
            {"control_bounds": ([-1, -5], [-1, 5]), "step": lambda y, u, t: y + 0.1 * u[:, :1]},
            0.485,
        ),
        ({"running_cost": lambda y, u, t: np.zeros(len(y))}, 0.0),
        ({"running_cost": lambda y, u, t: u[:, 0]}, -2.0),
        ({"step": lambda y, u, t: y, "initial_state": np.ones(40, int)}, 1.0),
    ],
)
@pytest.mark.parametrize("feedback", ["rbf", "nearest"])
@pytest.mark.filterwarnings("error::planners.PlanWarning")
def test_degenerate_problems(changes, cost, feedback):
    problem = integrator(**changes)
    assert closed_loop(problem, feedback=feedback).cost == pytest.approx(cost, abs=1e-6)
    noisy = closed_loop(ControlEnv(problem, process_noise=0.01), feedback=feedback)
    assert noisy.cost == pytest.approx(cost, abs=0.05)


@pytest.mark.parametrize(
    ("changes", "cost"),
    [
        ({"initial_state": [0, 0]}, 0.0),
        ({"B": [0, 0]}, 3.0),
        ({"control_bounds": (0, 0)}, 3.0),
        ({"Q": 0, "R": 0}, 0.0),
    ],
)
def test_degenerate_linear_problems(changes, cost):
    arguments = {
        "A": np.eye(2),
        "B": [1, 0],
        "Q": 1,
        "R": 1,
        "initial_state": [1, 0],
        "control_bounds": (-1, 1),
    }
    problem = Problem.linear_quadratic(scheme="discrete", dt=1, horizon=3, **arguments | changes)
    assert closed_loop(problem).cost == pytest.approx(cost)
    assert solve(problem).value == pytest.approx(cost)


@pytest.mark.parametrize(
    "keywords",
    [
        {"id": "tsa_gym/Heat-v0", "grid_points": 20},
        {"id": "tsa_gym/Heat-v0", "grid_points": 20, "action_levels": 3},
        {"id": "tsa_gym/Heat-v0", "grid_points": 20, "min_temperature": 0.0},
        {"id": "tsa_gym/AllenCahn-v0", "grid_points": 20},
    ],
)
@pytest.mark.filterwarnings("ignore::planners.ConstraintWarning")
def test_any_finite_observation_gets_an_action_or_a_documented_error(keywords):
    env = gym.make(**keywords, horizon=0.2)
    planner = TSAPlanner(env)
    sizes = st.sampled_from([0, 1e-300, 1e-30, 1e-3, 1, 30, 1e6, 1e30, 1e300])

    @given(arrays(float, 20, elements=st.floats(-1, 1)), sizes, st.floats(0, 1))
    def check(shape, size, clock):
        try:
            action = planner.act([*(size * shape), clock])
        except ValueError as error:
            assert "No feasible plan" in str(error) or (size > 1 and "units" in str(error))
        else:
            assert env.action_space.contains(action)

    check()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda obs: obs[1:], "shape"),
        (lambda obs: np.append(np.float32("nan"), obs[1:]), "NaN"),
        (lambda obs: np.append(np.float32("inf"), obs[1:]), "infinity"),
        (lambda obs: np.append(obs[:-1], np.float32(7)), "elapsed fraction"),
        (lambda obs: np.append(obs[:-1], np.float32(-0.01)), "elapsed fraction"),
    ],
)
def test_a_bad_observation_is_named_even_on_the_compiled_route(damage, cause):
    planner, (obs, _) = TSAPlanner(heat()), heat().reset()
    planner.act(obs)
    with pytest.raises(ValueError, match=cause):
        planner.act(damage(obs))


@pytest.mark.parametrize(
    "arguments",
    [
        {"feedback": "linear"},
        {"width": 0},
        {"time_budget": -1},
        {"lookahead": 0.5},
        {"norm": "max"},
        {"tolerance": -1},
        {"controls": [5.0]},
    ],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        TSAPlanner(heat(), **arguments)


def test_a_plan_too_large_is_refused_before_it_is_made():
    with pytest.raises(TreeTooLargeError, match="width"):
        TSAPlanner(heat(), width=10**9)
    with pytest.raises(TreeTooLargeError, match="lookahead"):
        TSAPlanner(heat(dt=1e-6))
    assert TSAPlanner(heat(dt=1e-6), lookahead=50).act(heat().reset()[0]) < 0


def test_without_noise_the_narrow_tree_waits_until_a_state_strays(tmp_path):
    env = gym.make("tsa_gym/AllenCahn-v0")
    planner = TSAPlanner(env)
    state = rollout(env, planner).states[5]
    nodes, strayed = planner.stats.nodes, env.reset(options={"state": 1.01 * state, "step": 5})[0]
    copy.deepcopy(planner).save(tmp_path / "file")
    action = planner.act(strayed)
    assert (planner.stats.plans, planner.stats.nodes > nodes) == (1, True)
    np.testing.assert_array_equal(TSAPlanner.load(tmp_path / "file", env).act(strayed), action)
