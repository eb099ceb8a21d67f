import functools
import inspect
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from scipy import integrate, optimize
from scipy.sparse.linalg import splu
from simulation import assert_adjoints_match_differences, held, simulate

from tsa_gym import matrices
from tsa_gym.registration import EQUATIONS, equation_function, keywords

EXPLICIT = ["euler", "heun", "rk4"]
LINEAR = ["implicit_euler", "crank_nicolson", "exact", "euler"]
SEMILINEAR = ["semi_implicit", "crank_nicolson", *EXPLICIT]
TESTED_APART = ("schrodinger", "ginzburg_landau", "navier_stokes")  # each in a file of its own
SCHEMES = {name: SEMILINEAR for name in EQUATIONS.values() if name not in TESTED_APART}
SCHEMES |= dict.fromkeys(["heat", "wave", "reaction_diffusion"], LINEAR)
SCHEMES["advection"] = ["implicit_euler", "crank_nicolson", *EXPLICIT]
SCHEMES["hot_rod"] = ["implicit_euler", "crank_nicolson", "euler"]
EVERY_SCHEME = [(name, scheme) for name, schemes in SCHEMES.items() for scheme in schemes]


def make(name, **settings):
    return equation_function(name)(**settings)


def coarse(name, **settings):
    """On a grid that the explicit schemes can manage."""
    return make(name, **settings, **({} if name == "van_der_pol" else {"grid_points": 12}))


def bumps(x, m):
    return np.array([np.exp(-(((x - (j + 0.5) / m) * m / 0.35) ** 2)) for j in range(m)])


def second(y, dx, mode="constant"):
    return np.diff(np.pad(y, 1, mode), 2) / dx**2


def transport(y, dx, mode="constant"):
    """y·y_x = (y·y_x + (y²)_x)/3."""
    wide = np.pad(y, 1, mode)
    return (y * np.gradient(wide, dx)[1:-1] + np.gradient(wide**2, dx)[1:-1]) / 3


def slope(name, y, u):
    """Each manual's equation on 12 points, written without the library."""
    dx = 1 / 13
    x = dx * np.arange(1, 13)
    match name:
        case "heat":
            return 0.15 * second(y, dx) + (x - x**2) * u
        case "advection":
            return -1.5 * np.diff(y, prepend=0) / 0.25 + y * u
        case "allen_cahn":
            return 0.02 * second(y, dx) + 3 * (y - y**3) + u @ bumps(x, 4)
        case "allen_cahn_2d":
            field = y.reshape(12, 12)
            spread = sum(np.apply_along_axis(second, axis, field, dx) for axis in (0, 1))
            forcing = bumps(x, 2).T @ u.reshape(2, 2) @ bumps(x, 2)
            return (0.02 * spread + 3 * (field - field**3) + forcing).ravel()
        case "burgers":
            return 0.02 * second(y, dx) - transport(y, dx) + u @ bumps(x, 2)
        case "kuramoto_sivashinsky":
            dx, curvature = 22 / 12, second(y, 22 / 12, "wrap")
            forcing = sum(u @ bumps(np.arange(12) / 12 + turn, 4) for turn in (-1, 0, 1))
            free = -curvature - second(curvature, dx, "wrap") - transport(y, dx, "wrap")
            return free + forcing - forcing.mean()
        case "hot_rod":
            return 0.1 * second(y, 1 / 12, "edge") - y + u @ bumps((np.arange(12) + 0.5) / 12, 2)
        case "bistable":
            forcing = u @ bumps((np.arange(12) + 0.5) / 12, 2)
            return 0.02 * second(y, 1 / 12, "edge") + 10 * y * (1 - y) * (y - 0.6) + forcing
        case "wave":
            return np.r_[y[12:], second(y[:12], dx) + u @ bumps(x, 2)]
        case "reaction_diffusion":
            return 0.2 * np.diff(np.r_[0, y, u], 2) / dx**2 + 4 * y
    return [y[1], (1 - y[0] ** 2) * y[1] - y[0] + u[0]]


@functools.cache
def control_and_true_end(name):
    problem = coarse(name)
    u, tight = 0.3 * np.cos(np.arange(problem.control_dim) + 2), {"rtol": 1e-13, "atol": 1e-14}
    truth = integrate.solve_ivp(
        lambda t, y: slope(name, y, u), (0, 0.2), problem.initial_state, "DOP853", **tight
    )
    return u, truth.y[:, -1]


@pytest.mark.parametrize(("name", "scheme"), EVERY_SCHEME)
def test_each_scheme_converges_to_the_stated_equation(name, scheme):
    errors, (u, truth) = [], control_and_true_end(name)
    for dt in (0.004, 0.002) if scheme != "rk4" else (0.02, 0.01):
        problem = coarse(name, scheme=scheme, dt=dt, horizon=0.2)
        errors.append(np.abs(simulate(problem, held(problem, u))[0][0, -1] - truth).max())
    if scheme == "exact":
        assert max(errors) < 1e-10
    else:
        order = {"crank_nicolson": 2, "heun": 2, "rk4": 4}.get(scheme, 1)
        assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


def cole_hopf(x, t):
    decay = np.exp(-0.02 * np.pi**2 * t)
    return 0.04 * np.pi * decay * np.sin(np.pi * x) / (1.3 + decay * np.cos(np.pi * x))


def standing_wave(x, t):
    return np.kron([np.cos(np.pi * t), -np.pi * np.sin(np.pi * t)], np.sin(np.pi * x))


def heated_end(x, t):
    steady = 0.1 * np.sin(np.sqrt(20) * x) / np.sin(np.sqrt(20))
    return steady + np.exp((4 - 0.2 * np.pi**2) * t) * np.sin(np.pi * x)


@pytest.mark.parametrize(
    ("name", "solution", "control"),
    [
        ("heat", lambda x, t: np.exp(-0.15 * np.pi**2 * t) * np.sin(np.pi * x), 0.0),
        ("burgers", cole_hopf, 0.0),
        ("wave", standing_wave, 0.0),
        ("reaction_diffusion", heated_end, 0.1),
    ],
)
def test_closed_forms_are_reached_at_second_order_in_space_and_time(name, solution, control):
    errors = []
    for cells in (80, 160):
        problem = make(
            name, grid_points=cells - 1, dt=1 / cells, horizon=0.8, scheme="crank_nicolson"
        )
        path, _ = simulate(problem, held(problem, control), solution(problem.grid.x, 0.0))
        errors.append(np.abs(path[0, -1] - solution(problem.grid.x, 0.8)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_kuramoto_sivashinsky_converges_to_a_spectral_solution():
    k = 2 * np.pi / 22 * np.arange(33)

    def spectral(t, y):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(y) - 0.5j * k * np.fft.rfft(y**2))

    start = make("kuramoto_sivashinsky").initial_state
    truth = integrate.solve_ivp(spectral, (0, 2), start, "LSODA", rtol=1e-8, atol=1e-8).y[:, -1]
    errors = []
    for fine in (2, 4):
        problem = make("kuramoto_sivashinsky", grid_points=64 * fine, dt=0.1 / fine, horizon=2)
        errors.append(np.abs(simulate(problem, held(problem, 0))[0][0, -1, ::fine] - truth).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_kuramoto_sivashinsky_is_chaotic_at_the_stated_rate():
    problem, stretch = make("kuramoto_sivashinsky"), 0.0
    pair = problem.initial_state + [[0], [1e-7]] * problem.grid.modes[0]
    for _ in range(3000):
        gap = np.linalg.norm(pair[1] - pair[0])
        pair = problem.next_states(pair, np.zeros((2, 4)), 0)
        growth = np.linalg.norm(pair[1] - pair[0]) / gap
        pair[1], stretch = pair[0] + (pair[1] - pair[0]) / growth, stretch + np.log(growth)
    assert 12 < 3000 * problem.dt / stretch < 45


def test_the_free_wave_keeps_its_energy():
    problem = make("wave", speed=1.5)
    energy = problem.final_cost(simulate(problem, held(problem, 0))[0][0])
    slopes = np.diff(np.pad(problem.initial_state[:49], 1)) / 0.02
    np.testing.assert_allclose(energy, 1.5**2 * 0.02 * slopes @ slopes, rtol=1e-10)
    damped = make("wave", damping=1.0)
    assert (np.diff(damped.final_cost(simulate(damped, held(damped, 0))[0][0])) < 0).all()


def test_a_second_actuator_sets_the_left_end():
    problem = make("reaction_diffusion", actuators=2, reaction=0, dt=100, horizon=1000)
    final = simulate(problem, held(problem, [0.5, -1.0]))[0][0, -1]
    np.testing.assert_allclose(final, -1 + 1.5 * problem.grid.x, atol=1e-9)


@pytest.mark.parametrize(("name", "scheme"), EVERY_SCHEME)
def test_adjoints_match_differences(name, scheme):
    assert_adjoints_match_differences(coarse(name, scheme=scheme, discount=0.7))


@pytest.mark.parametrize("name", SCHEMES)
def test_extreme_controls_never_blow_the_default_scheme_up(name):
    problem, rng = make(name), np.random.default_rng(0)
    corners = np.where(
        rng.random((12, problem.n_steps, problem.control_dim)) < 0.5, *problem.control_bounds
    )
    holds = [1, 8, problem.n_steps] * 4
    controls = np.array(
        [np.repeat(u, k, axis=0)[: len(u)] for u, k in zip(corners, holds, strict=True)]
    )
    assert np.abs(simulate(problem, controls)[0]).max() < 25


def optimum(problem, constrained=False):
    """By batched differences, so that it rests on `advance` alone."""
    size = problem.n_steps * problem.control_dim
    nudges = 1e-6 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    unit = simulate(problem, held(problem, 0))[1][0]

    @functools.lru_cache(maxsize=1)
    def around(*x):
        paths, costs = simulate(problem, (nudges + x).reshape(len(nudges), problem.n_steps, -1))
        slack = [-problem.constraint_values(paths[:, n], n) for n in range(1, problem.n_steps + 1)]
        values = np.hstack([costs[:, None] / unit, *slack])
        return values[0], (values[1 : size + 1] - values[size + 1 :]).T / 2e-6

    slack = {"type": "ineq", "fun": lambda x: around(*x)[0][1:], "jac": lambda x: around(*x)[1][1:]}
    result = optimize.minimize(
        lambda x: tuple(part[0] for part in around(*x)),
        np.zeros(size),
        jac=True,
        method="SLSQP" if constrained else "L-BFGS-B",
        bounds=np.tile(problem.control_bounds, problem.n_steps).T,
        constraints=slack if constrained else (),
        tol=1e-8 if constrained else 1e-10,
    )
    return result.fun * unit, -around(*result.x)[0][1:].min(initial=0)


def test_the_published_problems_have_their_known_costs():
    heat = make("heat")
    assert simulate(heat, held(heat, 0))[1][0] == pytest.approx(0.013703877, abs=1e-9)
    assert optimum(heat)[0] == pytest.approx(0.010042927, rel=1e-6)
    assert optimum(make("allen_cahn", actuators=1))[0] == pytest.approx(0.631640, rel=1e-5)
    advection = make("advection", dt=0.00625)
    final = simulate(advection, held(advection, 0))[0][0, -1]
    assert (final.max(), 0.1 * np.linalg.norm(final)) == pytest.approx((0.867, 0.636), abs=2e-3)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("heat", {"min_temperature": 0.001}),
        ("heat", {"min_temperature": lambda x: 0.04 * np.sin(np.pi * x), "grid_points": 19}),
        ("van_der_pol", {"obstacle": (1.0, -0.6, 0.2)}),
    ],
)
def test_the_documented_constraints_bind_and_can_be_met(name, settings):
    free, violation = optimum(make(name, **settings))
    assert violation > 1e-4
    bound, violation = optimum(make(name, **settings), constrained=True)
    assert violation < 1e-7
    assert bound > 1.01 * free


def test_min_temperature_is_a_plain_lower_bound():
    states = np.array([[0.3, 0.1, 0.2]])
    for floor, expected in [(0.2, 0.2), ([0, 1, 2], [0, 1, 2]), (lambda x: 4 * x, [1, 2, 3])]:
        values = make("heat", grid_points=3, min_temperature=floor).constraint_values(states, 1)
        np.testing.assert_allclose(values, expected - states)


@pytest.mark.parametrize("name", ["allen_cahn_2d", "burgers", "kuramoto_sivashinsky", "wave"])
@pytest.mark.parametrize("actuators", [1, 3, 7])
def test_any_number_of_actuators_act_independently(name, actuators):
    problem = coarse(name, actuators=actuators)
    assert problem.control_dim == np.linalg.matrix_rank(problem.B) == actuators


@pytest.mark.parametrize("name", sorted(set(EQUATIONS.values()) - {"van_der_pol"}))
def test_memory_is_linear_in_the_grid(name):
    """At 10,000 unknowns one dense matrix would take 800 MB."""
    tracemalloc.start()
    problem = make(name, grid_points=100 if name in ("allen_cahn_2d", "navier_stokes") else 10_000)
    problem.advance(problem.initial_state[None], problem.sample_controls()[:1], 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2500 * problem.state_dim


@pytest.mark.parametrize("name", ["heat", "kuramoto_sivashinsky", "wave", "reaction_diffusion"])
def test_an_episode_uses_one_factorisation_that_is_linear_in_the_grid(name, monkeypatch):
    factors = []
    monkeypatch.setattr(
        matrices, "splu", lambda *a, **k: factors.append(splu(*a, **k)) or factors[0]
    )
    problem = make(name, grid_points=2000)
    simulate(problem, held(problem, 0))
    (only,) = factors
    assert only.L.nnz + only.U.nnz < 15 * problem.state_dim


@pytest.mark.parametrize(("env_id", "name"), EQUATIONS.items())
def test_every_keyword_is_in_the_manual_and_is_checked(env_id, name):
    function = equation_function(name)
    assert env_id in inspect.getdoc(function)
    for keyword in keywords(function):
        assert f"`{keyword}`" in inspect.getdoc(function)
        with pytest.raises(ValueError, match=keyword):
            gym.make(env_id, **{keyword: np.nan})
