import copy
import pickle

import gymnasium as gym
import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from moviepy import VideoFileClip

from tsa_gym import ControlEnv, Problem

HEAT = "tsa_gym/Heat-v0"
STATE_COLOUR, TARGET_COLOUR, OBSTACLE_COLOUR = (31, 119, 180), (214, 39, 40), (191, 191, 191)
LEFT, RIGHT = np.s_[45:, :365], np.s_[45:, 365:]

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def drawing(name, **keywords):
    if name != "gridless":
        return gym.make(f"tsa_gym/{name}-v0", render_mode="rgb_array", **keywords)
    problem = Problem(
        step=lambda y, u, t: y + u,
        running_cost=lambda y, u, t: y[:, 0],
        initial_state=[0, 0, 0],
        dt=1,
        horizon=5,
        control_bounds=(0, 1),
    )
    return ControlEnv(problem, render_mode="rgb_array")


def pixels(frame, colour):
    """The rows and columns at which the frame has this colour."""
    return np.nonzero((np.abs(frame - np.array(colour)) < 45).all(axis=2))


def push(env, steps, action=0.5):
    for _ in range(steps):
        env.step(np.full(env.action_space.shape, action))


@pytest.mark.parametrize("name", ["Heat", "Wave", "AllenCahn2D", "VanDerPol", "gridless"])
def test_frames_follow_the_episode_and_copies_draw_the_same(name):
    env, settings = drawing(name), dict(mpl.rcParams)
    env.reset(seed=0)
    first = env.render()
    push(env, 3)
    later = env.render()
    assert (later.shape, later.dtype) == ((320, 640, 3), np.uint8)
    assert (first[LEFT] != later[LEFT]).any() and (first[RIGHT] != later[RIGHT]).any()
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        np.testing.assert_array_equal(twin.render(), later)
    env.reset(seed=0)
    np.testing.assert_array_equal(env.render(), first)
    assert dict(mpl.rcParams) == settings


def test_the_pulse_its_target_and_the_control_are_drawn_where_they_are():
    env, seen = drawing("Advection"), []
    for steps, action in ((5, -0.8), (30, 0.8)):
        env.reset()
        push(env, steps, action)
        frame = env.render()
        rows, columns = pixels(frame[LEFT], STATE_COLOUR)
        target_rows, target_columns = pixels(frame[LEFT], TARGET_COLOUR)
        peak = columns[rows.argmin()]
        assert abs(peak - target_columns[target_rows.argmin()]) < 12
        seen.append((peak, pixels(frame[RIGHT], STATE_COLOUR)[0].mean()))
    assert seen[1][0] > seen[0][0] + 60  # the pulse has moved right
    assert seen[1][1] < seen[0][1] - 100  # and the control is higher


def test_an_obstacle_is_drawn():
    areas = []
    for obstacle in (None, (0.0, 1.0, 0.8)):
        env = drawing("VanDerPol", obstacle=obstacle)
        env.reset()
        areas.append(len(pixels(env.render()[LEFT], OBSTACLE_COLOUR)[0]))
    assert areas[1] > areas[0] + 3000


def test_record_video_writes_a_frame_for_each_state(tmp_path):
    env = gym.wrappers.RecordVideo(drawing("Heat", horizon=0.15), str(tmp_path / "videos"))
    env.reset()
    push(env, 3)
    env.close()
    (video,) = (tmp_path / "videos").glob("*.mp4")
    with VideoFileClip(video) as clip:
        assert (clip.size, round(clip.duration * clip.fps)) == ([640, 320], 4)


def test_a_vector_environment_draws_each_copy():
    envs, single = gym.make_vec(HEAT, 2, render_mode="rgb_array"), drawing("Heat")
    envs.reset()
    envs.step([[-1.0], [0.5]])
    single.reset()
    push(single, 1)
    frames = envs.render()
    np.testing.assert_array_equal(frames[1], single.render())
    assert (frames[0] != frames[1]).any()


@pytest.mark.parametrize("display", [True, False])
def test_human_mode_draws_each_step_and_leaves_pyplot_alone(display, monkeypatch):
    shown = []
    if display:
        monkeypatch.setattr(FigureCanvasAgg, "required_interactive_framework", "headless")
        monkeypatch.setattr(FigureCanvasAgg.manager_class, "show", lambda self: None)
    monkeypatch.setattr(
        FigureCanvasAgg,
        "start_event_loop",
        lambda self, _: shown.append(self.figure.get_suptitle()),
    )
    figures = pyplot.get_fignums()
    env = gym.make(HEAT, render_mode="human")
    env.reset()
    push(env, 1)
    twin = pickle.loads(pickle.dumps(env))
    push(twin, 1)
    assert shown == ["t = 0 of 1", "t = 0.05 of 1", "t = 0.1 of 1"] * display
    assert pyplot.get_fignums() == figures
    env.close()
    twin.close()


def test_a_missing_or_unknown_mode_is_named():
    env = gym.make(HEAT).unwrapped
    with pytest.warns(UserWarning, match="Pass render_mode"):
        assert env.render() is None
    with pytest.raises(ValueError, match="rgb_array, human"):
        ControlEnv(env.problem, render_mode="ansi")
