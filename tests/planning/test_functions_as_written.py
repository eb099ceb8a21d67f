"""Functions as people write them: fitted, changing, mixing rows, random, or stiff."""

import numpy as np
import pytest
from scipy import interpolate, optimize

from planners import InfeasibleError, TSAPlanner, rollout
from tsa_gym import ControlEnv, Problem

pytestmark = pytest.mark.filterwarnings("error")
DT, STEPS = 0.1, 20
SHARED = {"dt": DT, "horizon": STEPS * DT, "control_bounds": (-3, 3)}


def effort(y, u, t):
    return (y**2).sum(axis=1) + 0.1 * u[:, 0] ** 2


def cost(problem, **settings):
    env = ControlEnv(problem)
    return rollout(env, TSAPlanner(env, **settings)).cost


def cubic(y, u, t):
    return y + DT * np.column_stack([y[:, 1], y[:, 0] ** 3 - y[:, 0] + 2 * u[:, 0]])


def least_with_the_cubic():
    def total(controls):
        a, b, paid = 0.8, 0.0, 0.0
        for u in controls:
            paid += DT * (a * a + b * b + 0.1 * u * u)
            a, b = a + DT * b, b + DT * (a**3 - a + 2 * u)
        return paid

    return optimize.minimize(total, np.zeros(STEPS), bounds=[(-3, 3)] * STEPS).fun


def fitted():
    from sklearn.linear_model import LinearRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import PolynomialFeatures

    logged = np.random.default_rng(0).uniform(-1.5, 1.5, (100, 3))
    model = make_pipeline(PolynomialFeatures(3), LinearRegression())
    model.fit(logged, cubic(logged[:, :2], logged[:, 2:], 0))
    return lambda y, u, t: model.predict(np.hstack([y, u]))


def tabulated():
    """It raises outside its table, which most branches leave."""
    x = np.linspace(-1, 1, 9)
    force = interpolate.interp1d(x, x**3 - x, kind="cubic")
    return lambda y, u, t: y + DT * np.column_stack([y[:, 1], force(y[:, 0]) + 2 * u[:, 0]])


@pytest.mark.parametrize("make", [fitted, tabulated])
def test_branches_that_a_model_refuses_are_dropped(make):
    problem = Problem(
        step=make(), running_cost=effort, initial_state=[0.8, 0], autonomous=True, **SHARED
    )
    assert cost(problem) == pytest.approx(least_with_the_cubic(), rel=1e-3)


def test_an_error_at_the_real_state_reaches_the_user():
    env = ControlEnv(
        Problem(step=tabulated(), running_cost=effort, initial_state=[0.8, 0], **SHARED)
    )
    with pytest.raises(ValueError, match="interpolation range"):
        TSAPlanner(env).act(np.array([1.5, 0, 0], np.float32))


def tracking(kind, forecast):
    common = {"initial_state": [0.0], **SHARED}
    if kind == "matrices":
        return Problem.linear_quadratic(
            A=[[1.0]], B=[[DT]], scheme="discrete", Q=1, R=0.01,
            reference=lambda t: forecast[round(t / DT)], **common,
        )  # fmt: skip
    return Problem(
        step=lambda y, u, t: y + DT * u,
        running_cost=lambda y, u, t: (y[:, 0] - forecast[round(t / DT)]) ** 2 + 0.01 * u[:, 0] ** 2,
        **common,
    )


def best_controls(state, wanted):
    rows = np.vstack([DT * np.tri(len(wanted), k=-1), 0.1 * np.eye(len(wanted))])
    return optimize.lsq_linear(rows, np.append(wanted - state, 0 * wanted), (-3, 3), "bvls").x


@pytest.mark.parametrize("lookahead", [None, 12])
@pytest.mark.parametrize("kind", ["matrices", "functions"])
def test_a_forecast_that_changes_between_and_within_episodes(kind, lookahead):
    forecast = np.ones(STEPS + 1)
    env = ControlEnv(tracking(kind, forecast))
    planner = TSAPlanner(env, lookahead=lookahead)
    rollout(env, planner)
    forecast[:] = -1.0
    controls = rollout(env, planner).controls[:, 0]
    np.testing.assert_allclose(controls, best_controls(0, forecast[:-1]), atol=2e-3)

    def revised(obs):
        if round(obs[-1] * STEPS) == 8:
            forecast[10:] = 0.2
        return planner.act(obs)

    episode = rollout(env, revised)
    right = best_controls(episode.states[8, 0], forecast[8:-1])
    np.testing.assert_allclose(episode.controls[8:, 0], right, atol=2e-3)


RNG = np.random.default_rng(0)
SLIPS = {
    "first row's control": ("step", "rows", lambda y, u, t: y + DT * u[0]),
    "norm of the batch": ("running_cost", "rows", lambda y, u, t: u[:, 0] ** 2 + np.linalg.norm(y)),
    "first row's goal": ("until", "rows", lambda y, t: y[0] + 0 * y[:, 0]),
    "noisy step": (
        "step",
        "process_noise",
        lambda y, u, t: y + DT * u + RNG.normal(0, 0.02, y.shape),
    ),
    "one faint draw": ("step", "process_noise", lambda y, u, t: y + DT * u + RNG.normal(0, 1e-4)),
    "noisy cost": ("running_cost", "random", lambda y, u, t: effort(y, u, t) + RNG.random(len(y))),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_refused_by_name(slip):
    name, word, function = SLIPS[slip]
    functions = {"step": lambda y, u, t: y + DT * u, "running_cost": effort, name: function}
    with pytest.raises(ValueError, match=f"{name}.*{word}"):
        cost(Problem(initial_state=[1.0], **functions, **SHARED))


def servo(limit, substeps):
    return Problem.from_ode(
        f=lambda y, u, t: np.column_stack([y[:, 1], 30 * (u[:, 0] - y[:, 1])]), running_cost=effort,
        constraint=lambda y, t: np.hstack([y, -y]) - limit, initial_state=[1, 1.5], dt=DT,
        horizon=1.0, control_bounds=(-1, 1), autonomous=True, substeps=substeps,
    )  # fmt: skip


def test_an_unstable_scheme_is_told_from_a_tight_constraint():
    with pytest.raises(InfeasibleError, match="substeps"):
        cost(servo(2.0, substeps=1))
    assert cost(servo(2.0, substeps=4)) < 2
    with pytest.raises(InfeasibleError, match=r"step 1\. Relax"):
        cost(servo(0.5, substeps=4))
