"""Environments with the habits of other people's: each must be planned on a faithful copy."""

import copy
import random
import threading
import time
import tracemalloc
from collections import Counter, deque
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.utils import EzPickle
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import sparse
from scipy.sparse.linalg import splu

from planners import TSAPlanner
from planners.simulator.state.anatomy import equal
from planners.simulator.state.build import Made
from planners.simulator.state.codec import Codec
from planners.simulator.state.forms import Seen

STEPS = 10
MODULE_STREAM = np.random.default_rng(5)


class Cart(gym.Env):
    """x' = x + 0.3u from 1, paying (x − goal)² + u²/10. Subclasses keep x in other ways."""

    action_space = spaces.Box(-5, 5, (1,))
    observation_space = spaces.Box(-np.inf, np.inf, (1,), float)
    goal = 0.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.goal = self.np_random.uniform(1.5, 2)
        self.begin()
        return np.ones(1), {}

    def begin(self):
        self.x = 1.0

    def read(self):
        return self.x

    def move(self, change):
        self.x += change

    def step(self, action):
        u = float(action[0])
        reward = -((self.read() - self.goal) ** 2 + u**2 / 10)
        self.move(0.3 * u)
        return np.array([self.read()]), reward, False, False, {}


def optimum(goal):
    weight = 0.0
    for _ in range(STEPS):
        weight = 1 + weight - (0.3 * weight) ** 2 / (0.1 + 0.09 * weight)
    return weight * (1 - goal) ** 2


def play(env, planner, **reset):
    (obs, _), cost, over = env.reset(**reset), 0.0, False
    while not over:
        obs, reward, terminated, truncated, _ = env.step(planner.act(obs))
        cost, over = cost - reward, terminated or truncated
    return cost


def planned(core, **arguments):
    env = wrappers.TimeLimit(core, STEPS)
    return env, TSAPlanner.for_simulator(env, width=2, **arguments)


class Rebuilt(Cart, EzPickle):
    def __init__(self):
        EzPickle.__init__(self)


class HoldsRebuilt(Cart):
    def begin(self):
        self.inner = Rebuilt()
        self.inner.x, self.inner.offset = 0.0, 1.0

    def read(self):
        return self.inner.x + self.inner.offset

    def move(self, change):
        self.inner.x += change


class Viewed(Cart):
    def begin(self):
        self.field = np.ones((2, 3))
        self.probe = self.field[1, 1:]

    def read(self):
        return self.probe[0]

    def move(self, change):
        self.field += change


class Aliased(Cart):
    """The state has a second name, which nothing reads."""

    def begin(self):
        self.x = [1.0]

    def read(self):
        return self.x[0]

    def move(self, change):
        self.x = self.latest = [self.x[0] + change]


class Pointed(Cart):
    """A step writes through a pointer into one of two views, and reads what they are views of."""

    def begin(self):
        self.whole = np.array([1.0, 0.0])
        self.halves = {False: self.whole[:1], True: self.whole[1:]}
        self.active = self.halves[False]

    def read(self):
        return self.whole.sum()

    def move(self, change):
        self.active += change
        self.active = self.halves[self.active is self.halves[False]]


class Closure(Cart):
    def begin(self):
        offset = 0.0

        def move(change):
            nonlocal offset
            offset += change / 2
            self.x += change / 2

        self.x, self.move, self.read = 1.0, move, lambda: self.x + offset


@dataclass(frozen=True, slots=True)
class Point:
    x: float


class Nested(Cart):
    def begin(self):
        self.world = {"bodies": [Point(1.0)], "name": "cart"}

    def read(self):
        return self.world["bodies"][0].x

    def move(self, change):
        self.world["bodies"][0] = Point(self.read() + change)


class Spectral(Cart):
    def begin(self):
        self.modes = np.array([1j, np.inf])

    def read(self):
        return self.modes[0].imag

    def move(self, change):
        self.modes[0] += 1j * change


class Appends(Cart):
    def begin(self):
        self.history = [np.ones(1)]

    def read(self):
        return self.history[-1][0]

    def move(self, change):
        self.history.append(self.history[-1] + change)


class Stacks(Appends):
    def begin(self):
        self.history = np.ones((1, 1))

    def move(self, change):
        self.history = np.vstack([self.history, self.history[-1] + change])


class Fills(Cart):
    """Three substeps a step, each adding to a row of a preallocated array."""

    def begin(self):
        self.rows, self.index = np.zeros((1000, 2)), 0
        self.rows[0] = 1

    def read(self):
        return self.rows[self.index, 0]

    def move(self, change):
        for _ in range(3):
            self.index += 1
            self.rows[self.index] += self.rows[self.index - 1] + change / 3


class Leapfrogs(Cart):
    """Needs the last two entries of its history."""

    def begin(self):
        self.sums = [0.0, 1.0]

    def read(self):
        return self.sums[-1] - self.sums[-2]

    def move(self, change):
        self.sums.append(self.sums[-1] + self.read() + change)


class Bookkeeper(Cart):
    shared = []  # noqa: RUF012

    def begin(self):
        self.x, self.count, self.effort, self.closest = 1.0, 0, 0.0, np.inf
        self.log, self.by_step, self.recent = [], {}, deque(maxlen=500)
        self.trace, self.lock = np.full((400, 100), np.nan), threading.Lock()
        self.shared.clear()

    def move(self, change):
        if not hasattr(self, "solver"):
            self.solver = splu(sparse.identity(1, format="csc"))
        self.x += self.solver.solve(np.array([change]))[0]
        self.trace[:, self.count] = self.by_step[self.count] = self.x
        self.log.append({"x": self.x, "note": "moved"})
        self.recent.append(self.x)
        self.shared.append(self.x)
        self.count, self.effort, self.at = self.count + 1, self.effort + 1e6 * change, time.time()


class Forgetful(Point):
    def __reduce__(self):
        return Forgetful, (0.0,)


class HoldsForgetful(Cart):
    def begin(self):
        self.x, self.origin = 0.0, Forgetful(1.0)

    def read(self):
        return self.x + self.origin.x


HABITS = [Rebuilt, HoldsRebuilt, Viewed, Closure, Nested, Spectral, Appends, Stacks, Fills]
HABITS += [Aliased, Pointed, Leapfrogs, Bookkeeper, HoldsForgetful]


@pytest.mark.parametrize("kind", HABITS)
def test_the_optimum_is_found_wherever_the_state_lives(kind):
    env, planner = planned(kind())
    for seed in (0, 1):
        assert play(env, planner, seed=seed) == pytest.approx(optimum(env.unwrapped.goal), rel=1e-4)
    assert planner.stats.plans == 2


@pytest.mark.parametrize("kind", [Bookkeeper, Appends, Stacks, Fills])
def test_bookkeeping_does_not_keep_equal_states_apart(kind):
    env = wrappers.TimeLimit(kind(), STEPS)
    env.unwrapped.action_space = spaces.Box(-1, 1, (1,), int)
    planner = TSAPlanner.for_simulator(env)
    planner.act(env.reset(seed=0)[0])
    assert planner.stats.nodes <= STEPS * (2 * STEPS + 1)  # steps times places, of 3¹⁰ histories


def test_bookkeeping_is_neither_carried_in_each_node_nor_shared_with_the_copies():
    env = wrappers.TimeLimit(Bookkeeper(), STEPS)
    planner, (obs, _) = TSAPlanner.for_simulator(env), env.reset(seed=0)
    TSAPlanner.for_simulator(env).act(obs)  # so that no compiling is traced
    tracemalloc.start()
    planner.act(obs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < planner.stats.nodes * env.unwrapped.trace.nbytes / 2
    assert not Bookkeeper.shared


class PublicGym(Fills):
    """No seed, no info, a clock of its own, and noise from every stream within reach."""

    def reset(self):
        self.goal, self.rng, self.legacy = 2.0, np.random.default_rng(1), np.random.RandomState(2)
        self.begin()
        return np.ones(1), None

    def step(self, action):
        noise = np.random.randn() + random.gauss(0, 1) + MODULE_STREAM.normal()  # noqa: NPY002
        obs, reward, *_ = super().step(
            action + 1e-3 * (noise + self.rng.normal() + self.legacy.randn())
        )
        return obs, np.array([reward]), self.index == 3 * STEPS, False, None


def streams(env):
    generators = MODULE_STREAM.bit_generator.state, env.rng.bit_generator.state
    return np.random.get_state(), random.getstate(), env.legacy.get_state(), generators  # noqa: NPY002


def test_a_public_gym_is_planned_and_left_untouched():
    env = PublicGym()
    planner = TSAPlanner.for_simulator(env, width=2)
    assert not vars(env)
    for _ in range(2):
        (obs, _), cost = env.reset(), 0.0
        for _ in range(STEPS):
            before = streams(env), env.rows.copy(), env.index
            action = planner.act(obs)
            assert equal(before, (streams(env), env.rows, env.index))
            obs, reward, *_ = env.step(action)
            cost -= reward[0]
        assert cost == pytest.approx(optimum(2.0), rel=1e-2)


class Vault(gym.Env):
    """A key lies at −25, where no random walk goes, and the door at 3 pays only with it."""

    action_space = spaces.Discrete(2)
    observation_space = spaces.Discrete(61, start=-30)
    key = -25

    def reset(self, *, seed=None, options=None):
        self.cell, self.bag = 0, set()
        return 0, {}

    def step(self, action):
        self.cell = min(max(self.cell + 2 * int(action) - 1, -30), 30)
        if self.cell == self.key:
            self.bag.add("key")
        opened = self.cell == 3 and "key" in self.bag
        return self.cell, 100.0 * opened - 1, opened, False, {}


@pytest.mark.parametrize("key", [-25, -1])
def test_state_that_seldom_changes_or_seldom_matters_is_kept(key):
    env = wrappers.TimeLimit(Vault(), 60)
    env.unwrapped.key = key
    assert play(env, TSAPlanner.for_simulator(env)) == 3 - 2 * key - 100


class Ledger(Vault):
    """The door charges for the whole history, which no probe gets far enough to see."""

    def reset(self, *, seed=None, options=None):
        self.cell, self.moves = 0, []
        return 0, {}

    def step(self, action):
        self.cell += 2 * int(action) - 1
        self.moves.append(self.cell)
        arrived = self.cell == -18
        return self.cell, 500.0 + sum(self.moves) if arrived else -20.0, arrived, False, {}


def test_a_plan_that_shows_up_a_wrong_layout_is_not_used():
    env = wrappers.TimeLimit(Ledger(), 19)
    planner = TSAPlanner.for_simulator(env)
    assert planner.value(env.reset()[0]) == play(env, planner) == 17 * 20 - 500 + 171


class Nameless(type):
    """Like SWIG's own type, it has no module."""

    @property
    def __module__(cls):
        raise AttributeError("__module__")


class World:
    """Like a Box2D world: its state is out of Python's sight, and it cannot be copied."""

    positions = {}  # noqa: RUF012

    def __init__(self, gain=1.0):
        self.positions[id(self)], self.gain = 1.0, gain
        self.this = Nameless("SwigPyObject", (), {})()

    def __reduce__(self):
        raise TypeError("cannot pickle 'SwigPyObject' object")


class Physical(Rebuilt):
    def begin(self):
        self.world = World(1.0)

    def read(self):
        return World.positions[id(self.world)]

    def move(self, change):
        World.positions[id(self.world)] += self.world.gain * change


WORLD = {
    "get_state": Physical.read,
    "set_state": lambda env, x: World.positions.update({id(env.world): float(x)}),
}


def test_a_world_that_cannot_be_copied_is_refused_with_a_way_out_that_works():
    core = Physical()
    core.reset(seed=0)
    with pytest.raises(ValueError, match=r"env\.world.*get_state"):
        planned(core)
    assert play(*planned(core, **WORLD), seed=1) == pytest.approx(optimum(core.goal), rel=1e-4)


class Sighted(Physical):
    def step(self, action):
        obs, *rest = super().step(action)
        return obs + self.world.beacon if hasattr(self.world, "beacon") else obs, *rest


@pytest.mark.parametrize(("name", "shown"), [("gain", "get_state"), ("beacon", "the observation")])
def test_a_wrong_copy_is_stopped_in_use(name, shown):
    env, planner = planned(Sighted(), **WORLD)
    obs, _ = env.reset(seed=0)
    setattr(env.unwrapped.world, name, 0.5)
    with pytest.raises(ValueError, match=f"differ in .*{shown}.*set_state leave out"):
        for _ in range(STEPS):
            obs = env.step(planner.act(obs))[0]


class Windy(gym.Wrapper):
    def step(self, action):
        self.unwrapped.x += 0.1
        return super().step(action)


class Draws(Cart):
    def move(self, change):
        self.x += change + 0 * self.np_random.normal()


def test_a_disturbing_wrapper_is_named_unless_the_check_is_off():
    env, planner = planned(Windy(Draws()))
    with (
        pytest.warns(UserWarning, match="Windy"),
        pytest.raises(ValueError, match=r"env\.x.*Windy"),
    ):
        play(env, planner, seed=0)
    with pytest.warns(UserWarning, match="Windy"):
        env, planner = planned(Windy(Draws()), check=False)
    play(env, planner, seed=0)
    assert env.unwrapped.x == pytest.approx(env.unwrapped.goal + 0.3, abs=0.05)  # the last gusts
    assert planner.stats.plans == STEPS


def test_a_goal_that_is_moved_is_followed():
    env, planner = planned(Cart())
    obs = env.step(planner.act(env.reset(seed=0)[0]))[0]
    env.unwrapped.goal = -1.0
    for _ in range(STEPS - 1):
        obs = env.step(planner.act(obs))[0]
    assert obs[0] == pytest.approx(-1, abs=0.02)


HIDDEN = {}


class Global(Cart):
    def move(self, change):
        HIDDEN["speed"] = HIDDEN.get("speed", 0.0) + change
        self.x += HIDDEN["speed"]


class ReachesBack(Cart):
    def move(self, change):
        HIDDEN["env"].x += change


class OldStyle(Cart):
    def step(self, action):
        return super().step(action)[:4]


class Writes(Cart):
    def begin(self):
        self.x, self.frames = 1.0, (frame for frame in range(3))


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (Global, "hidden state in a global name"),
        (ReachesBack, r"changed env\.x in the original"),
        (OldStyle, "terminated, truncated"),
        (Writes, r"env\.frames.*__deepcopy__"),
    ],
)
def test_what_cannot_be_restored_is_refused(kind, cause):
    HIDDEN["env"] = core = kind()
    core.reset(seed=0)
    with pytest.raises(ValueError, match=cause):
        planned(core)


LEAVES = st.one_of(
    *(st.none(), st.booleans(), st.integers(), st.floats(), st.text(max_size=2)),
    st.sets(st.integers(), max_size=2),
    st.sampled_from([np.sin, np.ma.ones(2), Counter("aab"), Point(0.5), np.zeros(1, "f8,i8")[0]]),
    arrays.arrays(st.sampled_from(["f4", "f8", "c16", "i8", "u1", "?"]), st.integers(0, 3)),
)
VALUES = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(st.text(max_size=1), inner, max_size=2)
    ),
)


@given(st.lists(VALUES, max_size=8), st.integers(0, 8))
def test_any_value_comes_back_from_a_finite_row(values, capacity):
    codec, rows = Codec(capacity), np.zeros((len(values), capacity + 1))
    for value, row in zip(copy.deepcopy(values), rows, strict=True):
        codec.encode(value, row, Seen())
    assert np.isfinite(rows).all()
    assert equal([codec.decode(row, Made()) for row in rows], values)
