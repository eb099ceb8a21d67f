"""A wrong model is noticed, and a right one is not blamed."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from carts import Feedback, cart, play

from planners import ModelWarning, TSAPlanner, ZeroPlanner, rollout
from tsa_gym import ControlEnv, Problem

pytestmark = pytest.mark.filterwarnings("error")


def make(name, **keywords):
    return gym.make(f"tsa_gym/{name}-v0", **keywords)


def complaints(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run()
    return [str(each.message) for each in caught if each.category is ModelWarning]


CONDITIONS = [
    {},
    {"process_noise": 0.05},
    {"sensor_noise": 0.001},
    {"action_levels": 2},
    {"sensors": 8},
    {"sensors": 8, "sensor_noise": 0.005, "process_noise": 0.005},
]


@pytest.mark.parametrize(
    "conditions", CONDITIONS, ids=lambda each: each if isinstance(each, str) else ",".join(each)
)
def test_a_wrong_speed_is_named_once_with_the_ways_out(conditions):
    right, wrong = (make("Advection", speed=each, **conditions) for each in (1.5, 1.8))
    planner = ZeroPlanner(right)
    assert not complaints(lambda: rollout(right, planner, 0))
    (said,) = complaints(lambda: [rollout(wrong, planner, seed) for seed in range(2)])
    assert "unknown=" in said and "process_noise" in said and "learn" in said
    planner.reset()
    assert complaints(lambda: rollout(wrong, planner, 0))


@pytest.mark.parametrize("plant", [{"diffusivity": 0.16}, {"process_noise": 0.001}])
def test_the_compiled_route_notices_too(plant):
    planner = TSAPlanner(make("Heat"))
    rollout(make("Heat"), planner)
    assert complaints(lambda: rollout(make("Heat", **plant), planner, 0))


def test_one_wrong_row_of_a_batch_is_found():
    envs = gym.vector.SyncVectorEnv([lambda k=k: make("Heat", diffusivity=k) for k in (0.15, 0.2)])
    planner, seen = ZeroPlanner(make("Heat")), [envs.reset(seed=0)[0]]
    assert complaints(lambda: [seen.append(envs.step(planner.act(seen[-1]))[0]) for _ in range(19)])


CHANGES = {
    "kicks": {"kicks": {0: 0.5, 1: -0.1, 9: 0.3}},
    "every action": {"acted": lambda action, n: np.cos(n + action).astype(action.dtype)},
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    ("name", "conditions"),
    [
        ("Advection", {}),
        ("AllenCahn", {"process_noise": 0.1}),
        ("AllenCahn", {"action_levels": 2}),
        ("Burgers", {"sensor_noise": 0.05}),
        ("VanDerPol", {"process_noise": [0, 0.1], "sensor_noise": 0.01}),
        ("VanDerPol", {"process_noise": lambda y, u, t: np.abs(u) * [0, 1]}),
        ("Schrodinger", {}),
    ],
    ids=lambda each: each if isinstance(each, str) else ",".join(each),
)
def test_kicks_and_changed_actions_are_no_evidence(name, conditions, change):
    env = make(name, **conditions)
    play(env, ZeroPlanner(env), **CHANGES[change])


def test_a_push_that_no_allowed_action_could_give_is_evidence():
    parts = {"control_bounds": (-4, 4)}
    planner = Feedback(ControlEnv(cart(**parts)))
    assert complaints(lambda: play(ControlEnv(cart(load=9, **parts)), planner))


def scalar(step, **keywords):
    parts = {"initial_state": [3.0], "control_bounds": (-1e-3, 1e-3), "dt": 1, "horizon": 60}
    return ControlEnv(Problem(step=lambda y, u, t: step(y) + u, **parts), **keywords)


def test_a_wrap_a_float32_step_and_a_function_that_the_user_updates_are_no_evidence():
    for env in (
        scalar(lambda y: y % 3, process_noise=1e-3, sensor_noise=0.05),
        scalar(lambda y: np.float32(3.7) * np.sin(y.astype(np.float32))),
    ):
        play(env, ZeroPlanner(env))
    load = [0.0]
    env = scalar(lambda y: y / 2 + load[0])
    play(env, ZeroPlanner(env), seen=lambda obs, n: (load.__setitem__(0, np.sin(n)), obs)[1])


@pytest.mark.parametrize("asked", ["in order", "the same", "at random"])
def test_the_check_takes_few_steps_of_the_model(asked):
    calls, rng = [], np.random.default_rng(0)
    planner = ZeroPlanner(scalar(lambda y: (calls.append(None), y)[1]))
    clocks = {"in order": np.arange(3000) % 60, "the same": np.full(3000, 5)}
    calls.clear()
    for n in clocks.get(asked, rng.integers(60, size=3000)):
        planner.act(np.float32([3, n / 60]))
    assert 10 < len(calls) < 120
