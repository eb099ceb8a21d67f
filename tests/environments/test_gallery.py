import re
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

from tsa_gym.registration import EQUATIONS, equation_function, keywords

ROOT = Path(__file__).parents[2]
SHARED = {"dt", "horizon", "grid_points", "scheme", "control_bounds", "discount", "control_weight"}


@pytest.mark.parametrize(("env_id", "name"), EQUATIONS.items())
def test_the_gallery_has_each_environments_sizes_picture_and_keywords(env_id, name):
    table, *sections = (ROOT / "docs/gallery.md").read_text("utf-8").split("\n## ")
    problem = gym.make(env_id).unwrapped.problem
    (row,) = [line for line in table.splitlines() if f"`{env_id.partition('/')[2]}`" in line]
    assert f"| {problem.state_dim} | {problem.n_steps} | {problem.control_dim} |" in row
    picture = f"images/gallery/{name.replace('_', '-')}.png"
    (section,) = [text for text in sections if picture in text]
    listed = set(re.findall(r"`(\w+)`", section.partition("Keywords:")[2]))
    assert listed - SHARED == set(keywords(equation_function(name))) - SHARED
    assert (ROOT / "docs" / picture).stat().st_size < 15_000


def test_the_script_draws_a_picture_whose_two_episodes_differ(tmp_path):
    main = runpy.run_path(ROOT / "scripts/draw_figures.py")["main"]
    main(["--out", str(tmp_path), "--only", "bistable"])
    with Image.open(tmp_path / "gallery/bistable.png") as image:
        brightness = np.asarray(image.convert("L"))
    assert brightness[80, 200] < 80 and brightness[80, 400] > 200  # still at one, and flipped
