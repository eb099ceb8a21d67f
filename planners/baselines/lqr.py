"""Finite-horizon LQR for the stepped problem."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from planners.baselines.ignored import refuse_until, warn_of_ignored_constraints
from planners.baselines.linearisation import Linearisation
from planners.baselines.replanning import Prepared
from planners.baselines.shooting import follow, simulate, track
from planners.baselines.sweeps import Feedback, sweep_back
from planners.core.fingerprint import Snapshot
from tsa_gym import Problem
from tsa_gym.arrays import Array
from tsa_gym.guard import dropped_errors


class LQRPlanner(Prepared):
    """Time-varying Riccati feedback, u = offsets[n] − gains[n]·y, clipped or rounded.

    It is optimal on a linear-quadratic problem while no bound binds. Any other problem is
    linearised, and `linearised` is then True: along the uncontrolled path from the start or from
    the goal, whichever does better. Constraints other than the bounds are ignored, with a warning.
    All the work is done here, and again only if the problem's functions change.

    | Argument | Meaning |
    |---|---|
    | `env` | the environment |
    | `estimator` | `"kalman"` or `"ensemble"`, which makes this LQG; chosen if `env` has sensors |
    | `unknown`, `model` | parameters to estimate, as in `TSAPlanner` |
    """

    def __init__(
        self,
        env: Any,
        *,
        estimator: str | None = None,
        unknown: Mapping[str, tuple[float, float]] | None = None,
        model: Callable[..., Problem] | None = None,
    ) -> None:
        super().__init__(env, estimator, unknown=unknown, model=model)
        refuse_until(self.problem, "LQRPlanner")
        warn_of_ignored_constraints(self)
        self._prepare_anew()

    def _prepare(self, problem: Problem) -> Snapshot:
        start = problem.initial_state
        self.linearised: bool = not problem.is_linear_quadratic
        found = list(regulators(problem, start, 0))
        if not found:
            raise ValueError(
                "LQR cannot linearise this problem: the model overflows or is undefined near the "
                "uncontrolled path. Shorten the horizon, or use another planner."
                + dropped_errors(problem)
            )
        if len(found) > 1:
            found.sort(key=lambda feedback: track(problem, start, *feedback).cost)
        controls, self.gains, path = found[0]
        self.offsets = controls + np.einsum("nij,nj->ni", self.gains, path)
        return Snapshot(
            problem, np.vstack([path, path[-1]]), np.clip(controls, *problem.control_bounds)
        )

    def _control(self, state: Array, n: int, row: int) -> Array:
        self._notice(n, row)
        return self.offsets[n] - self.gains[n] @ state


def regulators(problem: Problem, state: Array, n: int) -> Iterator[Feedback]:
    """LQR from step n, about the uncontrolled paths from `state` and from the goal.

    The goal is the problem's `target`, or else zero. A path that overflows gives nothing.
    """
    if problem.is_linear_quadratic:
        if feedback := _linear_regulator(problem):
            yield Feedback(*(part[n:] for part in feedback))
        return
    goal = problem.target(n * problem.dt) if problem.target else np.zeros_like(state)
    rest = np.tile(np.clip(0.0, *problem.control_bounds), (problem.n_steps - n, 1))
    for origin in [state] if np.array_equal(state, goal) else [state, goal]:
        drift = simulate(problem, np.asarray(origin), rest)
        if not np.isfinite(drift.states).all():
            continue
        if feedback := sweep_back(Linearisation(problem, drift.states, rest)):
            yield feedback


def _linear_regulator(problem: Problem) -> Feedback | None:
    if problem.forcing is None:
        return sweep_back(Linearisation(problem))
    # Zero is no path of a forced problem, and the uncontrolled one may grow past all precision.
    if (plain := sweep_back(Linearisation(problem.homogeneous()))) is None:
        return None
    gains, origin = plain.gains, np.zeros(problem.state_dim)
    held = follow(problem, origin, problem.n_steps, lambda n, state: -gains[n] @ state)
    return sweep_back(Linearisation(problem, held.states, held.controls))
