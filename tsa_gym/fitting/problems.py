"""Make a problem of a log, or of a model that was fitted to one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.fitting.adequacy import require_aligned, require_enough, require_excited
from tsa_gym.fitting.basis import Basis
from tsa_gym.fitting.linear import linear_statements
from tsa_gym.fitting.logs import FOLDS, Log
from tsa_gym.fitting.model import Model
from tsa_gym.fitting.report import Fit
from tsa_gym.fitting.statement import Statement
from tsa_gym.fitting.training import train

_COSTS = ("running_cost", "terminal_cost")
_TIMED = ("running_cost", "constraint", "control_constraint", "until")  # they take t
_COMPARED = 128  # logged steps at which two statements' costs must agree
_SAME = 1e-4  # relative; a cost that is off by so much moves the optimum's by its square


def from_log(
    cls: Any, log: Log, dt: float, horizon: float, regressor: Any, rest: dict[str, Any]
) -> Any:
    """`Problem.from_data`, where `cls` is `Problem`."""
    given = [name for name in _COSTS if rest.get(name) is not None]
    if (log.costs is None) != bool(given):
        raise ValueError(
            "Say what a step costs in one way: costs, with each logged step's, or else "
            "running_cost and terminal_cost."
        )
    if taken := sorted({"step", "jacobians"} & set(rest)):
        raise ValueError(f"from_data fits the step itself, so it takes no {taken[0]}.")
    require_enough(log)
    rest = _checked(cls, log, {"dt": dt, "horizon": horizon} | rest)
    n_steps = checks.step_count(rest["dt"], rest["horizon"])
    timed = int(log.lengths.max()) == n_steps and len(log.lengths) >= FOLDS
    with np.errstate(all="ignore"):
        finished = log.lengths == n_steps
        model = train(log, n_steps, timed=timed, finished=finished, regressor=regressor)
        require_excited(model.basis.encoded(log.before), log.applied)
        require_aligned(log, model.basis)
        return stated(cls, model, model.basis, log.before, log.applied, rest)


def stated(
    cls: Any, model: Model, basis: Basis, states: Array, controls: Array, rest: dict[str, Any]
) -> Any:
    """The model on the states of `basis`, with `Problem`'s other keywords.

    It is stated by matrices if those give the same costs at these states and controls.
    """
    rest, statement = dict(rest), Statement(model, basis, rest["dt"], 0.0)
    timed = any(rest.get(name) is not None for name in _TIMED)
    rest["autonomous"] = model.autonomous and rest.get("autonomous", not timed)
    given = {name: each for name in _COSTS if (each := rest.pop(name, None)) is not None}
    rows = np.unique(np.linspace(0, len(states) - 1, _COMPARED).astype(int))
    states, controls = basis.decoded(basis.encoded(states[rows])), controls[rows]

    def by_functions(price: float) -> Any:
        ours = replace(statement, price=price).functions()
        sums = {name: _Sum(ours[name], each) for name, each in given.items()}
        return cls(**ours | sums | ({"jacobians": None} if given else {}), **rest)

    def costs(problem: Any) -> tuple[Array, Array]:
        steps = range(1 if rest["autonomous"] else problem.n_steps)
        running = [problem.step_cost(states, controls, n) for n in steps]
        return np.array(running), problem.final_cost(states)

    wanted = costs(free := by_functions(0.0))
    sizes = np.array([np.abs(each).max() for each in wanted])
    allowed = (_SAME + 10 * model.basis.error) * sizes + model.cost_error
    for matrices in linear_statements(statement, free):
        problem = cls.linear_quadratic(**matrices, **rest)
        misses = [np.abs(a - b).max() for a, b in zip(costs(problem), wanted, strict=True)]
        if (misses <= allowed).all():
            break
    else:  # a radius beyond the data costs as much as the dearest state does more than the cheapest
        problem = by_functions(float(sum(np.ptp(each) for each in wanted) or sizes.max() or 1.0))
    problem.fit = Fit(model, basis, rest["dt"])
    return problem


@dataclass(frozen=True)
class _Sum:
    """The charge for leaving the data, and a user's cost."""

    ours: Callable[..., Array]
    given: Callable[..., Array]

    def __call__(self, *arguments: Any) -> Array:
        return self.ours(*arguments) + self.given(*arguments)


def _checked(cls: Any, log: Log, rest: dict[str, Any]) -> dict[str, Any]:
    """The keywords with their defaults, and with the user's functions tried and batched."""
    start = rest.get("initial_state", log.states[0][0])
    rest["initial_state"] = checks.vector("initial_state", start, log.before.shape[1])
    bounds, members = rest.get("control_bounds"), rest.get("control_set")
    if bounds is None and members is None:
        bounds = log.applied.min(axis=0), log.applied.max(axis=0)
    bounds = checks.admissible_controls(bounds, members, log.applied.shape[1])[0]
    rest["control_bounds"] = bounds if members is None else None
    tried = cls(step=lambda y, u, t: y, **rest)
    rest.pop("batched", None)
    functions = {name: each for name, each in tried.functions.items() if name != "step"}
    return rest | functions | {"dt": tried.dt, "horizon": tried.horizon}
