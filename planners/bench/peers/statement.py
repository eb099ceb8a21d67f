"""A problem's steps, costs and constraints as CasADi functions."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from planners.baselines.ignored import refuse_until
from planners.bench.peers.steps import Step, explicit_step, implicit_step
from planners.bench.peers.tracing import ca, constant, traced
from tsa_gym import Problem
from tsa_gym.registration import equation_function, keywords


class Statement:
    """The problem of `task`, an environment or a `Problem`. ValueError if it cannot be stated.

    With `explicit`, each step has the form after − F(y, u) = 0, which fatrop needs. A step's own
    variables are u, any intermediate state, and one slack for each `maximum` in the running cost,
    which makes a kink smooth.
    """

    def __init__(self, task: Problem | gym.Env, explicit: bool = False) -> None:
        self._settings: dict[str, Any] = {}
        if not isinstance(task, Problem):
            if task.spec and (equation := task.spec.kwargs.get("equation")):
                self._settings = keywords(equation_function(equation)) | task.spec.kwargs
            task = task.unwrapped.problem  # type: ignore[attr-defined]
        if self._settings.get("equation") == "navier_stokes":
            raise ValueError(
                "The peers do not state Navier–Stokes: its velocity depends on every unknown, so "
                "the program would be dense. Compare with L-BFGS-B and adjoints instead."
            )
        assert isinstance(task, Problem)
        refuse_until(task, "A peer")
        if not task.batched:
            raise ValueError("The peers trace batched functions, and cannot take batched=False.")
        self.problem, self._explicit = task, explicit
        self._y = y = ca.SX.sym("y", task.state_dim)
        self.has_intermediate_state = False
        steps = range(1 if task.autonomous else task.n_steps)
        repeats = task.n_steps // len(steps)
        #: For each step, (y, variables, after) → (defects, cost, values at most zero).
        self.stages = [self._stage(n * task.dt) for n in steps] * repeats
        #: For each step, after → the values that must be at most zero.
        self.limits = [
            ca.Function("limits", [y], [_rows(task.constraint, (y,), (n + 1) * task.dt)])
            for n in steps
        ] * repeats
        if task.Qf is None:
            cost = traced(task.terminal_cost, y)
        else:
            cost = _form(task.Qf, _errors(task, y, task.horizon))
            cost += traced(task.added_terminal_cost, y) if task.added_terminal_cost else 0
        ends = [_rows(kind, (y,)) for kind in (task.terminal_constraint, task.terminal_equality)]
        #: The last state → (cost, values at most zero, values that are zero).
        self.terminal = ca.Function("terminal", [y], [cost, *ends])

    def _stage(self, t: float) -> Any:
        problem, y = self.problem, self._y
        u, after = ca.SX.sym("u", problem.control_dim), ca.SX.sym("after", problem.state_dim)
        slacks, limits = [], [_rows(problem.control_constraint, (y, u), t)]

        def slack(first: Any, second: Any) -> Any:
            slacks.append(ca.SX.sym("s"))
            limits.extend([first - slacks[-1], second - slacks[-1]])
            return slacks[-1]

        def rate(state: Any, time: float) -> Any:
            own = problem.running_cost if problem.Q is None else problem.added_running_cost
            total = traced(lambda a, b: own(a, b, time), state, u, maximum=slack) if own else 0
            if problem.Q is not None:
                total += _form(problem.Q, _errors(problem, state, time)) + _form(problem.R, u)
                total += 0 if problem.N is None else 2 * ca.dot(state, constant(problem.N) @ u)
            return total

        step = None if self._explicit else implicit_step(problem, self._settings, y, u, after, t)
        reached = after if step else explicit_step(problem, self._settings, y, u, t)
        step = step or Step(after - reached)
        self.has_intermediate_state = step.between.numel() > 0
        if problem.scheme == "exact":
            raise ValueError("The peers have no statement of the scheme 'exact'.")
        cost = problem.dt * rate(y, t)
        if problem.order == 2:
            cost = (cost + problem.dt * problem.step_discount * rate(reached, t + problem.dt)) / 2
        variables = ca.vertcat(u, step.between, *slacks)
        return ca.Function(
            "stage", [y, variables, after], [step.defects, cost, ca.vertcat(*limits)]
        )


def _errors(problem: Problem, state: Any, t: float) -> Any:
    return (state if problem.C is None else constant(problem.C) @ state) - problem.reference_at(t)


def _form(weight: Any, vector: Any) -> Any:
    return ca.dot(vector, constant(weight) @ vector)


def _rows(function: Callable | None, vectors: tuple, *time: float) -> Any:
    """The function's values, less those that are switched off by being a negative constant."""
    if function is None:
        return ca.SX(0, 1)
    values = ca.vertsplit(traced(lambda *rows: function(*rows, *time), *vectors))
    return ca.vertcat(ca.SX(0, 1), *(v for v in values if not (v.is_constant() and float(v) < 0)))
