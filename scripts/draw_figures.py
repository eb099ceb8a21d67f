"""Draw the manual's animations, its gallery, its tutorial's pictures, and its picture of a tree."""

import argparse
import contextlib
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from planners import TSAPlanner, ZeroPlanner, plot_tree, rollout, solve
from tsa_gym import Problem
from tsa_gym.arrays import Array
from tsa_gym.pdes.van_der_pol import van_der_pol
from tsa_gym.registration import EQUATIONS

ANIMATIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "allen-cahn": ("tsa_gym/AllenCahn-v0", {"process_noise": 0.1}),
    "navier-stokes": ("tsa_gym/NavierStokes-v0", {}),
}
GALLERY = {name.replace("_", "-"): env_id for env_id, name in EQUATIONS.items()}
_TITLES = ("no control", "TSAPlanner")


def animate(path: Path, env_id: str, keywords: dict[str, Any]) -> None:
    """The frames that the environment renders during one episode of the planner."""
    env = gym.make(env_id, render_mode="rgb_array", **keywords)
    planner, (obs, _), done = TSAPlanner(env), env.reset(seed=0), False
    frames = [env.render()]
    while not done:
        obs, _, done, _, _ = env.step(planner.act(obs))
        frames.append(env.render())
    images = [Image.fromarray(frame) for frame in frames]  # type: ignore[arg-type]
    # One small palette lets the GIF store only what changes.
    palette = images[-1].quantize(64, Image.Quantize.FASTOCTREE)
    first, *rest = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    pauses = [800] + [100] * (len(rest) - 1) + [1500]
    first.save(path, save_all=True, append_images=rest, duration=pauses, loop=0, optimize=True)


def portray(path: Path, env_id: str) -> None:
    """An episode with no control beside one of the planner, under the same noise."""
    env = gym.make(env_id)
    problem = env.unwrapped.problem  # type: ignore[attr-defined]
    paths = np.array([rollout(env, make(env), seed=0).states for make in (ZeroPlanner, TSAPlanner)])
    canvas = FigureCanvasAgg(Figure(figsize=(6.4, 2.3), dpi=80, layout="constrained"))
    panels = canvas.figure.subplots(1, 2, sharex=True, sharey=True)
    (_draw_plane if problem.grid is None else _draw_field)(panels, problem, paths)
    for axes, title in zip(panels, _TITLES, strict=True):
        axes.set_title(title, fontsize="medium")
        axes.label_outer()
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
    image.quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def _draw_plane(panels: Any, problem: Problem, paths: Array) -> None:
    for axes, states in zip(panels, paths, strict=True):
        axes.plot(*states.T, "-o", markevery=[-1])
        axes.plot(0, 0, "x", color="C3")
        axes.set(xlabel="y₁", ylabel="y₂")


def _draw_field(panels: Any, problem: Problem, paths: Array) -> None:
    """A field on a line over time, or a field on a square at the horizon."""
    grid = problem.grid
    assert grid is not None
    fields, name = np.split(paths, len(grid.fields), axis=2), grid.fields[0]
    values = fields[0]
    if grid.fields == ("real", "imaginary"):
        values, name = np.hypot(*fields), "modulus"
    axes_values, labels = (problem.dt * np.arange(paths.shape[1]), grid.x), ("t", "x")
    if len(grid.axes) == 2:
        values, name = values[:, -1].reshape(2, *grid.shape), f"final {name}"
        axes_values, labels = grid.axes, ("x₁", "x₂")  # type: ignore[assignment]
    reach = np.abs(values).max()
    colours = {"cmap": "RdBu_r", "levels": np.linspace(-reach, reach, 20)}
    if values.min() > -0.1 * reach:
        colours = {"cmap": "Reds", "levels": np.linspace(values.min(), reach, 14)}
    for axes, value in zip(panels, values, strict=True):
        shading = axes.contourf(*axes_values, value.T, **colours)
        axes.set(
            xlabel=labels[0], ylabel=labels[1], aspect="equal" if len(grid.axes) == 2 else "auto"
        )
    panels[0].figure.colorbar(shading, ax=panels, label=name, ticks=MaxNLocator(4))


def follow_tutorial(folder: Path) -> None:
    """Run the tutorial's own code, and keep the pictures that it saves."""
    page = (Path(__file__).parents[1] / "docs" / "tutorial.md").read_text("utf-8")
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        with contextlib.chdir(scratch):
            exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)), {})
        for picture in Path(scratch).glob("*.png"):
            shutil.copy(picture, folder)


def main(arguments: list[str] | None = None) -> None:
    """Write the figures into a folder."""
    names = sorted({"tree", "tutorial", *ANIMATIONS, *GALLERY})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/images"), metavar="DIR")
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="NAME")
    args = parser.parse_args(arguments)
    (args.out / "gallery").mkdir(parents=True, exist_ok=True)
    for name in args.only:
        if name in ANIMATIONS:
            animate(args.out / f"{name}.gif", *ANIMATIONS[name])
        if name in GALLERY:
            portray(args.out / "gallery" / f"{name}.png", GALLERY[name])
    if "tutorial" in args.only:
        follow_tutorial(args.out / "tutorial")
    if "tree" in args.only:
        problem = van_der_pol(dt=0.2, horizon=4.0)
        tree = solve(problem, controls=3, tolerance=0.04, share_levels=False)
        plot_tree(tree).savefig(args.out / "tree.png", dpi=80)


if __name__ == "__main__":
    main()
