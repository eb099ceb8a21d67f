"""Worlds in which it matters which object is where. The truth is found by trying every sequence."""

import itertools
from collections import OrderedDict, deque, namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from hypothesis import given, settings
from hypothesis import strategies as st

from planners import TSAPlanner, rollout
from planners.simulator.state.build import Made
from planners.simulator.state.codec import Codec
from planners.simulator.state.forms import Seen
from planners.simulator.state.twin import Original, Still, Twin

STEPS, LEFT, RIGHT, USE = 6, 0, 1, 2
NOTHING = object()


class Thing:
    pass


@dataclass(frozen=True, slots=True)
class Frozen:
    colour: str = "red"


class Hall(gym.Env):
    """Four cells, each with a key. They all look alike, and only one opens the door in the last."""

    action_space = spaces.Discrete(3)
    observation_space = spaces.Discrete(4)

    def __init__(self, key=Thing):
        self.key = key

    def reset(self, *, seed=0, options=None):
        keys = [self.key() for _ in range(4)]
        self.at, self.carrying, self.fitting = 1, None, keys[seed]
        self.lay(keys)
        return self.at, {}

    def lay(self, keys):
        self.keys = keys

    def use(self):
        self.carrying = self.keys[self.at]

    def opens(self):
        return self.carrying is self.fitting

    def step(self, action):
        if action == USE:
            self.use()
        else:
            self.at = min(max(self.at + (1 if action == RIGHT else -1), 0), 3)
        opened = bool(self.at == 3 and self.opens())
        return self.at, 10.0 if opened else -1.0, opened, False, {}


class Swaps(Hall):
    """What is carried is left where the next key is taken."""

    def use(self):
        self.carrying, self.keys[self.at] = self.keys[self.at], self.carrying


class StartsWithOne(Swaps):
    """So no value ever changes, but only which object is where."""

    def lay(self, keys):
        self.keys, self.carrying = keys, self.key()


class InAnArray(Swaps):
    def lay(self, keys):
        self.keys = np.array(keys, dtype=object)


class InADeque(StartsWithOne):
    def lay(self, keys):
        super().lay(deque(keys))


class InAnOrderedDict(Swaps):
    def lay(self, keys):
        self.keys = OrderedDict(enumerate(keys))


class AsKeys(Hall):
    """Objects are the keys of a dictionary and have no other home. They go into a set."""

    def lay(self, keys):
        self.places, self.bag = {key: cell for cell, key in enumerate(keys)}, set()
        self.fitting = self.places[self.fitting]

    def use(self):
        self.bag.clear()
        self.bag.update(key for key, cell in self.places.items() if cell == self.at)

    def opens(self):
        return any(self.places.get(key) == self.fitting for key in self.bag)


class Repacks(Hall):
    """The dictionary that holds the key is made anew."""

    def lay(self, keys):
        self.keys, self.hands = keys, {"left": self.key()}

    def use(self):
        self.hands = {"left": self.keys[self.at]}

    def opens(self):
        return self.hands["left"] is self.fitting


class Owned(Hall):
    """Each key knows the list that it is in, and the environment."""

    def lay(self, keys):
        self.floors, self.bag = [[key] for key in keys], []
        for floor, key in zip(self.floors, keys, strict=True):
            key.holder, key.world = floor, self

    def use(self):
        if not self.bag and self.floors[self.at]:
            key = self.floors[self.at][0]
            key.holder.remove(key)
            self.bag.append(key)
            key.holder = key.world.bag

    def opens(self):
        return self.fitting.holder is self.bag


class Forged(Hall):
    """A step makes the key, and gives it to the door too if it is made in the right cell."""

    def lay(self, keys):
        self.forge = keys.index(self.fitting)

    def use(self):
        self.carrying = self.key()
        self.carrying.itself = self.carrying
        self.fitting = self.carrying if self.at == self.forge else self.key()

    def opens(self):
        return self.carrying is not None and self.carrying.itself is self.fitting


class Matched(Forged):
    """The same, but no value ever changes."""

    def lay(self, keys):
        self.forge, self.carrying = keys.index(self.fitting), self.key()

    def use(self):
        self.carrying = self.key()
        self.fitting = self.carrying if self.at == self.forge else self.key()

    opens = Hall.opens


class Remembers(Hall):
    """The hand is replaced at each step, and a list may hold the present one."""

    def lay(self, keys):
        self.forge, self.hand, self.shown = keys.index(self.fitting), SimpleNamespace(full=0), []

    def use(self):
        self.hand = SimpleNamespace(full=1)
        self.shown[:] = [self.hand if self.at == self.forge else SimpleNamespace(full=1)]

    def opens(self):
        return any(hand is self.hand for hand in self.shown)


class WritesThrough(Hall):
    """Nothing is compared by `is`. A step fills whichever array was last pointed to."""

    def lay(self, keys):
        self.tanks = {cell: np.zeros(1) for cell in range(4)}
        self.hose, self.wanted = np.zeros(1), keys.index(self.fitting)

    def use(self):
        self.hose = self.tanks[self.at]

    def opens(self):
        self.hose += 1
        return self.tanks[self.wanted][0] > 0


class Marked(Hall):
    """The marker is known by its global name, and a method stands for what was taken."""

    def lay(self, keys):
        self.keys = [NOTHING if key is self.fitting else object() for key in keys]
        self.answer = self.refuse

    def refuse(self):
        return False

    def accept(self):
        return True

    def use(self):
        self.answer = self.accept if self.keys[self.at] is NOTHING else self.refuse

    def opens(self):
        return self.answer()


def best_return(env, seed):
    def earned(actions):
        total, _ = 0.0, env.reset(seed=seed)
        for action in actions:
            _, reward, ended, *_ = env.step(action)
            total += reward
            if ended:
                break
        return total

    return max(map(earned, itertools.product(range(3), repeat=STEPS)))


KEYS = {
    "namespace": SimpleNamespace,
    "frozen": Frozen,
    "named": lambda kind=namedtuple("Key", "teeth"): kind(3),  # noqa: B008
    "dict": dict,
    "list": lambda: [1.0],
    "array": lambda: np.ones(2),
}
KINDS = [Hall, Swaps, StartsWithOne, InAnArray, InADeque, InAnOrderedDict, AsKeys, Owned, Forged]
WORLDS = {
    kind.__name__: (kind, Thing)
    for kind in [*KINDS, Repacks, Matched, Remembers, WritesThrough, Marked]
}
WORLDS |= {f"StartsWithOne-{name}": (StartsWithOne, key) for name, key in KEYS.items()}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", WORLDS)
def test_only_the_very_key_opens_the_door(name):
    kind, key = WORLDS[name]
    env = wrappers.TimeLimit(kind(key), STEPS)
    planner = TSAPlanner.for_simulator(env)
    assert -rollout(env, planner, seed=0).cost == best_return(kind(key), 0) > 0
    assert planner.stats.plans == 1


def test_a_part_that_changes_only_in_the_last_step_is_kept():
    env = wrappers.TimeLimit(WritesThrough(), STEPS)
    assert -rollout(env, TSAPlanner.for_simulator(env), seed=3).cost == best_return(env, 3)


class Dial(gym.Env):
    """Every step turns a dial of objects, which is read only where no random walk goes."""

    action_space = spaces.Discrete(3)
    observation_space = spaces.Discrete(11)

    def reset(self, *, seed=None, options=None):
        self.marks = [SimpleNamespace(number=number) for number in range(7)]
        self.at, self.mark = 0, self.marks[0]
        return self.at, {}

    def step(self, action):
        self.at = self.at + 1 if action else 0
        self.mark = self.marks[(self.mark.number + 1 + action) % 7]
        return self.at, float(self.at == 10 and self.mark is self.marks[3]), False, False, {}


def test_an_object_that_changes_at_every_step_is_not_taken_for_bookkeeping():
    env = wrappers.TimeLimit(Dial(), 10)
    assert rollout(env, TSAPlanner.for_simulator(env)).cost == -1


def test_a_door_that_is_given_another_lock_is_planned_for_again():
    env = wrappers.TimeLimit(Hall(), STEPS)
    planner, (obs, _) = TSAPlanner.for_simulator(env), env.reset(seed=0)
    assert planner.value(obs) == -6
    env.unwrapped.fitting = env.unwrapped.keys[2]
    assert planner.value(obs) == -8


class Rooms(gym.Env):
    """Cells in one list, as in MiniGrid. The key can be dropped in any of them."""

    action_space = spaces.Discrete(3)
    observation_space = spaces.Discrete(12)

    def reset(self, *, seed=0, options=None):
        self.cells, self.at, self.carrying = [None] * 12, 3, None
        self.cells[seed] = key = SimpleNamespace(portable=True)
        self.cells[6 + seed] = SimpleNamespace(portable=False, key=key, shut=True)
        return self.at, {}

    def step(self, action):
        here, ahead = self.cells[self.at], self.cells[self.at + 1]
        if action == LEFT:
            self.at = max(self.at - 1, 0)
        elif action == RIGHT:
            self.at += not getattr(ahead, "shut", False)
        elif getattr(ahead, "key", NOTHING) is self.carrying:
            ahead.shut = False
        elif here is None or here.portable:
            self.cells[self.at], self.carrying = self.carrying, here
        return self.at, -1.0, self.at == 11, False, {}


def test_a_world_that_is_laid_out_anew_in_each_episode():
    env = wrappers.TimeLimit(Rooms(), 20)
    planner = TSAPlanner.for_simulator(env)
    for key in (0, 2, 1):
        assert rollout(env, planner, seed=key).cost == (3 - key) + 1 + (11 - key) + 1


def test_one_move_shows_that_every_empty_cell_may_be_filled():
    original = Original(Rooms(), None)
    original.env.reset(seed=3)
    twin = Twin(original, Still(original), watched=True)
    twin.step(USE, 0)
    assert twin.note_changes()
    assert {("cells", cell) for cell in range(12) if cell != 9} < original.changing


def test_a_shared_vector_still_counts_in_distances():
    place, row = [3, 4], np.zeros(3)
    Codec(2).encode(place, row, Seen({id(place): ("places", 0)}))
    assert row[1:].tolist() == [3, 4]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 2), st.lists(st.integers(0, 5), max_size=3)), min_size=1))
def test_any_graph_comes_back_in_its_own_shape(description):
    nodes = [(list, dict, Thing)[kind]() for kind, _ in description]
    for node, (_, targets) in zip(nodes, description, strict=True):
        held = {f"part{i}": nodes[target % len(nodes)] for i, target in enumerate(targets)}
        node.extend(held.values()) if type(node) is list else contents(node).update(held)
    codec, rows, seen, made = Codec(0), np.zeros((len(nodes), 1)), Seen(), Made()
    for node, row in zip(nodes, rows, strict=True):
        codec.encode(node, row, seen)
    copies = [codec.decode(row, made) for row in rows]
    assert shape(copies) == shape(nodes)
    assert not set(map(id, copies)) & set(map(id, nodes))


def contents(node):
    return dict(enumerate(node)) if type(node) is list else getattr(node, "__dict__", node)


def shape(nodes):
    numbers = {id(node): number for number, node in enumerate(nodes)}
    return [(type(n), {k: numbers[id(v)] for k, v in contents(n).items()}) for n in nodes]
