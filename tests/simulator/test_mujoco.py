"""MuJoCo's state, and what a step reads of the step before. The truth is every sequence's cost."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers

from planners import TSAPlanner, rollout

mujoco = pytest.importorskip("mujoco")

STEPS = 4
XML = """<mujoco><size nuserdata="1" memory="64K"/><option timestep="0.05"/><worldbody>
<geom type="plane" size="1 1 1" pos="0.25 0 0" zaxis="-1 0 0"/><body mocap="true"/>
<body><joint name="x" type="slide" axis="1 0 0" damping="1"/><geom size="0.1" mass="1"/>
<site name="skin" size="0.2"/></body></worldbody>
<tendon><fixed><joint joint="x" coef="1"/></fixed></tendon>
<actuator><general joint="x" dyntype="filterexact" dynprm="0.05"/></actuator>
<sensor><touch site="skin"/></sensor></mujoco>"""


class Bumper(gym.Env):
    """A ball is pushed towards a wall, and `reads(env)` of the step before pushes it back."""

    action_space = spaces.Discrete(3, start=-1)
    observation_space = spaces.Box(-np.inf, np.inf, (1,), float)

    def __init__(self, reads):
        self.reads, self.model = reads, mujoco.MjModel.from_xml_string(XML)
        self.data = mujoco.MjData(self.model)
        self.view = self.data.qfrc_passive

    def reset(self, *, seed=None, options=None):
        mujoco.mj_resetData(self.model, self.data)
        mujoco.mj_forward(self.model, self.data)
        return self.data.qpos.copy(), {}

    def step(self, action):
        self.data.ctrl[0] = 4 * action - self.reads(self)
        self.data.mocap_pos[0, 0] += action
        mujoco.mj_step(self.model, self.data, 4)
        return self.data.qpos.copy(), -((self.data.qpos[0] - 0.3) ** 2), False, False, {}


def contact_force(env):
    force = np.zeros(6)
    if env.data.ncon:
        mujoco.mj_contactForce(env.model, env.data, 0, force)
    return force[0]


STATE = {"qpos", "qvel", "act"}
READS = {  # and what then counts when nodes are compared
    "mocap": (lambda env: env.data.mocap_pos[0, 0], {*STATE, "mocap_pos"}),
    "named": (lambda env: env.data.actuator(0).force[0], {*STATE, "actuator_force"}),
    "view": (lambda env: env.view[0], {*STATE, "qfrc_passive", "view"}),
    "touch": (  # and a field that is zero in every run
        lambda env: env.data.sensordata[0] + env.data.qfrc_gravcomp[0],
        {*STATE, "sensordata", "qfrc_gravcomp"},
    ),
    "two": (
        lambda env: env.data.act_dot[0] / 9 + 9 * env.data.ten_length[0],
        {*STATE, "act_dot", "ten_length"},
    ),
    "contact force": (contact_force, STATE),
}


def least_cost(env):
    def cost(actions):
        env.reset()
        return -sum(env.step(action)[1] for action in actions)

    return min(map(cost, itertools.product((-1, 0, 1), repeat=STEPS)))


def measured(planner):
    layout = planner._plan.model.layout
    return {v.address[-1] for v, columns in layout.slots if layout.relevant[columns.start]}


@pytest.mark.parametrize("name", READS)
def test_whatever_a_step_reads_of_the_last_one_is_restored(name):
    reads, relevant = READS[name]
    env = wrappers.TimeLimit(Bumper(reads), STEPS)
    planner = TSAPlanner.for_simulator(env)
    assert rollout(env, planner).cost == pytest.approx(least_cost(env), rel=1e-9)
    assert planner.stats.plans == 1
    assert measured(planner) == relevant


def test_copies_of_contacts_do_not_fill_the_memory(monkeypatch):
    monkeypatch.setattr("planners.simulator.state.variables._MOST_BYTES", 10_000)
    with pytest.raises(ValueError, match=r"contacts.*env\.data.*attribute"):
        TSAPlanner.for_simulator(Bumper(contact_force))


@pytest.mark.parametrize(
    ("name", "relevant"), [("Reacher-v5", {"qpos", "qvel"}), ("Ant-v5", {"qpos", "qvel", "xpos"})]
)
def test_a_robot_does_what_its_copy_did(name, relevant):
    env = gym.make(name, max_episode_steps=3)
    obs, _ = env.reset(seed=1)
    planner = TSAPlanner.for_simulator(env, width=2)
    promised = planner.value(obs)
    for _ in range(3):
        assert planner.value(obs) <= promised + 1e-9  # less, if an unfinished polish has gone on
        promised = planner.value(obs)
        obs, reward, *_ = env.step(planner.act(obs))
        promised += reward
    assert promised == pytest.approx(0, abs=1e-9)
    assert measured(planner) == relevant
