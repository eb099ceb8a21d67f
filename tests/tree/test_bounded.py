"""The bounded tree, and what each level keeps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tree_problems import costs_of, random_nonlinear, scaled_model

from planners.core.controls import ControlSpace
from planners.core.path import replay
from planners.tree.bounded import by_distance, grow
from planners.tree.spread import furthest_points

seeds = st.integers(0, 10_000)


@given(seeds, st.integers(1, 40), st.integers(1, 3))
def test_a_tree_keeps_its_width_and_only_true_paths(seed, width, hold):
    problem = random_nonlinear(seed, 2, steps=7)
    scaled = scaled_model(problem)
    branch = scaled.space.everywhere(np.full(2, 2.0))
    arguments = problem.initial_state, range(7), branch, by_distance(None), width
    beam = grow(problem, scaled.space, *arguments, hold=hold, keep_trails=True)
    assert max(map(len, beam.parents)) <= width
    sequences = beam.sequences(width)
    ends = [path.states[-1] for path in replay(problem, problem.initial_state, 0, sequences)]
    np.testing.assert_allclose(ends, beam.states[-1], atol=1e-12)
    assert (np.diff(costs_of(problem, sequences)) > -1e-12).all()


def test_a_level_keeps_its_best_node_and_a_distant_costly_one():
    states = np.append(np.linspace(0, 1, 200), 50.0)[:, None]
    kept = by_distance(None)(states, np.arange(201.0), np.zeros(201), 8)
    assert kept[0] == 0
    assert kept[-1] == 200


def test_a_level_is_merged_most_finely_where_it_ranks_best():
    states = np.random.default_rng(0).uniform(-1, 1, (4000, 2))
    kept = states[by_distance(None)(states, states[:, 0], np.zeros(4000), 200)]
    assert (kept[:, 0] < -0.8).sum() > 4 * (kept[:, 0] > 0.8).sum() > 0


@given(seeds, st.integers(1, 4), st.integers(1, 60))
def test_furthest_points_are_those_of_brute_force(seed, rank, count):
    rng = np.random.default_rng(seed)
    points, weights = rng.normal(size=(200, rank)), rng.uniform(0.1, 1, 200)
    points, chosen = points[points[:, 0].argsort()], [7]
    squares = ((points[:, None] - points) ** 2).sum(axis=2)
    while len(chosen) < count:
        chosen.append((squares[chosen].min(axis=0) * weights).argmax())
    centres, cells = furthest_points(points.T.copy(), weights, 7, count)
    assert centres.tolist() == chosen
    np.testing.assert_array_equal(cells, squares[chosen].argmin(axis=0))


@pytest.mark.parametrize("inputs", [1, 2, 5])
def test_controls_are_drawn_from_every_decade_inside_loose_bounds(inputs):
    space = ControlSpace(np.zeros(inputs), np.full(inputs, 1e3))
    branch = space.everywhere(np.full(inputs, np.inf), np.full(inputs, 0.1))
    tried = branch(0, np.zeros((48, 1)), np.zeros((48, inputs)))
    assert set(np.floor(np.log10(tried[tried > 0]))) == {-1, 0, 1, 2, 3}
    assert (tried.min(), tried.max()) == (0, 1e3)
