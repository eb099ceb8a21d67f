import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate
from simulation import assert_adjoints_match_differences, held, simulate

from tsa_gym.pdes.navier_stokes import navier_stokes


def coordinates(problem):
    return np.meshgrid(*problem.grid.axes, indexing="ij")


def final(problem, start=None, control=0.0):
    start = None if start is None else start.ravel()
    return simulate(problem, held(problem, control), start)[0][0, -1].reshape(problem.grid.shape)


def test_a_taylor_green_vortex_decays_at_its_rate_with_second_order_in_space():
    errors = []
    for points in (16, 32):
        problem = navier_stokes(grid_points=points, wavenumber=0, drag=0, horizon=2)
        vortex = 2 * np.prod(np.sin(coordinates(problem)), axis=0)
        errors.append(np.abs(final(problem, vortex) - np.exp(-2 * 2 / 20) * vortex).max())
    assert errors[1] < 2e-3
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)


def test_the_forced_flow_converges_to_a_spectral_solution_at_second_order():
    """Advection vanishes on a Taylor–Green vortex, so that cannot test it."""
    coarse = navier_stokes()
    kx, ky = np.meshgrid(np.fft.fftfreq(32, 1 / 32), np.arange(17), indexing="ij")
    squares, y = kx**2 + ky**2, coordinates(coarse)[1]

    def slope(t, state):
        w = np.fft.rfft2(state.reshape(32, 32))
        stream = w / np.maximum(squares, 1)
        u, v, w_x, w_y = np.fft.irfft2(1j * np.array([ky * stream, -kx * stream, kx * w, ky * w]))
        force = -(4 / 20 + 0.1) * 2 * np.cos(2 * y)
        return (np.fft.irfft2(-(squares / 20 + 0.1) * w) - u * w_x - v * w_y + force).ravel()

    truth = integrate.solve_ivp(slope, (0, 1), coarse.initial_state, rtol=1e-8, atol=1e-8).y[:, -1]
    errors = [
        np.abs(final(navier_stokes(grid_points=32 * k, horizon=1))[::k, ::k].ravel() - truth).max()
        for k in (1, 2)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("scheme", "order"), [("rk4", 4), ("crank_nicolson", 2)])
def test_the_order_in_time(scheme, order):
    problems = (
        navier_stokes(grid_points=12, horizon=1, scheme=scheme, substeps=k) for k in (2, 4, 8)
    )
    coarse, fine = np.abs(np.diff([final(p, control=0.5) for p in problems], axis=0)).max(
        axis=(1, 2)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


def test_advection_conserves_energy_and_enstrophy_and_nothing_adds_circulation():
    problem = navier_stokes(grid_points=12, wavenumber=0, drag=0, reynolds=1, actuators=7)
    stream = np.random.default_rng(0).standard_normal((20, 144))
    vorticity = -stream @ problem.A
    for weights in (stream, vorticity, 1):
        np.testing.assert_allclose((weights * problem.f(vorticity)).sum(axis=1), 0, atol=1e-9)
    np.testing.assert_allclose(problem.B.sum(axis=0), 0, atol=1e-12)
    assert np.linalg.matrix_rank(problem.B) == 7


def test_the_laminar_flow_is_steady_and_free_of_charge():
    problem = navier_stokes(perturbation=0, horizon=1)
    np.testing.assert_allclose(final(problem), -2 * np.cos(2 * coordinates(problem)[1]), atol=1e-12)
    assert simulate(problem, held(problem, 0))[1] < 1e-20


@pytest.mark.parametrize(("reynolds", "grows"), [(4.5, False), (6.0, True), (20.0, True)])
def test_the_laminar_flow_is_unstable_above_the_stated_reynolds_number(reynolds, grows):
    problem = navier_stokes(reynolds=reynolds, perturbation=1e-6, horizon=20)
    distances = problem.final_cost(simulate(problem, held(problem, 0))[0][0])
    assert (distances[-1] > distances[-20]) == grows


def test_adjoints_match_differences():
    assert_adjoints_match_differences(navier_stokes(grid_points=8, substeps=2, discount=0.3))


def test_no_held_extreme_of_the_controls_blows_the_flow_up():
    problem = navier_stokes(horizon=16)
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=4)))
    assert np.abs(simulate(problem, np.repeat(corners[:, None], 80, axis=1))[0]).max() < 10


def test_on_a_coarse_short_flow_the_planner_matches_adjoints_and_beats_lqr_and_mppi():
    measure = runpy.run_path(Path(__file__).parents[2] / "scripts/benchmark_flow.py")["measure"]
    keywords = {"grid_points": 24, "dt": 0.25, "horizon": 2.0}
    costs = {
        method: measure(method, keywords, starts=1, samples=16)["cost"]
        for method in ("tsa", "lbfgsb", "lqr", "mppi", "zero")
    }
    tree, adjoints = costs.pop("tsa"), costs.pop("lbfgsb")
    assert tree < min(1.002 * adjoints, *costs.values())
