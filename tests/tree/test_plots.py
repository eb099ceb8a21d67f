import numpy as np
import pytest
from tree_problems import integrator

from planners import plot_tree, solve
from tsa_gym.pdes.heat import heat
from tsa_gym.pdes.van_der_pol import van_der_pol


@pytest.mark.parametrize(
    "problem",
    [heat(dt=0.1), van_der_pol(dt=0.2, horizon=1.0), integrator(constraint=lambda y, t: 0.5 - y)],
)
def test_a_tree_is_drawn_with_its_levels_nodes_and_path(problem, tmp_path):
    tree = solve(problem, 3, 0.02)
    figure = plot_tree(tree)
    sizes, cloud = figure.axes[:2]
    assert [bar.get_height() for bar in sizes.patches] == tree.level_sizes
    dots, path = cloud.collections[0], cloud.lines[0].get_xydata()
    assert dots.get_array()[-1] == tree.value
    assert np.linalg.norm(path[:, None] - dots.get_offsets().data, axis=2).min(axis=1).max() < 0.03
    figure.savefig(tmp_path / "tree.png")
