import gymnasium as gym
import numpy as np
import pytest
from scipy.sparse.linalg import eigs
from simulation import assert_adjoints_match_differences, held, simulate

from planners import LQRPlanner, ZeroPlanner, rollout
from tsa_gym.pdes.ginzburg_landau import ginzburg_landau
from tsa_gym.pdes.stencils import to_complex, to_real

FLOW = "tsa_gym/GinzburgLandau-v0"
NU, GAMMA = 2 + 0.4j, 1 - 1j
EIGENVALUE = 0.41 - 0.04 - NU**2 / (4 * GAMMA) - np.sqrt(0.02 * GAMMA) / 2


def global_mode(x):
    return np.exp(NU * x / (2 * GAMMA) - np.sqrt(0.005 / GAMMA) * x**2 / 2)


def test_the_leading_eigenvalue_is_reached_at_fourth_order():
    errors = []
    for cells in (100, 200, 400):
        A = ginzburg_landau(grid_points=cells - 1).A
        pair = eigs(A, 2, sigma=0.5 - 0.65j, v0=np.ones(A.shape[0]), OPpart="r")[0]
        errors.append(np.abs(pair - EIGENVALUE).min())
    assert abs(EIGENVALUE - (0.0123 - 0.6478j)) < 1e-4
    assert errors[0] < 1e-3
    assert np.log2(errors[1] / errors[2]) == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize(("scheme", "order"), [("crank_nicolson", 2), ("implicit_euler", 1)])
def test_the_global_mode_grows_and_turns_at_the_schemes_order(scheme, order):
    errors = []
    for dt in (0.2, 0.1):
        problem = ginzburg_landau(grid_points=399, dt=dt, horizon=2, scheme=scheme)
        mode = global_mode(problem.grid.x)
        final = to_complex(simulate(problem, held(problem, 0), to_real(mode))[0][0, -1])
        errors.append(np.abs(final - np.exp(2 * EIGENVALUE) * mode).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_each_actuator_has_a_complex_amplitude():
    problem = ginzburg_landau(actuator_positions=[-1, 3])
    first, second = np.exp(-((problem.grid.x - np.array([[-1], [3]])) ** 2) / 0.32)
    forcing = to_complex(problem.B @ [1, 2, 3, 4])
    np.testing.assert_allclose(forcing, (1 + 3j) * first + (2 + 4j) * second, atol=1e-14)
    with pytest.raises(ValueError, match="actuator_positions must lie between"):
        ginzburg_landau(actuator_positions=[30])


def test_the_cubic_term_turns_growth_into_a_limit_cycle():
    problem = ginzburg_landau(cubic=1.5, horizon=800)
    q = np.array([1 + 2j] * 99)
    np.testing.assert_allclose(to_complex(problem.f(to_real(q)[None])[0]), -1.5 * 5 * q)
    energies = problem.final_cost(simulate(problem, held(problem, 0))[0][0, -200:])
    assert energies.min() > 0.1
    assert np.ptp(energies) < 1e-3 * energies.min()
    assert ginzburg_landau().is_linear_quadratic and not problem.is_linear_quadratic


@pytest.mark.parametrize("cubic", [0.0, 0.5])
def test_adjoints_match_differences(cubic):
    assert_adjoints_match_differences(ginzburg_landau(grid_points=20, cubic=cubic, discount=0.1))


def test_the_default_is_one_sensor_at_one_and_keywords_override_it():
    env = gym.make(FLOW, sensor_noise=0.0)
    x = env.unwrapped.problem.grid.x
    obs, _ = env.reset(options={"state": to_real(x + 1j * x**2)})
    np.testing.assert_allclose(obs, [1, 1 + 0.4**2, 0, 0, 0], atol=1e-3)
    assert gym.make(FLOW, sensors=None).observation_space.shape == (199,)
    assert gym.make_vec(FLOW, 2).single_observation_space.shape == (5,)


def test_feedback_holds_the_flow_within_the_default_bounds():
    env = gym.make(FLOW, sensors=None, sensor_noise=0.0)
    held_down, free = (rollout(env, make(env), seed=0) for make in (LQRPlanner, ZeroPlanner))
    assert held_down.cost < 0.02 * free.cost
    assert 0.2 < np.abs(held_down.controls).max() < 1
