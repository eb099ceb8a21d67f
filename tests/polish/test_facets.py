"""A constraint with kinks gives the plan that its flat pieces give to a quadratic program."""

import numpy as np
import pytest
from tree_problems import closed_loop, scaled_model

from planners import MPCPlanner, rollout
from planners.core.path import replay
from planners.polish.facets import with_facets
from tsa_gym import ControlEnv, Problem

pytestmark = pytest.mark.filterwarnings("error")


def puck(**constraints):
    """A mass in the plane; the state is (x, ẋ, y, ẏ)."""
    return Problem.linear_quadratic(
        A=np.kron(np.eye(2), [[0, 1], [0, 0]]), B=np.kron(np.eye(2), [[0], [1]]), Q=1, R=0.1,
        initial_state=[2, 0, -1, 0], dt=0.1, horizon=3, control_bounds=(-1, 1), **constraints,
    )  # fmt: skip


@pytest.mark.parametrize(
    ("kind", "limited"),
    [
        ("constraint", lambda y, t: y[:, 1::2]),
        ("control_constraint", lambda y, u, t: u),
        ("terminal_constraint", lambda y: y[:, 1:] - [0.3, 0.3, -0.4]),
    ],
)
def test_a_limit_on_a_sum_of_magnitudes_is_met_at_the_least_cost(kind, limited):
    def kinked(*arguments):
        return np.abs(limited(*arguments)).sum(axis=1) - 0.5

    def flat(*arguments):
        values = limited(*arguments)
        return (
            values @ (2 * np.indices((2,) * values.shape[1]).reshape(values.shape[1], -1) - 1) - 0.5
        )

    env = ControlEnv(puck(**{kind: flat}))
    exact = MPCPlanner(env)
    assert exact.solver == "active_set"
    assert closed_loop(puck(**{kind: kinked})).cost == pytest.approx(rollout(env, exact).cost, 1e-4)


def test_only_inequalities_that_bend_get_more_rows():
    def faceted(constraint):
        problem = puck(constraint=constraint)
        (path,) = replay(problem, problem.initial_state, 0, np.zeros((1, problem.n_steps, 2)))
        return with_facets(scaled_model(problem), path)

    assert faceted(lambda y, t: y - 3) is None
    bent = faceted(lambda y, t: np.abs(y[:, 1]) - 1)
    mixed = faceted(lambda y, t: np.column_stack([y - 3, np.abs(y[:, 1]) - 1]))
    few, more = (each.model.constraint_values(np.zeros((2, 4)), 1) for each in (bent, mixed))
    assert 1 < few.shape[1] == more.shape[1] - 4
