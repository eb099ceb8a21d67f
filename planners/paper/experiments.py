"""The paper's two tests, each solved at one time step and one number of controls."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from planners.baselines.riccati import riccati_path
from planners.baselines.shooting import simulate
from planners.tree.solve import solve
from tsa_gym import Problem
from tsa_gym.arrays import Array
from tsa_gym.pdes.advection import advection
from tsa_gym.pdes.heat import heat


@dataclass(frozen=True, eq=False)
class Run:
    """A tree's size, its optimal path, and the errors of the values along that path."""

    problem: Problem
    n_controls: int
    level_sizes: list[int]
    controls: Array
    states: Array
    values: Array
    error_2: float
    error_max: float
    seconds: float

    @property
    def nodes(self) -> int:
        """The number of nodes in all."""
        return sum(self.level_sizes)


def run_heat(dt: float, controls: int) -> Run:
    """Errors are relative, against the Riccati value along the Riccati path."""
    problem = heat(dt=dt)
    found = _solve(problem, controls, tolerance=2 * dt**2, norm="euclidean", share_levels=True)
    exact = riccati_path(problem).values
    errors = found["values"] - exact
    return Run(
        **found,
        error_2=float(np.linalg.norm(errors) / np.linalg.norm(exact)),
        error_max=float(np.abs(errors).max() / exact.max()),
    )


def run_advection(dt: float, controls: int) -> Run:
    """Errors are absolute, since the exact value is 0."""
    found = _solve(advection(dt=dt), controls, tolerance=dt**2, norm="l2", share_levels=False)
    values = found["values"]
    return Run(**found, error_2=float(np.sqrt(dt * values @ values)), error_max=float(values.max()))


def final_states(run: Run) -> dict[str, Array]:
    """An advection run's exact, uncontrolled and controlled states at the horizon."""
    problem = run.problem
    assert problem.target is not None
    drift = simulate(problem, problem.initial_state, np.zeros_like(run.controls))
    return {
        "exact": problem.target(problem.horizon),
        "uncontrolled": drift.states[-1],
        "controlled": run.states[-1],
    }


def final_norms(run: Run) -> dict[str, tuple[float, float]]:
    """The (L∞, L²) norms of `final_states`."""
    assert run.problem.grid is not None
    dx = run.problem.grid.weight
    return {
        name: (float(np.abs(y).max()), float(np.sqrt(dx * y @ y)))
        for name, y in final_states(run).items()
    }


def _solve(problem: Problem, controls: int, **settings: Any) -> dict[str, Any]:
    started = time.perf_counter()
    tree = solve(problem, controls=controls, **settings)
    return {
        "seconds": time.perf_counter() - started,
        "problem": problem,
        "n_controls": controls,
        "level_sizes": tree.level_sizes,
        "controls": tree.optimal_controls,
        "states": tree.optimal_states,
        "values": tree.optimal_values,
    }
