"""Learning from `reset` and `step` alone."""

import pickle
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from sklearn.linear_model import LinearRegression

from planners import LQRPlanner, ModelWarning, TSAPlanner, ZeroPlanner, rollout
from planners.learning.spaces import Actions
from tsa_gym import ControlEnv, Problem

pytestmark = pytest.mark.filterwarnings("error")
FIXTURE = Path(__file__).parents[1] / "fixtures" / "learned-planner-v1.npz"


class Sealed(gym.Env):
    """Shows nothing but its spaces, and counts its steps."""

    def __init__(self, inner, shown=slice(None)):
        self._reset, self._step, self._shown, self.steps = inner.reset, inner.step, shown, 0
        self.action_space, box = inner.action_space, inner.observation_space
        self.observation_space = spaces.Box(box.low[shown], box.high[shown])

    def reset(self, *, seed=None, options=None):
        return self._reset(seed=seed)[0][self._shown], {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.steps += 1
        obs, *rest, _ = self._step(action)
        return obs[self._shown], *rest, {}


def heat(**keywords):
    return gym.make("tsa_gym/Heat-v0", **keywords)


def small(step, start, steps=10, cost=None, **keywords):
    cost = cost or (lambda y, u, t: (y**2).sum(1) + 0.1 * u[:, 0] ** 2)
    parts = {"initial_state": start, "dt": 1, "horizon": steps, "control_bounds": (-1, 1)}
    return Problem(step=step, running_cost=cost, **parts, **keywords)


def linear(A, B, start, steps, bound):
    parts = {"initial_state": [start], "horizon": steps, "control_bounds": (-bound, bound)}
    return Problem.linear_quadratic(A=A, B=B, Q=1, R=1, scheme="discrete", dt=1, **parts)


def bent():
    def cost(y, u, t):
        return (y[:, 0] - 0.1 * t) ** 2 + 0.1 * u[:, 0] ** 2

    def step(y, u, t):
        return y + 0.4 * u - 0.1 * y**2

    return ControlEnv(small(step, [0.5], 6, cost, terminal_cost=lambda y: y[:, 0] ** 2))


@pytest.fixture(scope="module")
def learned():
    return TSAPlanner.learn(Sealed(heat()), 200)


def test_heat_is_solved_in_ten_episodes(learned):
    best = rollout(heat(), LQRPlanner(heat()))
    assert rollout(heat(), learned).cost == pytest.approx(best.cost, rel=1e-5)
    assert learned.stats.steps == learned.stats["steps"] <= 200 and learned.stats.episodes >= 10
    assert learned.stats.curve[-1] == (learned.stats.steps, pytest.approx(best.cost, rel=1e-5))
    assert [steps for steps, _ in learned.checkpoints] == [n for n, _ in learned.stats.curve]
    after, paid = learned.problem.advance(best.states[:-1], 2 * best.controls + 1, 0)
    np.testing.assert_allclose(after, best.states[1:], atol=1e-5)
    np.testing.assert_allclose(paid[:-1], best.costs[:-1], rtol=1e-3)


def test_a_models_own_small_errors_bring_no_new_plan_but_a_kick_does(monkeypatch):
    env = ControlEnv(
        small(lambda y, u, t: y + 0.4 * u - 0.1 * y**2 + 1e-3 * np.sin(999 * y), [0.5], 6)
    )
    planner, act, plans = TSAPlanner.learn(Sealed(env), 42), TSAPlanner.act, []

    def counted(tree, obs):
        action = act(tree, obs)
        plans.append((tree.stats.plans, tree.stats.nodes))
        return action

    monkeypatch.setattr(TSAPlanner, "act", counted)
    planner.reset()
    episode = rollout(env, planner)
    forecasts = planner.problem.next_states(episode.states[:-1], episode.controls, 0)
    assert np.abs(forecasts - episode.states[1:]).max() > 1e-4
    assert len(set(plans)) == 1
    obs = env.step(planner.act(env.reset()[0]))[0]
    planner.act(obs + np.float32([0.5, 0]))
    assert plans[-1] > plans[0]


def test_batches_predict_and_pickling(learned):
    obs = heat().reset()[0]
    action = learned.act(obs)
    np.testing.assert_allclose(learned.predict(np.stack([obs, obs]))[0], [action] * 2, atol=1e-6)
    twin = pickle.loads(pickle.dumps(learned))
    twin.reset()
    np.testing.assert_allclose(twin.act(obs), action, atol=1e-5)
    with pytest.raises(ValueError, match=r"it must be \(100,\)"):
        learned.act(obs[1:])


def test_the_steps_are_never_exceeded_and_a_seed_repeats(capsys):
    found = []
    for seed, progress in [(0, False), (0, True), (1, False)]:
        env = Sealed(ControlEnv(linear(0.9, 0.5, 1, 6, 1)))
        planner = TSAPlanner.learn(env, 29, seed, None, progress)
        assert env.steps == planner.stats.steps <= 29
        assert ("/29" in capsys.readouterr().err) == progress
        found.append(planner.problem.fit.errors)
    assert (found[0] == found[1]).all() and (found[0] != found[2]).any()


def test_a_curved_plant_with_a_moving_goal_and_a_terminal_cost_is_learned():
    best = rollout(bent(), TSAPlanner(bent())).cost
    assert rollout(bent(), TSAPlanner.learn(Sealed(bent()), 150)).cost == pytest.approx(best, 1e-3)


def test_an_unstable_plant_is_explored_near_its_plan():
    env = gym.wrappers.RecordEpisodeStatistics(ControlEnv(linear(1.4, 1, 1, 20, 2)))
    planner = TSAPlanner.learn(env, 300)
    assert min(list(env.return_queue)[-5:]) > -100 > min(env.return_queue)
    assert rollout(env, planner).cost == pytest.approx(rollout(env, LQRPlanner(env)).cost, 1e-3)


def test_a_plant_that_diverges_under_random_actions_is_learned():
    env = ControlEnv(linear(2.5, 1, 0.1, 25, 1))
    assert rollout(env, ZeroPlanner(env)).diverged
    best = rollout(env, LQRPlanner(env)).cost
    assert rollout(env, TSAPlanner.learn(Sealed(env), 250)).cost == pytest.approx(best, 1e-3)


def spoil(monkeypatch, which, answer):
    """The tree planners for which `which(i)` holds, in order of use, give `answer(obs)`."""
    act, used = TSAPlanner.act, []

    def spoiled(planner, obs):
        if planner not in used:
            used.append(planner)
        return answer(obs) if which(used.index(planner)) else act(planner, obs)

    monkeypatch.setattr(TSAPlanner, "act", spoiled)


def test_a_planner_that_fails_in_a_trial_loses_no_learning(monkeypatch):
    asked = []

    def fail(obs):
        asked.append(obs[0, -1])
        raise ValueError("It overflows.")

    spoil(monkeypatch, lambda i: i == 0, fail)
    planner = TSAPlanner.learn(env := ControlEnv(linear(0.9, 0.5, 1, 6, 1)), 60)
    assert rollout(env, planner).cost == pytest.approx(rollout(env, LQRPlanner(env)).cost, 1e-4)
    assert asked == [0]  # a failure takes a whole search, so it is not repeated at each step


def test_noise_is_found_and_random_starts_are_served():
    env = ControlEnv(linear(0.9, 0.5, 0, 5, 3), process_noise=0.1, initial_spread=1)
    planner = TSAPlanner.learn(Sealed(env), 400)
    assert np.linalg.norm(planner.problem.fit.noise) == pytest.approx(0.1, rel=0.15)
    costs = [sum(rollout(env, p, s).cost for s in range(5)) for p in (planner, LQRPlanner(env))]
    assert costs[0] == pytest.approx(costs[1], rel=0.01)


class Walk(gym.Env):
    """No clock, and no time limit. Each step costs 1, until the walker is past 1 and is paid 5."""

    action_space = spaces.Discrete(3, start=-1)
    observation_space = spaces.Dict(place=spaces.Box(-2, 2, (1,), np.float64))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.uniform(-0.5, 0.5)
        return {"place": np.array([self.place])}, {}

    def step(self, action):
        self.place = 0.9 * self.place + 0.3 * action
        arrived = self.place > 1
        return {"place": np.array([self.place])}, 5.0 * arrived - 1, arrived, False, {}


def test_where_episodes_end_and_what_that_pays_are_learned():
    planner = TSAPlanner.learn(Walk(), 200)
    problem, places = planner.problem, np.array([[0.0], [0.85], [1.15]])
    assert problem.ends(places, 1).tolist() == [False, False, True]
    np.testing.assert_allclose(problem.final_cost(places), [0, 0, -5], atol=1e-3)


def test_with_no_clock_a_plan_is_renewed_for_as_long_as_the_episode_runs():
    def make(steps):
        problem = small(lambda y, u, t: 1.1 * y + 0.5 * u, [1.0], steps)
        return Sealed(ControlEnv(problem), slice(1))

    planner = TSAPlanner.learn(make(8), 80)
    states = rollout(make(60), planner).states
    assert np.abs(states[5:]).max() < 1e-2
    np.testing.assert_allclose(rollout(make(3), planner).states, states[:4], atol=1e-5)


@pytest.mark.parametrize(
    ("space", "count"),
    [(spaces.MultiDiscrete([2, 3], start=[1, -1]), 6), (spaces.MultiBinary(2), 4)],
)
def test_each_discrete_action_has_a_control_of_its_own(space, count):
    actions = Actions(space)
    taken = [actions.action(control) for control in actions.members]
    assert all(map(space.contains, taken)) and len(set(map(str, taken))) == count


def test_a_later_model_that_does_worse_on_real_episodes_is_not_kept(monkeypatch):
    spoil(monkeypatch, lambda i: i > 0, lambda obs: np.zeros((1, 1)))
    planner = TSAPlanner.learn(env := ControlEnv(linear(0.9, 0.5, 1, 6, 1)), 60)
    first, last = planner.stats.curve[0][1], planner.stats.curve[-1][1]
    assert rollout(env, planner).cost == pytest.approx(first) and last > 1.01 * first


def test_a_hidden_velocity_is_named():
    problem = small(lambda y, u, t: y + 0.2 * np.column_stack([y[:, 1], u[:, 0]]), [1.0, 0.0])
    with pytest.warns(ModelWarning) as caught:
        TSAPlanner.learn(Sealed(ControlEnv(problem), slice(0, 3, 2)), 60)
    assert "observation is not the state" in str(caught[0].message)


def test_a_saved_planner_has_no_pickle_and_acts_the_same(learned, tmp_path):
    learned.save(path := tmp_path / "planner")
    with np.load(path, allow_pickle=False) as arrays:
        assert all(each.dtype != np.uint8 for each in arrays.values())
    loaded = TSAPlanner.load(path, Sealed(heat()))
    assert loaded.stats == learned.stats and len(loaded.checkpoints) == len(learned.checkpoints)
    expected = rollout(heat(), learned).controls
    np.testing.assert_allclose(rollout(heat(), loaded).controls, expected, atol=1e-5)
    with pytest.raises(ValueError, match="other observations or actions"):
        TSAPlanner.load(path, heat(grid_points=50))
    with zipfile.ZipFile(path) as whole, zipfile.ZipFile(tmp_path / "part", "w") as part:
        for name in whole.namelist():
            part.writestr(name, whole.read("array0.npy" if name == "array1.npy" else name))
    with pytest.raises(ValueError, match="damaged"):
        TSAPlanner.load(tmp_path / "part", heat())


def test_the_first_format_still_opens():
    planner = TSAPlanner.load(FIXTURE, bent())
    assert rollout(bent(), planner).cost == pytest.approx(planner.stats.curve[-1][1], rel=1e-4)


def test_a_users_regressor_is_used_and_its_pickle_needs_consent(tmp_path):
    env = ControlEnv(linear(0.9, 0.5, 1, 4, 1))
    planner = TSAPlanner.learn(env, 24, regressor=LinearRegression())
    assert planner.problem.fit.kind == "LinearRegression"
    planner.save(path := tmp_path / "planner")
    with pytest.raises(ValueError, match="allow_pickle=True"):
        TSAPlanner.load(path, env)
    cost = rollout(env, TSAPlanner.load(path, env, allow_pickle=True)).cost
    assert cost == pytest.approx(rollout(env, LQRPlanner(env)).cost, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (heat, {"steps": 5}, "steps must be a whole number, at least 20"),
        (lambda: heat(horizon=10), {"steps": 50}, "No episode ended within steps=50"),
        (heat, {"regressor": "forest"}, "scikit-learn regressor"),
        (lambda: gym.make_vec("tsa_gym/Heat-v0", 2), {}, "not a vector"),
        (lambda: gym.wrappers.ClipAction(heat()), {}, "finite bounds"),
        (lambda: gym.wrappers.TransformReward(heat(), lambda r: np.nan), {}, "reward must be"),
        (lambda: "Heat-v0", {}, "Use gym.make"),
    ],
)
def test_mistakes_are_explained(make, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        TSAPlanner.learn(make(), **arguments)
