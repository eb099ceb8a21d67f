import copy
import functools
import pickle
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common import vec_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import tsa_gym
from planners import TSAPlanner
from planners.adapters.wrappers import outer_actions, plants, unwrap
from planners.base import ModelPlanner
from planners.baselines.zero import ZeroPlanner

pytestmark = pytest.mark.filterwarnings("error:.*If the wrapper")

HEAT = "tsa_gym:tsa_gym/Heat-v0"


class Proportional(ModelPlanner):
    def _control(self, state, n, row):
        return np.array([-2 * state.max() - 0.01 * n])


def heat(**keywords):
    return gym.make(HEAT, **keywords)


def rescaled(env, low=2.0, high=7.0, module=wrappers):
    return module.RescaleAction(env, np.float32(low), np.float32(high))


@functools.cache
def plain_return():
    problem = heat().unwrapped.problem
    state, cost = problem.initial_state[None], 0.0
    for n in range(problem.n_steps):
        state, paid = problem.advance(state, np.array([[-2 * state.max() - 0.01 * n]]), n)
        cost += paid[0]
    return -(cost + problem.final_cost(state)[0])


def assert_plays_as_if_unwrapped(env):
    planner, total = Proportional(env), 0.0
    obs, _ = env.reset(seed=0)
    for _ in range(20):
        action = planner.act(obs)
        assert env.action_space.contains(action)
        obs, reward, *_ = env.step(action)
        total += reward
    np.testing.assert_allclose(total, plain_return(), rtol=1e-5)


class Counting(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.rewards, self.lock = [], threading.Lock()  # so that it cannot be pickled

    def step(self, action):
        result = self.env.step(action)
        with self.lock:
            self.rewards.append(result[1])
        return result


class Negated(gym.ActionWrapper):
    def action(self, action):
        return -action


class Doubled(gym.ObservationWrapper):
    def observation(self, observation):
        return 2 * observation


class Weakened(gym.Wrapper):
    def step(self, action):
        action *= 0.9
        return self.env.step(action)


class Offset(gym.Wrapper):
    def step(self, action):
        obs, *rest = self.env.step(action)
        obs[:-1] += 0.01
        return obs, *rest


class BlindStart(gym.Wrapper):
    def reset(self, **keywords):
        obs, info = self.env.reset(**keywords)
        return 0 * obs, info


class Skipping(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class BentRescale(wrappers.RescaleAction):
    def action(self, action):
        return super().action(action) ** 3


HARMLESS = {
    "none": lambda env: env,
    "statistics": lambda env: Monitor(wrappers.RecordEpisodeStatistics(env)),
    "limit": lambda env: wrappers.Autoreset(wrappers.TimeLimit(env, 50)),
    "reward": lambda env: wrappers.ClipReward(env, -1.0, 1.0),
    "format": lambda env: wrappers.DtypeObservation(wrappers.FlattenObservation(env), np.float64),
    "own": Counting,
    "rescale": rescaled,
    "clip": wrappers.ClipAction,
    "nested": lambda env: wrappers.ClipAction(rescaled(Counting(rescaled(env)), -9, -8)),
    "rescaled clip": lambda env: rescaled(wrappers.ClipAction(rescaled(env)), -np.inf, np.inf),
}
ON_OBSERVATIONS = [
    wrappers.NormalizeObservation,
    lambda env: wrappers.TimeAwareObservation(wrappers.TimeLimit(env, 50)),
    lambda env: wrappers.FrameStackObservation(env, 2),
    lambda env: wrappers.DelayObservation(env, 1),
    lambda env: wrappers.TransformObservation(env, np.tanh, None),
    lambda env: wrappers.ReshapeObservation(env, (10, 10)),
    Doubled,
]
ON_ACTIONS = [
    lambda env: wrappers.TransformAction(env, np.tanh, None),
    lambda env: wrappers.StickyAction(env, 0.001),
    lambda env: wrappers.MaxAndSkipObservation(env, 2),
    lambda env: BentRescale(env, np.float32(0), np.float32(1)),
    Negated,
]


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")  # DtypeObservation's bounds
@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("name", HARMLESS)
def test_harmless_wrappers_leave_the_cost_unchanged(name, normalize):
    assert_plays_as_if_unwrapped(HARMLESS[name](heat(normalize_actions=normalize)))


@pytest.mark.filterwarnings("ignore:.*(overflow|precision lowered|invalid value)")
@pytest.mark.parametrize("wrap", ON_OBSERVATIONS + ON_ACTIONS)
def test_a_known_kind_of_wrapper_is_refused_at_once_under_other_wrappers(wrap):
    env = wrap(heat())
    what = "actions" if wrap in ON_ACTIONS else "observations"
    with pytest.raises(ValueError, match=f"{type(env).__name__} changes the {what}.*without"):
        ZeroPlanner(wrappers.RecordEpisodeStatistics(env))


def play(env, planner, steps=4):
    obs = env.reset()
    obs = obs[0] if isinstance(obs, tuple) else obs
    for _ in range(steps):
        obs = env.step(planner.act(obs))[0]


def assert_caught(env, planner, message, steps=3):
    with pytest.warns(UserWarning, match=message) as caught:
        play(env, planner, steps)
        play(env, planner, steps)
    assert sum("If the wrapper" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize("around", [lambda env: env, rescaled])
@pytest.mark.parametrize(
    ("wrap", "evidence"),
    [(Offset, "observation"), (BlindStart, "observation"), (Weakened, "action"), (Skipping, "one")],
)
def test_any_other_is_caught_once_it_has_changed_something(wrap, evidence, around):
    env = around(wrap(heat()))
    assert_caught(env, Proportional(env), f"{evidence}.*wrapper {wrap.__name__} changes")


def test_a_change_that_begins_late_or_is_patched_onto_a_known_wrapper_is_caught():
    env = wrappers.TimeLimit(heat(horizon=10), 500)
    env.step = lambda action: env.env.step(action + (env.unwrapped.step_index > 150))
    assert_caught(env, Proportional(env), "TimeLimit", steps=155)


def duplicate(planner):
    return pickle.loads(pickle.dumps(planner))


def test_a_deep_copy_keeps_watch_and_a_planner_that_cannot_says_so():
    env = Weakened(heat())
    assert_caught(env, copy.deepcopy(Proportional(env)), "action.*Weakened")
    assert_caught(env, duplicate(Proportional(env)), "cannot check.*Weakened")
    assert_caught(env, Proportional(Weakened(heat())), "cannot check.*Weakened")
    env = Counting(heat())
    planner = Proportional(env)
    play(env, planner)
    play(heat(), duplicate(planner))  # it has been seen to do no harm, so there is no warning


def test_made_up_observations_and_other_policies_raise_no_doubt():
    env = Counting(heat(initial_spread=0.1))
    planner = Proportional(env)
    for _ in range(2):
        obs, _ = env.reset()
        for _ in range(20):
            planner.act(0.5 * obs)
            action = planner.act(obs)
            assert (planner.act(np.array([obs, 0.9 * obs]))[0] == action).all()
            obs = env.step(action)[0]
        play(env, ZeroPlanner(env))


def test_making_a_planner_runs_none_of_the_users_code_and_changes_no_class():
    calls = []

    class Logging(gym.Wrapper):
        def reset(self, **keywords):
            calls.append("reset")
            return self.env.reset(**keywords)

        def step(self, action):
            calls.append("step")
            return self.env.step(action)

    env = Logging(heat())
    assert unwrap(env)[0] is env.unwrapped
    Proportional(env)
    Proportional(gym.vector.SyncVectorEnv([lambda: env]))
    outer_actions(Logging(gym.make("Pendulum-v1")), checked=True)
    assert calls == []
    assert not [name for name in vars(gym.Env) if "tsa" in name]


def test_discrete_actions_pass_through_a_users_wrapper():
    env = Counting(heat(action_levels=3))
    assert env.step(ZeroPlanner(env).act(env.reset()[0]))[4]["control"] == 0


class VectorCounting(gym.vector.VectorWrapper):
    steps = 0

    def step(self, actions):
        self.steps += 1
        return self.env.step(actions)


class VectorHalved(gym.vector.VectorWrapper):
    def step(self, actions):
        return self.env.step(actions / 2)


@pytest.mark.parametrize("mode", ["sync", "async", "vector_entry_point"])
def test_vector_environments_with_wrappers_inside_and_out(mode):
    inside = [] if mode == "vector_entry_point" else [HARMLESS["nested"], Monitor]
    envs = gym.make_vec(HEAT, 2, mode, wrappers=inside)
    outside = envs if inside else rescaled(envs, module=wrappers.vector)
    outside = VectorCounting(wrappers.vector.ClipAction(outside))
    recorded = wrappers.vector.RecordEpisodeStatistics(outside, stats_key="outer")
    assert_plays_as_if_unwrapped(recorded)
    assert outside.steps == 20
    # All are kept, since in Gymnasium 1.1 a wrapper that is dropped closes what it wraps.
    harmful = (
        wrappers.vector.NormalizeObservation(envs),
        wrappers.vector.TransformAction(envs, np.tanh),
    )
    for refused in harmful:
        with pytest.raises(ValueError, match=f"{type(refused).__name__} changes"):
            unwrap(refused)
    halved = VectorHalved(envs)
    assert_caught(halved, Proportional(halved), "action.*VectorHalved")
    envs.close()


@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
def test_one_rows_wrapper_is_caught_and_busy_workers_are_left_alone(kind):
    envs = kind([heat, lambda: Weakened(heat())])
    planner = Proportional(envs)
    obs, _ = envs.reset()
    if kind is gym.vector.AsyncVectorEnv:
        envs.step_async(planner.act(obs))
        planner.act(obs)
        envs.step_wait()
    assert_caught(envs, planner, "action.*Weakened")
    envs.close()


def foreign():
    env = gym.make("CartPole-v1")
    env.unwrapped.action_map = {0: "left", 1: "right"}
    return env


def test_rescalings_inside_and_outside_a_vector_environment_compose():
    envs = gym.make_vec(HEAT, 2, "sync", wrappers=[rescaled])
    assert_plays_as_if_unwrapped(rescaled(envs, -30, 10, wrappers.vector))


@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
@pytest.mark.parametrize(
    ("makers", "message"),
    [
        ([heat, lambda: Negated(heat())], "Negated changes the actions"),
        ([heat, lambda: heat(diffusivity=0.16)], "0 and 1 differ"),
        ([heat, lambda: heat(control_bounds=(-2, 0))], "0 and 1 differ"),
        ([lambda: heat(sensors=[0.2]), lambda: heat(sensors=[0.3])], "differ in their sensors"),
        ([lambda: heat(sensors=3), lambda: heat(sensors=3, process_noise=1)], "process_noise"),
        ([foreign] * 2, r"TSAPlanner.for_simulator\(env\)"),
    ],
)
def test_a_refused_vector_environment_keeps_working(kind, makers, message):
    envs = kind(makers)
    with pytest.raises(ValueError, match=message):
        unwrap(envs)
    envs.reset(seed=0)
    assert (envs.step(envs.action_space.sample())[1] != 0).all()
    envs.close()


@pytest.mark.parametrize(
    "kind",
    [
        gym.vector.SyncVectorEnv,
        lambda makers: wrappers.vector.RecordEpisodeStatistics(gym.vector.AsyncVectorEnv(makers)),
        lambda makers: vec_env.VecMonitor(vec_env.DummyVecEnv(makers)),
        functools.partial(vec_env.SubprocVecEnv, start_method="fork"),
    ],
)
def test_each_copy_has_its_own_plant_and_alike_ones_share_it(kind):
    noises = [{}, {"process_noise": 0.1}, {"sensor_noise": 0.2}, {"process_noise": 0.1}]
    envs = kind([functools.partial(heat, **noise) for noise in noises])
    found = plants(envs)
    envs.close()
    sizes = [(plant.process_noise, plant.sensor_noise) for plant in found]
    assert sizes == [(0, 0), (0.1, 0), (0, 0.2), (0.1, 0)] and found[1] is found[3]


def test_copies_that_are_all_alike_have_one_plant():
    alike = (gym.make_vec(HEAT, 3, mode, process_noise=0.1) for mode in ("sync", None))
    for env in (heat(process_noise=0.1), *alike):
        assert [plant.process_noise for plant in plants(env)] == [0.1]


class VecPassing(vec_env.VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()


class VecHalved(VecPassing):
    def step_async(self, actions):
        self.venv.step_async(actions / 2)


@pytest.mark.filterwarnings("ignore:.*(already wrapped|render_mode)")
@pytest.mark.parametrize("in_workers", [False, True])
def test_stable_baselines3_vector_environments(in_workers, tmp_path):
    envs = make_vec_env(
        HEAT,
        2,
        monitor_dir=str(tmp_path),
        wrapper_class=lambda env: Counting(rescaled(env)),
        vec_env_cls=vec_env.SubprocVecEnv if in_workers else vec_env.DummyVecEnv,
        vec_env_kwargs={"start_method": "fork"} if in_workers else {},
    )
    outer = vec_env.VecNormalize(VecPassing(vec_env.VecMonitor(envs)), norm_obs=False)
    mean, _ = evaluate_policy(Proportional(outer), outer, n_eval_episodes=4)
    assert mean == pytest.approx(plain_return(), rel=1e-4)
    for refused, message in [
        (vec_env.VecNormalize(envs), "VecNormalize changes the observations.*norm_obs=False"),
        (vec_env.VecFrameStack(envs, 2), "VecFrameStack changes the observations"),
    ]:
        with pytest.raises(ValueError, match=message):
            unwrap(refused)
    assert_caught(VecHalved(envs), Proportional(VecHalved(envs)), "action.*VecHalved")
    envs.close()


def test_our_batch_in_stable_baselines3s_protocol():
    envs = vec_env.VecMonitor(tsa_gym.to_sb3(gym.make_vec(HEAT, 2)))
    mean, _ = evaluate_policy(Proportional(envs), envs, n_eval_episodes=4)
    assert mean == pytest.approx(plain_return(), rel=1e-4)
    assert_caught(VecHalved(envs), Proportional(VecHalved(envs)), "action.*VecHalved")


def test_copies_with_other_starts_are_told_apart():
    def starting(level):
        return heat(starts=lambda rng: np.full(99, level))

    found = plants(gym.vector.SyncVectorEnv([functools.partial(starting, y) for y in (1, 2, 1)]))
    assert found[0] is found[2] is not found[1]


def test_what_has_no_problem_is_pointed_elsewhere():
    for env in (gym.make("Pendulum-v1"), gym.make_vec("CartPole-v1", 2)):
        with pytest.raises(ValueError, match=r"TSAPlanner.for_simulator\(env\)"):
            ZeroPlanner(env)
    with pytest.raises(TypeError, match=r"ControlEnv\(problem\)"):
        ZeroPlanner(heat().unwrapped.problem)
    assert isinstance(unwrap(gym.make_vec(HEAT, 2))[0], tsa_gym.ControlEnv)


def test_a_foreign_environment_gets_the_torque_that_was_meant():
    env = wrappers.NormalizeObservation(rescaled(gym.make("Pendulum-v1")))
    env = Offset(wrappers.FrameStackObservation(wrappers.ClipAction(rescaled(env, -1, 0)), 3))
    with pytest.warns(UserWarning, match="cannot see.*the wrapper Offset changes"):
        actions = outer_actions(env)
    env.reset(seed=0)
    torques = np.array([[-2.0], [0.3], [2.0]], dtype=np.float32)
    for torque, action in zip(torques, actions(torques), strict=True):
        env.step(action)
        assert env.unwrapped.last_u == pytest.approx(torque[0], abs=1e-5)
    assert actions.space == env.action_space


@pytest.mark.parametrize("wrap", ON_ACTIONS)
def test_a_foreign_environments_action_wrappers_are_refused(wrap):
    env = wrap(gym.make("Pendulum-v1"))
    with pytest.raises(ValueError, match=f"{type(env).__name__} changes the actions"):
        outer_actions(env)


def test_an_unbounded_control_passes_through_a_rescaling_beyond_its_box():
    class Huge(ModelPlanner):
        def _control(self, state, n, row):
            return 3 * self.problem.working_bounds[1]

    env = rescaled(heat(control_bounds=(-np.inf, np.inf)))
    control = env.step(Huge(env).act(env.reset()[0]))[4]["control"]
    assert control == pytest.approx(3 * env.unwrapped.problem.working_bounds[1], rel=1e-5)


def test_the_tree_planners_compiled_route_is_watched_too():
    env = Weakened(heat())
    assert_caught(env, TSAPlanner(env), "action.*Weakened")
    env = Counting(heat())
    play(env, TSAPlanner(env), 20)
