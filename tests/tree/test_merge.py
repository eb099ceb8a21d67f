"""The merge kernel on runs of siblings, against comparing each child with every node."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from planners.tree.merge import CUT, NodeStore
from planners.tree.siblings import in_runs

EQUAL = 1 + 5e-10  # distances within this ratio differ by rounding alone


def compare_with_every_node(children, tolerance):
    nodes, edges = np.empty((0, children.shape[1])), []
    for child in children:
        distances = np.linalg.norm(nodes - child, axis=1)
        if distances.size and distances.min() <= tolerance * EQUAL:
            edges.append(np.argmax(distances <= distances.min() * EQUAL))
        else:
            edges.append(len(nodes))
            nodes = np.vstack([nodes, child])
    return nodes, edges


def merged(bases, siblings, tolerance, directions):
    store = NodeStore(directions, siblings, tolerance, reserve=lambda nbytes: None)
    edges = np.empty(len(bases) * len(siblings.offsets), np.int32)
    store.merge(bases, siblings, edges)
    return store.nodes, edges


def controls_of(layout, rng):
    line = np.linspace(0, 20, 45)
    if layout == "grid":
        return np.array([(a, b) for a in (0, 0.7, 1.9) for b in line[:20]])
    if layout == "bent":
        return np.column_stack([line, 0.3 * np.maximum(line - 18, 0)])
    if layout == "uneven":  # out of order, with repeats, and some just a tolerance apart
        line = np.append(line[:2], np.round(line[2:] + rng.uniform(-0.4, 0.4, 43), 1))
    return np.column_stack([line, np.zeros_like(line)])


@pytest.mark.parametrize("layout", ["line", "uneven", "bent", "grid"])
@given(
    st.integers(0, 10_000), st.integers(2, 5), st.integers(0, 3), st.sampled_from([1e-6, 1, 1e6])
)
def test_runs_merge_as_single_children_do(layout, seed, size, rank, tolerance):
    rng = np.random.default_rng(seed)
    inputs, directions = (np.linalg.qr(rng.normal(size=(size, size)))[0] for _ in range(2))
    offsets = tolerance * controls_of(layout, rng) @ inputs[:2]
    bases = tolerance * (rng.normal(size=(8, size)) + 6 * rng.normal(size=(8, 1)) * inputs[0])
    siblings = in_runs(offsets, tolerance)
    assert siblings.along.any()
    nodes, edges = merged(bases, siblings, tolerance, directions[:rank])
    expected = compare_with_every_node((bases[:, None] + offsets).reshape(-1, size), tolerance)
    np.testing.assert_array_equal(nodes, expected[0])
    np.testing.assert_array_equal(edges, expected[1])


def test_a_child_midway_between_two_nodes_goes_to_the_earlier():
    # Nodes fall on every fourth offset, so the second parent's child 2 is as near to 0 as to 4.
    offsets = 0.3 * np.arange(24)[:, None] * [0.6, 0.8]
    edges = merged(np.full((2, 2), 0.1), in_runs(offsets, 1.0), 1.0, np.eye(2))[1]
    np.testing.assert_array_equal(edges[24:], np.minimum((np.arange(24) + 1) // 4, 5))


def test_a_parent_that_overflowed_loses_only_its_own_children():
    siblings = in_runs(0.3 * np.arange(24.0)[:, None], 1.0)
    edges = merged(np.array([[np.inf], [0.0], [np.nan]]), siblings, 1.0, np.eye(1))[1]
    np.testing.assert_array_equal(edges, np.r_[[CUT] * 24, np.arange(24) // 4, [CUT] * 24])
