"""The functions that a user may give a problem: what each takes, and those of a single state."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from tsa_gym import checks
from tsa_gym.arrays import Adjoint, Array, Batched
from tsa_gym.limits import MAX_INPUTS

Functions = Mapping[str, Callable[..., Any]]

# The arguments of each, in order: states, controls, the step's start, its end, costates.
_ARGUMENTS = {
    "step": "yut",
    "f": "yut",
    "running_cost": "yut",
    "terminal_cost": "y",
    "constraint": "yT",
    "control_constraint": "yut",
    "terminal_constraint": "y",
    "terminal_equality": "y",
    "until": "yT",
    "f_adjoint": "yutp",
    "running_gradient": "yut",
    "terminal_gradient": "y",
    "jacobians.step": "yutp",
    "jacobians.running_cost": "yut",
    "jacobians.terminal_cost": "y",
}
DERIVATIVES = {
    "f_adjoint": "f",
    "running_gradient": "running_cost",
    "terminal_gradient": "terminal_cost",
    **{f"jacobians.{name}": name for name in ("step", "running_cost", "terminal_cost")},
}
_OUR_MODULES = ("tsa_gym.pdes.", "tsa_gym.fitting.statement")
_SCALARS = ("running_cost", "terminal_cost", "until")


def signature(problem: Any, name: str) -> str:
    """A letter for each argument of the problem's function of this name."""
    if name in ("f", "f_adjoint") and not problem.f_takes_controls:
        return _ARGUMENTS[name].replace("ut", "")
    return _ARGUMENTS[name]


def arguments(
    problem: Any, name: str, states: Array, controls: Array, n: int, costates: Array | None = None
) -> list[Any]:
    """Copies of what the function is given in step n. The costates are by default the states."""
    arrays = {"y": states, "u": controls, "p": states if costates is None else costates}
    return [
        arrays[letter].copy() if letter in arrays else (n + (letter == "T")) * problem.dt
        for letter in signature(problem, name)
    ]


def row_shapes(problem: Any, name: str) -> list[tuple[int, ...]]:
    """The shape of one row of each array that the function returns; −1 is any length."""
    if name in DERIVATIVES and "u" in signature(problem, name):
        return [(problem.state_dim,), (problem.control_dim,)]
    if name in DERIVATIVES or name in ("step", "f"):
        return [(problem.state_dim,)]
    return [()] if name in _SCALARS else [(-1,)]


def is_ours(function: Any) -> bool:
    """Whether it belongs to this package's equations or fitted models, which never change."""
    return str(getattr(function, "__module__", "")).startswith(_OUR_MODULES)


def takes_controls(f: Callable[..., Any], f_adjoint: Callable[..., Any] | None) -> bool:
    """Whether `semilinear`'s f needs (states, controls, t), and not the states alone."""
    if _accepts(f, 1):
        return False
    if not _accepts(f, 3):
        raise ValueError("f must take (states) or (states, controls, t).")
    if f_adjoint is not None and not _accepts(f_adjoint, 4):
        raise ValueError(
            "f takes (states, controls, t), so f_adjoint must take (states, controls, t, costates) "
            "and return a pair: costates·∂f/∂y and costates·∂f/∂u."
        )
    return True


def _accepts(function: Callable[..., Any], count: int) -> bool:
    try:
        parameters = inspect.signature(function)
    except (TypeError, ValueError):  # a builtin, such as numpy.sin
        return True
    try:
        parameters.bind(*range(count))
    except TypeError:
        return False
    return True


def checked_terms(
    f: Any, f_adjoint: Any, with_controls: bool, copies: bool
) -> tuple[Batched, Adjoint | None]:
    """f and its adjoint as schemes call them. `copies` is for a scheme that keeps what it gives."""

    def direct(states: Array, controls: Array, t: float) -> Array:
        return checks.borrowed("f", f(states, controls, t), states.shape)

    def term(states: Array, controls: Array, t: float) -> Array:
        value = f(states.copy(), controls.copy(), t) if with_controls else f(states.copy())
        return checks.borrowed("f", value, states.shape)

    def adjoint(states: Array, controls: Array, t: float, costates: Array) -> Any:
        if with_controls:
            pair = f_adjoint(states.copy(), controls.copy(), t, costates.copy())
            return checks.returned_pair("f_adjoint", pair, states, controls)
        product = f_adjoint(states.copy(), costates.copy())
        return checks.returned("f_adjoint", product, states.shape), 0.0

    return direct if with_controls and not copies else term, adjoint if f_adjoint else None


class RowByRow:
    """A function of one state, as a batched one. `shapes` are its `row_shapes`."""

    def __init__(self, name: str, function: Callable[..., Any], shapes: list[tuple[int, ...]]):
        self._name, self._function, self._shapes = name, function, shapes
        self._width = 1  # of the last result, for a batch with no rows

    def __call__(self, *given: Any) -> Any:
        count = len(given[0])
        columns = [each if isinstance(each, np.ndarray) else [each] * count for each in given]
        rows = [self._parts(self._function(*row)) for row in zip(*columns, strict=True)]
        self._width = len(rows[0][0]) if rows else self._width
        parts = [
            np.array([row[i] for row in rows]).reshape(count, *self._known(shape))
            for i, shape in enumerate(self._shapes)
        ]
        return parts[0] if len(parts) == 1 else tuple(parts)

    def _known(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (self._width,) if shape == (-1,) else shape

    def _parts(self, result: Any) -> list[Array]:
        if len(self._shapes) == 1:
            return [self._flat(result, self._shapes[0])]
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise ValueError(f"{self._name} must return a pair: by the state, and by the control.")
        return list(map(self._flat, result, self._shapes))

    def _flat(self, value: Any, shape: tuple[int, ...]) -> Array:
        try:
            value = np.array(value)  # a copy, since the function may use its array again
        except ValueError:  # such as [speed, u − sin(angle)], where u has one entry
            value = np.hstack(value)
        flat = checks.real_array(self._name, value, shape).ravel()
        if shape != (-1,) and len(flat) != (size := shape[0] if shape else 1):
            raise ValueError(
                f"{self._name} returned shape {value.shape} for one state. With batched=False it "
                f"must return {size} number(s)."
            )
        return flat


def sized_bounds(dynamics: Any, state: Array, control_bounds: Any, batched: bool) -> Any:
    """Scalar bounds mean one input, unless the step or f takes exactly some other number."""
    if control_bounds is None or len((bounds := checks.bounds(control_bounds))[0]) > 1:
        return control_bounds
    if np.ndim(control_bounds[0]) or np.ndim(control_bounds[1]):
        return control_bounds
    function = dynamics if batched else RowByRow("step", dynamics, [state.shape])
    middle = np.mean(checks.trial_bounds(*bounds))

    def takes(inputs: int) -> bool:
        rows = min({2, 3, 4} - {len(state), inputs})
        try:
            with np.errstate(all="ignore"):
                function(np.tile(state, (rows, 1)), np.full((rows, inputs), middle), 0.0)
        except Exception:
            return False
        return True

    inputs = next(filter(takes, range(1, MAX_INPUTS + 1)), 1)
    # If more would do too, a slip such as u[:, 1] for the first input is as likely.
    return control_bounds if inputs == 1 or takes(inputs + 1) else checks.bounds(bounds, inputs)


@contextmanager
def naming_unbatched(problem: Any, state: Array, control: Array) -> Iterator[None]:
    """If the body fails and a function works only on a single state, name that as the cause."""
    try:
        yield
    except Exception as error:
        for name, function in problem.functions.items():
            alone = RowByRow(name, function, row_shapes(problem, name))
            point = problem, name, state, control
            if not _takes_batches(function, *point) and _takes_batches(alone, *point):
                raise ValueError(
                    f"{name} works on one state but not on a batch of them, a state in each row "
                    f"({type(error).__name__}: {error}). Write y[:, i] for y[i], or pass "
                    "batched=False if all the functions take one state at a time."
                ) from error
        raise


def _takes_batches(function: Any, problem: Any, name: str, state: Array, control: Array) -> bool:
    count = min({2, 3, 4} - {len(state), len(control)})
    batch = np.tile(state, (count, 1)), np.tile(control, (count, 1))
    try:
        result = function(*arguments(problem, name, *batch, 0))
        return len(result[0] if len(row_shapes(problem, name)) == 2 else result) == count
    except Exception:
        return False
