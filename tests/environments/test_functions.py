"""Functions as people write them: slips, single states, float32, and limited domains."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from planners import rollout
from tsa_gym import ControlEnv, ControlVectorEnv, Jacobians, Problem
from tsa_gym.guard import dropped_errors
from tsa_gym.registration import EQUATIONS, equation_function

TIMES = {"dt": 0.1, "horizon": 3.0, "control_bounds": (-2, 2)}


def slope(y, u, t):
    return np.column_stack([y[:, 1], u[:, 0] - np.sin(y[:, 0])])


def charge(y, u, t):
    return (y**2).sum(1) + 0.1 * u[:, 0] ** 2


def pendulum(**keywords):
    arguments = {"f": slope, "running_cost": charge, "initial_state": [1.0, 0.0], **TIMES}
    return Problem.from_ode(**arguments | keywords)


def stepped(step, **keywords):
    arguments = {"running_cost": charge, "initial_state": [1.0, 0.0], **TIMES}
    return Problem(step=step, **arguments | keywords)


def reacting(**keywords):
    arguments = {"A": -np.eye(2), "B": [0, 1], "f": np.sin, "Q": 1, "R": 1, "initial_state": [1, 2]}
    return Problem.semilinear(**arguments | TIMES | keywords)


def euler(y, u, t):
    return y + 0.1 * slope(y, u, t)


def jacobians(turn=1.0, push=0.1, price=0.2):
    def step(y, u, t, p):
        pulled = np.column_stack([-np.cos(y[:, 0]) * p[:, 1], p[:, 0]])
        return p + 0.1 * turn * pulled, push * p[:, 1:]

    return Jacobians(step=step, running_cost=lambda y, u, t: (2 * y, price * u))


NOISE = np.random.default_rng(0)
SLIPS = {
    "f mixes": lambda: pendulum(f=lambda y, u, t: np.column_stack([y[:, 1], u[0] - y[:, 0]])),
    "running_cost mixes": lambda: pendulum(
        running_cost=lambda y, u, t: (y**2).sum(1) + 1e-3 * u[0] ** 2
    ),
    "step mixes": lambda: stepped(lambda y, u, t: euler(y, u, t) - 0.01 * np.linalg.norm(y) * y),
    "terminal_cost mixes": lambda: reacting(terminal_cost=lambda y: y[:, 0] - y.min()),
    "until mixes": lambda: pendulum(until=lambda y, t: y[:, 0] - (t > 2) * y[0, 1]),
    "constraint mixes": lambda: stepped(  # on an entry that nothing moves
        lambda y, u, t: y + u * [0.1, 0], constraint=lambda y, t: y[:, 0] + y[-1, 1] - 5
    ),
    "step gave two.*process_noise": lambda: stepped(
        lambda y, u, t: euler(y, u, t) + 1e-3 * NOISE.normal(size=y.shape)
    ),
    "autonomous, but running_cost": lambda: pendulum(
        running_cost=lambda y, u, t: charge(y, u, t) * (1 + (1.2 < t < 1.5)), autonomous=True
    ),
    "autonomous, but f": lambda: reacting(f=lambda y, u, t: t * y, autonomous=True),
    "jacobians.step .* by the states": lambda: stepped(euler, jacobians=jacobians(turn=-1)),
    "jacobians.step .* by the controls": lambda: stepped(euler, jacobians=jacobians(push=1)),
    "jacobians.running_cost .* controls": lambda: stepped(euler, jacobians=jacobians(price=0.1)),
    "f_adjoint does not": lambda: reacting(f_adjoint=lambda y, p: np.cos(y)),
    "terminal_gradient does not": lambda: reacting(
        terminal_cost=lambda y: (y**2).sum(1), terminal_gradient=lambda y: y
    ),
}


@pytest.mark.parametrize("message", SLIPS)
def test_each_slip_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        SLIPS[message]().require_sound()


def adaptive(y, u, t):
    """One call of an adaptive solver for the whole batch, so rows share their steps."""

    def flat(_, z):
        return slope(z.reshape(y.shape), u, t).ravel()

    return solve_ivp(flat, (0, 0.1), y.ravel()).y[:, -1].reshape(y.shape)


def single(y, u, t):
    return euler(y.astype(np.float32), u.astype(np.float32), t).astype(np.float32)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "problem",
    [
        lambda: stepped(adaptive, autonomous=True),
        lambda: stepped(single, jacobians=jacobians()),
        lambda: stepped(euler, jacobians=jacobians(), control_set=[0, 1], control_bounds=None),
        lambda: pendulum(running_cost=lambda y, u, t: np.sqrt(1 - y[:, 0]), autonomous=True),
        lambda: reacting(f=np.abs, f_adjoint=lambda y, p: np.sign(y) * p, initial_state=[0, 0]),
    ],
)
def test_what_gave_right_results_is_accepted(problem):
    problem().require_sound()


@pytest.mark.filterwarnings("error")
@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_sound_problem_passes_in_any_units_and_a_transposed_jacobian_does_not(seed):
    rng = np.random.default_rng(seed)
    size, dt = rng.integers(2, 7), 10 ** rng.uniform(-4, -1)
    units, offset = 10 ** rng.uniform(-4, 4, size), 10 ** rng.uniform(-1, 4)
    W, B = rng.normal(size=(size, size)), rng.normal(size=(2, size))
    W = W - W.T

    def problem(M):
        def adjoint(y, u, t, p):
            pulled = dt * p * units
            return p + pulled @ M.T * np.cos(y / units - offset) / units, pulled @ B.T

        return Problem(
            step=lambda y, u, t: y + dt * units * (np.sin(y / units - offset) @ W + u @ B),
            running_cost=lambda y, u, t: ((y / units - offset) ** 2).sum(1),
            jacobians=Jacobians(
                step=adjoint,
                running_cost=lambda y, u, t: (2 * (y / units - offset) / units, 0 * u),
            ),
            initial_state=units * (offset + rng.uniform(-1, 1, size)),
            dt=dt, horizon=20 * dt, control_bounds=(-1, 1), autonomous=True,
        )  # fmt: skip

    problem(W).require_sound()
    assert problem(W).precision < 1e-15
    with pytest.raises(ValueError, match=r"jacobians\.step"):
        problem(W.T).require_sound()


def test_a_slip_that_does_the_caller_no_harm_is_a_warning():
    with pytest.warns(UserWarning, match=r"off by \d%"):
        stepped(euler, jacobians=jacobians(push=0.105)).require_sound()
    with pytest.warns(UserWarning, match="process_noise"):
        ControlVectorEnv(SLIPS["step gave two.*process_noise"](), 2)
    mixed = SLIPS["f mixes"]()
    ControlEnv(mixed).reset()
    with pytest.raises(ValueError, match="mixes the rows"):
        ControlVectorEnv(mixed, 2)


def one_slope(y, u, t):
    angle, speed = y
    return [speed, u - math.sin(angle)]


@pytest.mark.parametrize(
    ("make", "whole", "alone"),
    [
        (pendulum, {}, {"f": one_slope}),
        (lambda **k: pendulum(scheme="implicit_euler", **k), {}, {"f": one_slope}),
        (
            lambda **k: stepped(**{"step": euler} | k),
            {"jacobians": jacobians()},
            {
                "step": lambda y, u, t: y + 0.1 * np.hstack(one_slope(y, u, t)),
                "jacobians": Jacobians(
                    step=lambda y, u, t, p: (
                        [p[0] - 0.1 * math.cos(y[0]) * p[1], p[1] + 0.1 * p[0]],
                        0.1 * p[1],
                    ),
                    running_cost=lambda y, u, t: (2 * y, 0.2 * u),
                ),
            },
        ),
        (
            reacting,
            {"f_adjoint": lambda y, p: np.cos(y) * p, "running_cost": charge},
            {
                "f": lambda y: list(map(math.sin, y)),
                "f_adjoint": lambda y, p: p @ np.diag(np.cos(y)),
            },
        ),
    ],
)
def test_functions_of_one_state_give_what_batched_ones_do(make, whole, alone):
    rng = np.random.default_rng(0)
    whole = whole | {"constraint": lambda y, t: y - t, "until": lambda y, t: y[:, 0]}
    alone = alone | {"constraint": lambda y, t: (y[0] - t, y[1] - t), "until": lambda y, t: y[0]}
    alone["running_cost"] = lambda y, u, t: y @ y + 0.1 * u**2
    with pytest.raises(ValueError, match=r"works on one state but not on a batch.*batched=False"):
        make(**alone)
    right, found = make(**whole), pickle.loads(pickle.dumps(make(**alone, batched=False)))
    found.require_sound()
    y, u = rng.normal(size=(3, 2)), rng.normal(size=(3, 1))

    def answers(problem):
        pulled = problem.pull_back(y, u, 2, y) if problem.jacobians else ()
        limits = problem.constraint_values(y, 2), problem.ending_values(y, 2)
        return np.column_stack([*problem.advance(y, u, 2), *limits, *pulled])

    np.testing.assert_allclose(answers(found), answers(right), atol=1e-9)
    assert found.next_states(y[:0], u[:0], 0).shape == (0, 2)


def test_scalar_bounds_serve_as_many_inputs_as_the_dynamics_insist_on():
    assert stepped(lambda y, u, t: y + u @ np.ones((3, 2))).control_dim == 3
    assert pendulum(f=lambda y, u, t: u @ np.eye(2)).control_dim == 2
    assert stepped(lambda y, u, t: y + u).control_dim == 1
    with pytest.raises(IndexError):
        stepped(lambda y, u, t: y + u[:, [1]])


def test_float32_is_detected_however_it_is_hidden():
    def inside(y, u, t):
        return y + 0.1 * slope((y / 3).astype(np.float32) * 3, u, t)

    assert stepped(euler).precision < 1e-15 and pendulum(f=lambda y, u, t: abs(y)).precision < 1e-15
    assert stepped(single).precision > 1e-7
    assert stepped(euler, running_cost=lambda y, u, t: np.float32(1e9 + y[:, 0])).precision > 1e-7
    assert stepped(lambda y, u, t: single(y, u, t).astype(float)).precision >= 1e-7
    assert stepped(inside).precision > 1e-10


def test_implicit_euler_takes_an_f_in_float32():
    def path(kind):
        problem = pendulum(f=lambda y, u, t: slope(kind(y), u, t), scheme="implicit_euler")
        return rollout(ControlEnv(problem), lambda obs: [0.2]).states

    np.testing.assert_allclose(path(np.float32), path(np.float64), atol=1e-5)


class Table:
    """A function with a domain, which spoils its argument and reuses its result."""

    def __init__(self, function):
        self.function, self.calls, self.result = function, 0, np.zeros(1000)

    def __call__(self, y, *rest):
        self.calls += 1
        if not np.abs(y).max() < 1e39:
            pytest.fail("An overflowed state reached the function.")
        outside, value = (np.abs(y) > 5).any(), self.function(y, *rest)
        y[:] = 77.0
        if outside:
            raise LookupError("outside the table")
        self.result[: value.size] = value.ravel()
        return self.result[: value.size].reshape(value.shape)


@pytest.mark.parametrize(
    "make",
    [
        lambda wrap: stepped(wrap(euler), running_cost=wrap(charge)),
        lambda wrap: pendulum(f=wrap(slope), running_cost=wrap(charge)),
        lambda wrap: pendulum(f=wrap(slope), running_cost=wrap(charge)).refined(),
        lambda wrap: reacting(f=wrap(np.sin), running_cost=wrap(charge), scheme="crank_nicolson"),
    ],
)
def test_the_guarded_twin_drops_only_the_rows_that_fail(make):
    rng = np.random.default_rng(0)
    problem, y, u = make(Table), rng.uniform(-1, 1, (9, 2)), rng.normal(size=(9, 1))
    guarded, right = problem.guarded(), np.column_stack(make(lambda f: f).advance(y, u, 1))
    assert guarded is problem.guarded() is guarded.guarded() and type(guarded) is Problem
    for bad in ([9.0, 9.0, 9.0], [np.inf, 1e200, np.nan], [9.0, np.inf, 9.0]):
        y[[0, 4, 5], 0], right[[0, 4, 5]] = bad, np.nan
        with np.errstate(all="ignore"):
            found = np.column_stack(guarded.advance(y, u, 1))
        np.testing.assert_allclose(found, right, rtol=1e-12)
    assert np.isnan(guarded.step_cost(y[:1], u[:1], 1)).all()
    assert "LookupError: outside the table" in dropped_errors(guarded)
    env = ControlEnv(problem)
    env.reset(options={"state": [9.0, 0.0]})
    with pytest.raises(LookupError):
        env.step([0.0])


def test_a_stage_that_overflows_is_kept_from_f_and_sound_batches_take_one_call():
    problem = pendulum(f=Table(lambda y, u, t: np.where(u > 1, np.inf, y)), control_bounds=(0, 1))
    problem.f.calls = 0
    after = problem.guarded().next_states(np.ones((2, 2)), np.array([[2.0], [0.0]]), 0)
    assert np.isnan(after[0]).all() and np.isfinite(after[1]).all() and problem.f.calls == 4


def test_controls_that_leave_the_domain_at_once_do_not_stop_a_problem_being_made():
    limit = Table(lambda y, t: y - 4)
    problem = pendulum(f=Table(slope), constraint=limit, control_bounds=(-500, np.inf))
    assert np.isfinite([problem.state_scale, *problem.working_bounds[1]]).all()
    assert problem.guarded().constraint_values(np.full((3, 2), 9.0), 1).shape == (3, 2)


def test_only_a_problem_with_no_function_of_the_users_is_fixed():
    for name in EQUATIONS.values():
        problem = equation_function(name)()
        assert problem.fixed and problem.guarded() is problem, name
    linear = {"A": -1, "B": 1, "Q": 1, "R": 1, "initial_state": 1, **TIMES}
    assert Problem.linear_quadratic(**linear, reference=np.arange(31), forcing=2).fixed
    for keyword in ("reference", "forcing"):
        assert not Problem.linear_quadratic(**linear, **{keyword: np.sin}).fixed
    inner = pendulum()
    assert not inner.fixed and not stepped(inner.step, running_cost=None).fixed
