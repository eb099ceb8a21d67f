"""A plan that cannot be relied on says so, and says why."""

import gymnasium as gym
import numpy as np
import pytest
from tree_problems import integrator

from planners import PlanWarning, TSAPlanner
from planners.bench import classics
from tsa_gym import ControlEnv, Problem


def stats_of(problem, **arguments):
    env = ControlEnv(problem)
    planner = TSAPlanner(env, **arguments)
    planner.act(env.reset()[0])
    return planner.stats


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("problem", "stage"),
    [
        (classics.upright(), "polish"),
        (classics.cart_pole_weak(force=6.0, horizon=3.0), "tree, then polish"),
        (classics.fuller(dt=0.05), "tree"),
    ],
)
def test_a_sound_plan_names_its_stage_and_is_silent(problem, stage):
    stats = stats_of(problem)
    assert (stats.stage, stats.converged, stats.failure) == (stage, True, None)


def test_a_polish_that_is_stopped_by_jumps_is_reported():
    problem = integrator(step=lambda y, u, t: np.where(u < -1.25, np.nan, y + 0.1 * u))
    with pytest.warns(PlanWarning, match="did not converge"):
        stats = stats_of(problem)
    assert not stats.converged
    assert stats.failure is None


def test_a_budget_that_runs_out_is_reported():
    with pytest.warns(PlanWarning, match="time_budget ran out"):
        assert not stats_of(classics.cart_pole_weak(), time_budget=1e-6).converged


def test_controls_too_weak_to_hold_the_state_are_reported():
    with pytest.warns(PlanWarning, match="diverge"):
        assert "too weak" in stats_of(classics.upright(bound=1.0)).failure


def test_a_model_that_does_not_repeat_itself_is_refused():
    def step(y, u, t):  # right for the batches that planning uses, and wrong for one state
        return y + 0.1 * u + (0.5 if len(y) == 1 else 0.0)

    with pytest.raises(ValueError, match="step mixes the rows"):
        stats_of(integrator(step=step))


def stiff(substeps):
    """Euler's step zeroes the state at u = 10, where the true flow leaves 37% of it."""
    return Problem.from_ode(
        f=lambda y, u, t: -u * y, terminal_cost=lambda y: 100 * y[:, 0] ** 2, scheme="euler",
        running_cost=lambda y, u, t: 1e-3 * u[:, 0] ** 2, initial_state=[1.0], dt=0.1, horizon=0.1,
        control_bounds=(0, 12), substeps=substeps,
    )  # fmt: skip


@pytest.mark.parametrize("problem", [stiff(1), classics.luus_cstr((-1.0, 150.0))])
def test_a_plan_that_relies_on_integration_error_is_reported(problem):
    with pytest.warns(PlanWarning, match="Halving the integrator's step.*substeps"):
        assert stats_of(problem).failure


@pytest.mark.filterwarnings("error")
def test_substeps_are_the_remedy():
    assert stats_of(stiff(32)).failure is None


@pytest.mark.filterwarnings("error")
def test_an_unstable_plan_over_a_finite_set_raises_no_false_alarm():
    env = gym.make("tsa_gym/AllenCahn-v0", action_levels=2, actuators=1)
    TSAPlanner(env).act(env.reset()[0])


def test_a_finite_set_can_rely_on_integration_error_too():
    env = ControlEnv(stiff(1), action_levels=7)
    with pytest.warns(PlanWarning, match="Halving"):
        TSAPlanner(env).act(env.reset()[0])


def test_small_errors_of_integration_that_add_up_are_warned_of():
    # Euler's steps each lengthen this circle by half a per cent.
    problem = Problem.from_ode(
        f=lambda y, u, t: np.column_stack([y[:, 1], 0.05 * u[:, 0] - y[:, 0]]),
        running_cost=lambda y, u, t: (y**2).sum(axis=1) + u[:, 0] ** 2, initial_state=[1.0, 0.0],
        control_bounds=(-1, 1), dt=0.1, horizon=15, scheme="euler", autonomous=True,
    )  # fmt: skip
    with pytest.warns(PlanWarning, match="relies on integration error"):
        stats_of(problem)
