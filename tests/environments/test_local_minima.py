"""The two tasks on which a local method, started from rest, ends in the wrong basin."""

import numpy as np
import pytest
from scipy import optimize
from simulation import held, simulate

from planners import TSAPlanner, rollout
from planners.tsa import PolishOnlyPlanner
from tsa_gym import ControlEnv
from tsa_gym.pdes.bistable import bistable
from tsa_gym.pdes.schrodinger import schrodinger


def gradients(problem, controls):
    """Of the costs of (k, N·m) controls."""
    controls = controls.reshape(len(controls), problem.n_steps, -1)
    paths, slopes = simulate(problem, controls)[0], np.empty_like(controls)
    costates = problem.final_gradient(paths[:, -1])
    for n in reversed(range(problem.n_steps)):
        costates, slopes[:, n] = problem.pull_back(paths[:, n], controls[:, n], n, costates)
    return slopes.reshape(len(controls), -1)


def descend(problem, start):
    """The cost at which SciPy stops, and the least curvature there."""
    found = optimize.minimize(
        lambda u: simulate(problem, u.reshape(1, problem.n_steps, -1))[1][0],
        np.ravel(start),
        jac=lambda u: gradients(problem, u[None])[0],
        method="L-BFGS-B",
    )
    nudges = 1e-4 * np.eye(len(found.x))
    hessian = (gradients(problem, found.x + nudges) - gradients(problem, found.x - nudges)) / 2e-4
    assert np.abs(found.jac).max() < 1e-3
    return found.fun, np.linalg.eigvalsh(hessian).min()


def test_a_front_travels_at_its_known_speed_with_second_order_in_space_and_time():
    def front(x, t):
        return 1 / (1 + np.exp(-np.sqrt(10 / 0.004) * (x - 0.4 - np.sqrt(0.04) * 0.1 * t)))

    errors = []
    for cells in (200, 400):
        problem = bistable(
            grid_points=cells, dt=4 / cells, horizon=2, diffusivity=0.002, scheme="crank_nicolson"
        )
        path, _ = simulate(problem, held(problem, 0), front(problem.grid.x, 0))
        errors.append(np.abs(path[0, -1] - front(problem.grid.x, 2)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_the_bistable_medium_has_two_strict_minima():
    problem = bistable()
    push = np.where(np.arange(50)[:, None] < 8, -1.2, [0.0, 0.0])
    (gentle, first), (flipped, second) = descend(problem, 0 * push), descend(problem, push)
    assert (gentle, flipped) == pytest.approx((5.90, 2.88), abs=0.005)
    assert min(first, second) > 0.01


@pytest.mark.parametrize(("level", "sign"), [(2, 1), (1, -1)])
def test_rest_is_a_strict_minimum_for_an_even_level_and_a_saddle_for_an_odd_one(level, sign):
    cost, curvature = descend(schrodinger(level=level), np.zeros(100))
    assert cost == pytest.approx(1)
    assert sign * curvature > 1e-7


@pytest.mark.parametrize(("make", "best"), [(bistable, 2.876598), (schrodinger, 0.00458683)])
def test_the_planner_finds_the_best_basin_and_the_polish_alone_does_not(make, best):
    """`best` is the least that L-BFGS-B finds from several starts."""
    env = ControlEnv(make())
    cost = rollout(env, TSAPlanner(env), seed=0).cost
    assert cost < 1.01 * best
    assert rollout(env, PolishOnlyPlanner(env), seed=0).cost > 1.2 * cost
