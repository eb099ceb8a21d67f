"""Tell a diverging state from a faulty function, and put a price on diverging."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tsa_gym.arrays import Array
from tsa_gym.problem import Problem


def divergence_charge(problem: Problem, state: Array, limit: float, n: int) -> float:
    """Ten times a whole episode at the dearest state found between zero and the limit."""
    problem = problem.guarded()  # no episode has been to these states
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, len(state)))
    shapes = np.vstack([np.ones_like(state), np.where(state < 0, -1.0, 1.0), signs])
    shapes = np.vstack([shapes, -shapes])
    controls = problem.sample_controls()
    steps = {n, *np.linspace(0, problem.n_steps - 1, 4).astype(int).tolist()}
    running = final = 0.0
    # Every decade, since a cost may peak inside the limit, or overflow before reaching it.
    for size in limit * np.logspace(0, -7, 8):
        probes = np.vstack([size * shapes, state, problem.initial_state])
        states, inputs = np.repeat(probes, len(controls), 0), np.tile(controls, (len(probes), 1))
        running = max(
            running, *(_largest(problem.step_cost(states, inputs, k, states)) for k in steps)
        )
        final = max(final, _largest(problem.final_cost(probes)))
    return min(10 * (problem.n_steps * running + final), 1e300) or 1.0


def _largest(values: Array) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0.0))


def refuse_unless_overflow(name: str, result: Array, n: int, call: Callable, *args: Any) -> None:
    """NaN or infinity is divergence if an overflow led to it, else the function's fault."""
    if np.isfinite(result).all():
        return
    try:
        with np.errstate(over="raise"):
            call(*args)
    except (FloatingPointError, OverflowError):
        return
    raise ValueError(
        f"{name} returned NaN or infinity at step {n} for a finite state and control. Make it "
        "finite there, or narrow control_bounds. The environment has not moved."
    )
