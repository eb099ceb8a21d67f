"""Draw the README's animation and the manual's picture of a tree."""

import argparse
from pathlib import Path

import gymnasium as gym
from PIL import Image

from planners import TSAPlanner, plot_tree, solve
from tsa_gym.pdes.van_der_pol import van_der_pol


def animate(path: Path) -> None:
    """The planner holds Allen–Cahn's unstable zero state against a disturbance."""
    env = gym.make("tsa_gym/AllenCahn-v0", process_noise=0.1, render_mode="rgb_array")
    planner, (obs, _), done = TSAPlanner(env), env.reset(seed=0), False
    frames = [env.render()]
    while not done:
        obs, _, done, _, _ = env.step(planner.act(obs))
        frames.append(env.render())
    images = [Image.fromarray(frame) for frame in frames]  # type: ignore[arg-type]
    # One small palette lets the GIF store only what changes.
    palette = images[-1].quantize(32, Image.Quantize.FASTOCTREE)
    first, *rest = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    pauses = [800] + [100] * (len(rest) - 1) + [1500]
    first.save(path, save_all=True, append_images=rest, duration=pauses, loop=0, optimize=True)


def main() -> None:
    """Write both into a folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/images"), metavar="DIR")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    animate(folder / "allen-cahn.gif")
    tree = solve(van_der_pol(dt=0.2, horizon=4.0), controls=3, tolerance=0.04, share_levels=False)
    plot_tree(tree).savefig(folder / "tree.png", dpi=80)


if __name__ == "__main__":
    main()
