import gymnasium as gym
import numpy as np

from planners import rollout

HEAT = "tsa_gym/Heat-v0"


def test_a_recurrent_policy_gets_its_state_back_and_starts_afresh_with_each_episode():
    calls = []

    class Counter:
        def predict(self, obs, state=None, episode_start=None, deterministic=False):
            calls.append((state, episode_start.tolist(), deterministic))
            return [0.0], (state or 0) + 1

    env, policy = gym.make(HEAT, horizon=0.15), Counter()
    rollout(env, policy), rollout(env, policy)
    assert calls == 2 * [(None, [True], True), (1, [False], True), (2, [False], True)]


def test_predict_gets_only_the_keywords_that_it_takes():
    class Plain:
        def predict(self, obs, deterministic=False):
            return [float(deterministic)], None

    class Forwarding:
        def predict(self, obs, **keywords):
            return [float(keywords["episode_start"][0])], None

    env = gym.make(HEAT, horizon=0.1)
    np.testing.assert_array_equal(rollout(env, Plain()).controls, [[0], [0]])
    np.testing.assert_array_equal(rollout(env, Forwarding()).controls, [[0], [-0.5]])


def test_an_environment_whose_reset_takes_nothing_and_whose_info_is_none():
    class Bare(gym.Env):
        def reset(self):
            return np.zeros(1), None

        def step(self, action):
            return np.ones(1), -2.0, True, False, None

    episode = rollout(Bare(), lambda obs: 5)
    assert (episode.states.tolist(), episode.cost) == ([[0], [1]], 2)


def test_an_action_of_unlike_parts_is_recorded():
    class Lever(gym.Env):
        observation_space = gym.spaces.Discrete(1)
        action_space = gym.spaces.Tuple([gym.spaces.Discrete(2), gym.spaces.Box(0, 1, (2,))])

        def reset(self, *, seed=None, options=None):
            return 0, {}

        def step(self, action):
            return 0, action[0] + action[1].sum(), True, False, {}

    episode = rollout(Lever(), lambda obs: (1, np.array([0.5, 0.25])))
    assert episode.cost == -1.75
    assert episode.controls[0][1].tolist() == [0.5, 0.25]
