"""A large state made of two fields is planned the same whatever the second one's unit."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse
from tree_problems import closed_loop

from planners import LQRPlanner, PlanWarning, TSAPlanner, rollout
from planners.baselines.open_loop import solve_open_loop
from planners.core.path import replay
from planners.core.units import relative_units
from planners.feedback.patches import Patches
from tsa_gym import ControlEnv, Problem

pytestmark = pytest.mark.filterwarnings("error::planners.PlanWarning")
POINTS = 40
X = np.arange(1, POINTS + 1) / (POINTS + 1)


def two_fields(unit, coupling=1.0, second=1.0, **changes):
    """The controls heat a field a, which feeds an unstable field b that is stated in `unit`."""

    def reaction(y):
        a, b = y[:, :POINTS], y[:, POINTS:] / unit
        return np.hstack([coupling * b - a**3, unit * (2 * b - b**3 + 2 * a)])

    diffusion = 0.05 / X[0] ** 2 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (POINTS, POINTS))
    arguments = {
        "A": sparse.block_diag([diffusion, diffusion], format="csr"),
        "B": np.vstack([np.column_stack([X < 0.3, X > 0.6]), np.zeros((POINTS, 2))]),
        "Q": np.repeat([0.1, unit**-2.0], POINTS) / POINTS,
        "control_bounds": ([-3, -3], [3, 3]),
        "initial_state": np.append(np.sin(np.pi * X), second * unit * np.sin(2 * np.pi * X)),
    }
    return Problem.semilinear(f=reaction, R=0.01, dt=0.1, horizon=2, **arguments | changes)


@cache
def optimum(second=1.0):
    return solve_open_loop(two_fields(1.0, second=second), starts=1).cost


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e9])
@pytest.mark.parametrize("second", [1.0, 0.0])
def test_the_second_fields_unit_does_not_change_the_cost(unit, second):
    cost = closed_loop(two_fields(unit, second=second)).cost
    assert cost == pytest.approx(optimum(second), rel=2e-5)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("second", [1.0, 0.0])
def test_lqr_linearises_each_field_on_its_own_scale(unit, second):
    envs = [ControlEnv(two_fields(each, second=second)) for each in (unit, 1.0)]
    scaled, plain = (rollout(env, LQRPlanner(env)).cost for env in envs)
    assert scaled == pytest.approx(plain, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_trees_alone_see_both_fields(unit):
    env = ControlEnv(two_fields(unit))
    assert rollout(env, TSAPlanner(env, polish=False)).cost < 1.005 * optimum()


def test_trees_alone_miss_that_with_the_interpolation_zeroed(monkeypatch):
    monkeypatch.setattr(Patches, "__call__", lambda self, points: np.zeros(len(points)))
    assert closed_loop(two_fields(1e6), polish=False).cost > 1.02 * optimum()


def test_loose_bounds_are_scaled_by_the_field_that_they_act_on():
    costs = [closed_loop(two_fields(unit, control_bounds=(-1e6, 1e6))).cost for unit in (1e9, 1.0)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-4)


def test_a_small_field_that_only_a_constraint_sees_is_kept():
    def limited(unit):
        return two_fields(
            unit, coupling=0.0, Q=np.repeat([1.0, 0.0], POINTS) / POINTS,
            reference=np.ones(2 * POINTS),
            constraint=lambda y, t: y[:, POINTS:].mean(axis=1) / unit - 0.8,
        )  # fmt: skip

    assert closed_loop(limited(1e-9)).cost == pytest.approx(closed_loop(limited(1.0)).cost, 2e-5)


@pytest.mark.parametrize("constraint", [None, lambda y, t: y[:, 15] - 1])
def test_the_tail_of_a_bump_is_not_taken_for_another_unit(constraint):
    bump = np.append(np.exp(-150 * X**2), np.zeros(POINTS))
    problem = two_fields(
        1.0, A=sparse.eye(2 * POINTS) * -1.0, initial_state=bump, constraint=constraint
    )
    (path,) = replay(problem, bump, 0, np.zeros((1, problem.n_steps, 2)))
    assert bump[15] < 1e-9
    assert (relative_units(problem, path, bump) == 1).all()


def test_a_problem_that_no_pod_basis_holds_is_planned_in_full():
    env = ControlEnv(two_fields(1e-9))
    assert rollout(env, TSAPlanner(env, reduce=True)).cost == pytest.approx(optimum(), rel=2e-5)


def test_it_warns_if_the_full_problem_does_not_fit_either():
    env = ControlEnv(two_fields(1e-9))
    planner = TSAPlanner(env, reduce=True, memory_limit=1.2e6)
    with pytest.warns(PlanWarning, match="POD model errs.*memory_limit"):
        planner.act(env.reset()[0])
    assert not planner.stats.converged
