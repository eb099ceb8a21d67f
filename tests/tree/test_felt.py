"""The directions that a problem feels are found, in any coordinates."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import subspace_angles

from planners.tree.felt import felt_directions
from tsa_gym import Problem

SIZE, STEPS = 20, 12


def found(seed, **functions):
    """Twenty entries in their own units are stirred alike. Each function sees one row of `seen`."""
    rng = np.random.default_rng(seed)
    units, offset = 10 ** rng.uniform(-3, 3, SIZE), rng.uniform(-50, 50, SIZE)
    seen = rng.normal(size=(len(functions), SIZE)) / units

    def of(function, row):
        return lambda y, *rest: function((y - offset * units) @ row, *rest)

    parts = {name: of(f, row) for (name, f), row in zip(functions.items(), seen, strict=True)}
    problem = Problem(
        step=lambda y, u, t: y, initial_state=offset * units, dt=1, horizon=STEPS,
        control_bounds=(-1, 1), **parts,
    )  # fmt: skip
    states = (offset + rng.normal(size=(STEPS + 1, 48, SIZE))) * units
    gauge = felt_directions(problem, 0, states, np.zeros((STEPS, 48, 1)), False).gauge
    return gauge * units[:, None], seen.T * units[:, None]


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_costs_constraints_and_endings_each_add_their_direction(seed):
    gauge, seen = found(
        seed,
        running_cost=lambda x, u, t: x**2 * (t == 7),  # at one step only
        terminal_cost=np.sin,
        constraint=lambda x, t: x - 100,
        until=lambda x, t: x + 100,
    )
    assert gauge.shape[1] == 4
    assert subspace_angles(gauge, seen).max() == pytest.approx(0, abs=1e-2)


def test_a_cost_that_only_jumps_loses_no_direction():
    gauge, seen = found(0, running_cost=lambda x, u, t: 1.0 * (x > 0))
    assert subspace_angles(gauge, seen).max() == pytest.approx(0, abs=1e-6)
