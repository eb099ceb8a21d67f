import numpy as np
import pytest
from scipy import linalg
from simulation import assert_adjoints_match_differences, held, simulate

from tsa_gym.pdes.schrodinger import schrodinger
from tsa_gym.pdes.stencils import to_complex, to_real


def exact_amplitudes(field, t, levels=80):
    """In the box's eigenstates, from the closed form of ⟨j|x − ½|k⟩."""
    j, k = np.ogrid[1 : levels + 1, 1 : levels + 1]
    odd = (j + k) % 2
    dipole = -8 * odd * j * k / (np.pi * np.where(odd, j**2 - k**2, 1)) ** 2
    return linalg.expm(-1j * t * (np.diag((np.pi * k[0]) ** 2 / 2) - field * dipole))[:, 0]


def error(points, dt):
    problem = schrodinger(grid_points=points, dt=dt, horizon=0.2)
    states = np.sqrt(2) * np.sin(np.pi * np.outer(np.arange(1, 5), problem.grid.x))
    final = to_complex(simulate(problem, held(problem, 30.0))[0][0, -1])
    return np.abs(problem.grid.weight * states @ final - exact_amplitudes(30.0, 0.2)[:4]).max()


def test_a_constant_field_is_followed_at_second_order_in_time_and_fourth_in_space():
    assert np.log2(error(150, 0.002) / error(150, 0.001)) == pytest.approx(2, abs=0.1)
    assert np.log2(error(7, 5e-5) / error(15, 5e-5)) == pytest.approx(4, abs=0.3)


def test_a_free_eigenstate_only_turns_and_any_field_conserves_probability():
    problem = schrodinger(mass=2.0)
    final = to_complex(simulate(problem, held(problem, 0))[0][0, -1])
    expected = np.exp(-1j * np.pi**2 / 4) * to_complex(problem.initial_state)
    np.testing.assert_allclose(final, expected, atol=1e-12)
    paths, _ = simulate(problem, np.random.default_rng(0).uniform(-50, 50, (3, 100, 1)))
    np.testing.assert_allclose(problem.grid.weight * (paths**2).sum(axis=2), 1, rtol=1e-12)


def test_the_last_charge_is_the_probability_of_other_levels_whatever_the_phase():
    problem = schrodinger(level=3)
    ground, goal = np.sqrt(2) * np.sin(np.pi * np.outer([1, 4], problem.grid.x))
    states = to_real(np.array([ground, np.exp(2j) * goal, 0.6 * ground + 0.8j * goal]))
    np.testing.assert_allclose(problem.final_cost(states), [1, 0, 0.36], atol=1e-12)
    with pytest.raises(ValueError, match="level"):
        schrodinger(level=24)


@pytest.mark.parametrize("points", [12, 200])
def test_adjoints_match_differences(points):
    assert_adjoints_match_differences(schrodinger(grid_points=points, discount=0.7))
