"""Tell whether a saved planner belongs to a problem, by what the problem's functions return."""

import numpy as np

from planners.core.controls import ControlSpace
from planners.storage.archive import Arrays
from tsa_gym.problem import Problem


def fingerprint(problem: Problem, space: ControlSpace) -> Arrays:
    """The problem's settings, a few probes, and its answers to them."""
    rng, controls = np.random.default_rng(0), problem.sample_controls()
    noise = rng.uniform(-1, 1, (len(controls), problem.state_dim))
    size = np.abs(problem.initial_state).max() or problem.state_scale
    spread = size * np.linspace(0, 0.5, len(controls))[:, None]
    probes = {"probe states": problem.initial_state + spread * noise, "probe controls": controls}
    return _settings(problem, space) | probes | _answers(problem, probes)


def difference(saved: Arrays, problem: Problem, space: ControlSpace) -> str | None:
    """The first thing in which the problem differs from the saved one, if any."""

    def first(found: Arrays) -> str | None:
        for name, values in found.items():
            finite = np.abs(values[np.isfinite(values)])
            same = values.shape == saved[name].shape and np.allclose(
                values, saved[name], rtol=1e-8, atol=1e-11 * finite.max(initial=0), equal_nan=True
            )
            if not same:
                return name
        return None

    # The probes fit the problem only if its settings are the same.
    return first(_settings(problem, space)) or first(_answers(problem, saved))


def _settings(problem: Problem, space: ControlSpace) -> Arrays:
    settings = {
        "state size": problem.state_dim,
        "dt": problem.dt,
        "number of steps": problem.n_steps,
        "discount": problem.discount,
        "control bounds": problem.control_bounds,
        "control set": [] if space.members is None else space.members,
        "initial state": problem.initial_state,
    }
    return {name: np.array(value, dtype=float) for name, value in settings.items()}


def _answers(problem: Problem, probes: Arrays) -> Arrays:
    states, controls = probes["probe states"], probes["probe controls"]
    steps = [0, problem.n_steps // 2, problem.n_steps - 1]
    with np.errstate(all="ignore"):
        return {
            "dynamics": np.array([problem.next_states(states, controls, n) for n in steps]),
            "running cost": np.array([problem.step_cost(states, controls, n) for n in steps]),
            "terminal cost": problem.final_cost(states),
            "constraint": np.array([problem.constraint_values(states, n + 1) for n in steps]),
        }
