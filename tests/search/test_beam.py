"""The bounded tree, and what each level keeps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tree_problems import costs_of, random_nonlinear, scaled_model

from planners.core.controls import ControlSpace
from planners.core.path import replay
from planners.search.beam import grow_beam
from planners.search.cells import Selector

seeds = st.integers(0, 10_000)


@given(seeds, st.integers(1, 40), st.integers(1, 3))
def test_a_beam_keeps_its_width_and_only_true_paths(seed, width, hold):
    problem = random_nonlinear(seed, 2, steps=7)
    scaled = scaled_model(problem)
    branch = scaled.space.everywhere(np.full(2, 2.0))
    beam = grow_beam(
        scaled, problem.initial_state, range(7), branch, width, hold=hold, keep_states=True
    )
    assert max(map(len, beam.parents)) <= width
    sequences = beam.sequences(width)
    ends = [path.states[-1] for path in replay(problem, problem.initial_state, 0, sequences)]
    np.testing.assert_allclose(ends, beam.states[-1], atol=1e-12)
    assert (np.diff(costs_of(problem, sequences)) > -1e-12).all()


def test_a_level_keeps_its_best_node_and_a_distant_costly_one():
    states = np.append(np.linspace(0, 1, 200), 50.0)[:, None]
    kept = Selector(np.zeros(1), 0.5, False)(states, np.arange(201.0), np.zeros(201), 8)
    assert kept[0] == 0
    assert kept[-1] == 200


@pytest.mark.parametrize("inputs", [1, 2, 5])
def test_controls_are_drawn_from_every_decade_inside_loose_bounds(inputs):
    space = ControlSpace(np.zeros(inputs), np.full(inputs, 1e3))
    branch = space.everywhere(np.full(inputs, np.inf), np.full(inputs, 0.1))
    tried = branch(0, np.zeros((48, 1)), np.zeros((48, inputs)))
    assert set(np.floor(np.log10(tried[tried > 0]))) == {-1, 0, 1, 2, 3}
    assert (tried.min(), tried.max()) == (0, 1e3)
