"""Parameters that are estimated as the episode runs."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from carts import Feedback, cart, play

from planners import EstimatorWarning, ModelWarning, TSAPlanner, rollout
from planners.base import ModelPlanner
from tsa_gym import ControlEnv

pytestmark = pytest.mark.filterwarnings("error", "ignore:The filter has lost")
LOAD = {"unknown": {"load": (-5, 5)}, "model": cart}
SENSED = {"sensors": [0], "sensor_noise": 0.01, "process_noise": 0.02}


class Wiggle(ModelPlanner):
    """Counts how often its problem has been replaced when it is asked for a control."""

    uses, used = -1, None

    def _control(self, state, n, row):
        self.uses, self.used = self.uses + (self.problem is not self.used), self.problem
        low, high = self.problem.working_bounds
        return (low + high) / 2 + (high - low) / 8 * np.sin(n + np.arange(len(low)))


def make(name, **keywords):
    return gym.make(f"tsa_gym/{name}-v0", **keywords)


@pytest.mark.parametrize(
    ("conditions", "error"),
    [
        ({}, 1e-4),
        ({"process_noise": 0.05}, 1e-4),
        ({"sensors": 6}, 1e-3),
        ({"sensors": 6, "sensor_noise": 0.01, "process_noise": 0.01, "initial_spread": 0.05}, 0.1),
        ({"sensor_noise": 0.05}, 0.01),
    ],
    ids=str,
)
def test_two_coefficients_of_a_nonlinear_equation_are_found(conditions, error):
    truth, conditions = {"diffusivity": 0.045, "reaction": 1.7}, conditions | {"grid_points": 31}
    unknown = {"diffusivity": (0.001, 0.1), "reaction": (0, 6)}
    planner = Wiggle(make("AllenCahn", **conditions), unknown=unknown)
    assert planner.parameters == pytest.approx({"diffusivity": 0.02, "reaction": 3})
    rollout(make("AllenCahn", **conditions, **truth), planner, 0)
    assert planner.parameters == pytest.approx(truth, rel=error)
    assert 1 <= planner.uses <= (15 if error > 1e-3 else 5)
    planner.reset()
    assert planner.parameters["reaction"] == 3
    assert (planner.problem.A != make("AllenCahn", grid_points=31).unwrapped.problem.A).sum() == 0


@pytest.mark.parametrize("steps", [20, 120])
def test_a_load_is_estimated_as_a_kalman_filter_with_it_in_the_state_would(steps):
    env = ControlEnv(cart(load=1.3, steps=steps), **SENSED)
    planner = Feedback(
        env, unknown=LOAD["unknown"], model=lambda load: cart(load=load, steps=steps)
    )
    F, G = np.array([[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 1]]), np.array([0.005, 0.1, 0])
    mean, P, obs = np.array([1.0, 0, 0]), np.diag([0, 0, 25.0]), env.reset(seed=0)[0]
    for _ in range(steps):
        gain = P[0] / (P[0, 0] + 1e-4)
        mean, P = mean + gain * (obs[0] - mean[0]), P - np.outer(gain, P[0])
        found, spread = planner.estimate(obs)
        assert (
            np.abs([*found, planner.parameters["load"]] - mean) <= 0.1 * np.diag(P) ** 0.5
        ).all()
        np.testing.assert_allclose(spread, np.diag(P)[:2] ** 0.5, rtol=0.3, atol=1e-6)
        obs = env.step(planner.act(obs))[0]
        mean, P = F @ mean + G * obs[1], F @ P @ F.T + np.diag([4e-5, 4e-5, 0])


def test_the_tree_planner_leaves_no_offset_and_is_saved_with_its_estimate(tmp_path):
    plant = ControlEnv(cart(load=2.0, steps=20))
    model, env = lambda load: cart(load=load, steps=20), ControlEnv(cart(steps=20))
    planner = TSAPlanner(env, unknown=LOAD["unknown"], model=model)
    rollout(plant, planner)
    right = rollout(plant, TSAPlanner(plant))
    np.testing.assert_allclose(rollout(plant, planner).states, right.states, atol=1e-3)
    planner.save(tmp_path / "planner")
    loaded = TSAPlanner.load(tmp_path / "planner", env, model)
    assert loaded.parameters["load"] == pytest.approx(2, abs=1e-3)
    assert rollout(plant, loaded).cost == pytest.approx(right.cost, rel=1e-5)


@pytest.mark.parametrize(
    ("conditions", "trouble"),
    [
        ({}, {"kicks": {0: 1.0, 20: -2.0}}),
        ({"process_noise": 0.02}, {"kicks": {48: 1.0}}),
        ({}, {"acted": lambda action, n: action + np.float32(n % 7 == 3)}),
        (SENSED, {"seen": lambda obs, n: obs + np.float32([50 * (n % 9 == 2), 0, 0])}),
        (SENSED, {"seen": lambda obs, n: obs + np.float32([np.nan if n % 3 else 0, 0, 0])}),
    ],
)
def test_kicks_changed_actions_and_bad_readings_do_not_spoil_the_estimate(conditions, trouble):
    planner = Feedback(ControlEnv(cart(), **conditions), **LOAD)
    play(ControlEnv(cart(load=1.3), **conditions), planner, **trouble)
    assert planner.parameters["load"] == pytest.approx(1.3, abs=0.03 if conditions else 1e-4)


@pytest.mark.parametrize("conditions", [{}, {"process_noise": 0.02}, SENSED])
def test_a_parameter_that_changes_is_followed(conditions):
    planner = Feedback(ControlEnv(cart(), **conditions), **LOAD)
    for seed, load in enumerate([1.3, -2.0, -1.6, 5.0]):
        states = play(ControlEnv(cart(load=load), **conditions), planner, seed)[0]
        assert planner.parameters["load"] == pytest.approx(load, abs=0.05)
        assert abs(states[-1, 0]) < 0.05


def test_episodes_and_rows_of_a_batch_add_up():
    envs = gym.vector.SyncVectorEnv([lambda: ControlEnv(cart(load=1.3), process_noise=0.5)] * 3)
    planner, obs, pushes = Feedback(envs, **LOAD), envs.reset(seed=0)[0], []
    for _ in range(80):
        action = planner.act(obs)
        planner = pickle.loads(pickle.dumps(planner)) if len(pushes) == 5 else planner
        after = envs.step(action)[0]
        if after[0, -1]:  # each entry's change, less what the speed and the control explain
            drift = np.column_stack([0.1 * obs[:, 1], 0 * obs[:, 1]]) + 50 * action * [0.005, 0.1]
            pushes.append((after - obs)[:, :2] - drift)
        obs = after
    planner.act(obs)
    least_squares = np.mean(pushes, axis=(0, 1)) @ [0.005, 0.1] / (0.005**2 + 0.1**2)
    assert planner.parameters["load"] == pytest.approx(least_squares, abs=0.02)


def test_without_a_filter_observations_may_come_in_any_order():
    planner = Feedback(ControlEnv(cart()), **LOAD)
    assert planner.estimator is None
    for n in (7, 3, 0, 20):
        assert planner.act([n, 0, n / 50]) == pytest.approx(max(-3 * n / 50, -1))


@pytest.mark.parametrize(
    ("names", "untold"), [(["weight", "a"], "weight"), (["a", "b"], "a and b")]
)
def test_what_the_steps_cannot_tell_is_said_once(names, untold):
    env = ControlEnv(cart(drag=1.0))

    def model(a, b=1.0, weight=1.0):
        return cart(drag=(a * b) ** 3, gain=1 / (a * b), weight=weight)

    planner = Feedback(env, unknown=dict.fromkeys(names, (0.5, 2)), model=model)
    with pytest.warns(EstimatorWarning, match=f"cannot tell the value of {untold},") as caught:
        play(env, planner), play(env, planner)
    assert len(caught) == 1


@pytest.mark.parametrize("plant", [{"load": 9.0}, {"load": 1.0, "drag": 0.5}])
def test_a_model_that_no_values_make_right_is_named(plant):
    planner = Feedback(ControlEnv(cart()), **LOAD)
    with pytest.warns(ModelWarning):
        play(ControlEnv(cart(**plant)), planner)
    assert planner.parameters["load"] == pytest.approx(min(plant["load"], 5), abs=0.3)


def test_undeclared_noise_is_named_and_then_averaged_over():
    planner = Feedback(ControlEnv(cart()), **LOAD)
    with pytest.warns(ModelWarning):
        play(ControlEnv(cart(load=1.0), process_noise=0.1), planner)
    assert planner.parameters["load"] == pytest.approx(1, abs=0.12)


def test_a_vector_environment_names_its_equation():
    envs = gym.make_vec("tsa_gym/Heat-v0", 2, diffusivity=0.3)
    assert Wiggle(envs, unknown={"diffusivity": (0, 1)}).parameters == {"diffusivity": 0.3}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"unknown": {"sped": (1, 2)}}, "no parameter sped. It takes: .*diffusivity"),
        ({"unknown": {"diffusivity": (2, 1)}}, "low < high"),
        ({"unknown": {"diffusivity": 0.2}}, r"a range \(low, high\)"),
        ({"unknown": {"diffusivity": (0, np.inf)}}, "must be finite"),
        ({"unknown": {"diffusivity": (-1, 1)}}, "negative(.|\n)*ends included"),
        ({"unknown": ["diffusivity"]}, "must name each parameter"),
        ({"unknown": {"horizon": (1, 2)}}, "n_steps is not the environment's"),
        ({"model": cart}, "must name each parameter"),
        ({"unknown": {"a": (0, 1)}, "model": lambda a: a}, "must return a tsa_gym.Problem"),
        ({"unknown": {"load": (0, 1)}, "model": cart}, "state_dim is not"),
    ],
)
def test_mistakes_are_explained(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Wiggle(make("Heat"), **arguments)


def test_a_problem_of_ones_own_needs_a_model():
    with pytest.raises(ValueError, match="Pass model="):
        Wiggle(ControlEnv(cart()), unknown=LOAD["unknown"])
