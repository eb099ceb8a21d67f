"""A problem in discrete time, and the checked calls through which all code evaluates it."""

import math
import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tsa_gym import checks
from tsa_gym.arrays import Array, Batched, Gradients
from tsa_gym.constraints import KINDS
from tsa_gym.control_range import working_bounds
from tsa_gym.derivatives import Jacobians
from tsa_gym.functions import (
    Functions,
    RowByRow,
    is_ours,
    naming_unbatched,
    row_shapes,
    sized_bounds,
)
from tsa_gym.grid import Grid, Mesh
from tsa_gym.guard import Guard
from tsa_gym.limits import MAX_UNKNOWNS
from tsa_gym.model_base import ModelBase
from tsa_gym.pickling import PicklesFunctions
from tsa_gym.probes import DOUBLE, Probes
from tsa_gym.schemes.stepper import Stepper
from tsa_gym.soundness import PROMISES, Fault, faults

_ONE_INPUT = (
    "Without control_bounds the problem has one input. For m unbounded inputs, pass "
    "control_bounds=(-numpy.inf, [numpy.inf] * m)."
)
_JACOBIANS = ("step", "running_cost", "terminal_cost")


class SteppedProblem(ModelBase, PicklesFunctions):
    """What `Problem` is built on; see it for the arguments.

    The methods take the step index n. They hand the user's functions copies and check the shapes
    that come back. NaN and infinity pass through, since a planner just drops such a branch.
    """

    _guarded: Any = None
    _unguarded: Any = None  # the problem of which this is the guarded twin

    def __init__(
        self,
        *,
        step: Batched | Stepper,
        running_cost: Batched | None = None,
        terminal_cost: Callable[[Array], Array] | None = None,
        initial_state: ArrayLike,
        dt: float,
        horizon: float,
        control_bounds: tuple[ArrayLike, ArrayLike] | None = None,
        control_set: ArrayLike | None = None,
        discount: float = 0.0,
        constraint: Callable[[Array, float], Array] | None = None,
        control_constraint: Batched | None = None,
        terminal_constraint: Callable[[Array], Array] | None = None,
        terminal_equality: Callable[[Array], Array] | None = None,
        until: Callable[[Array, float], Array] | None = None,
        autonomous: bool = False,
        batched: bool = True,
        jacobians: Jacobians | None = None,
        grid: Grid | None = None,
        target: Callable[[float], Array] | None = None,
    ) -> None:
        self._from_scheme = isinstance(step, Stepper)
        self._stepper = step if isinstance(step, Stepper) else Stepper(step)
        self.step = self._stepper.step
        self.order = self._stepper.order
        self.running_cost = _no_running_cost if running_cost is None else running_cost
        self.terminal_cost = _no_terminal_cost if terminal_cost is None else terminal_cost
        self.initial_state = checks.vector("initial_state", initial_state)
        self.state_dim = checks.count(
            "The state's size", self.initial_state.size, most=MAX_UNKNOWNS
        )
        self.dt = checks.positive("dt", dt)
        self.horizon = checks.positive("horizon", horizon)
        self.n_steps = checks.step_count(self.dt, self.horizon)
        if not self._from_scheme:
            control_bounds = sized_bounds(step, self.initial_state, control_bounds, batched)
        self.control_bounds, self.control_set = checks.admissible_controls(
            control_bounds, control_set
        )
        self.control_dim = len(self.control_bounds[0])
        self.discount = checks.non_negative("discount", discount)
        self.step_discount = math.exp(-self.discount * self.dt)
        self.constraint = constraint
        self.control_constraint = control_constraint
        self.terminal_constraint = terminal_constraint
        self.terminal_equality = terminal_equality
        self.until = until
        self.autonomous = bool(autonomous)
        self.jacobians = jacobians
        self.grid = grid
        self.target = target
        self._widths: dict[str, int] = {}  # of the constraints
        self._check_parts()
        if not isinstance(batched, bool | np.bool_):
            raise ValueError(f"batched must be True or False, got {batched!r:.60}.")
        self.batched = bool(batched)
        if not batched:
            vars(self).update(vars(self._wrapped(RowByRow)))
        try:
            self._try_functions()
        except (IndexError, ValueError) as error:
            if control_bounds is None and control_set is None:
                error.add_note(_ONE_INPUT)
            raise

    @property
    def functions(self) -> Functions:
        """The user's own functions of states, batched, by the names of their arguments."""
        found = self._given_functions().items()
        ours = None, _no_running_cost, _no_terminal_cost, self._stepper.adjoint
        return {
            name: each
            for name, each in found
            if not (any(each is one for one in ours) or is_ours(each))
        }

    @cached_property
    def fixed(self) -> bool:
        """Whether nothing in it can change: it calls no function that a user wrote."""
        return not self.functions

    @cached_property
    def precision(self) -> float:
        """The relative rounding of its functions: 2e-16, or up to 1e-7 if they use float32."""
        if not self.functions:
            return DOUBLE
        with np.errstate(all="ignore"):
            return (
                self._probes.precision() if self._unguarded is None else self._unguarded.precision
            )

    def guarded(self) -> Self:
        """Its twin for a planner's branches, which may overflow or leave a function's domain.

        The user's functions never see an overflowed row, and a row on which they raise gives NaN.
        """
        if self._guarded is None and self._unguarded is None and self.functions:
            twin = self._wrapped(Guard)
            twin._unguarded = self
            self._guarded = twin
        return self._guarded or self

    def require_sound(self, relied: Collection[str] = PROMISES) -> None:
        """Try the user's functions, once, and raise ValueError for a slip that would go unseen.

        `relied` names what the caller depends on: independent `rows`, answers that it `repeats`,
        `autonomous`, `jacobians`. A slip in anything else is a warning.
        """
        faults = (self._unguarded or self)._faults
        if refused := [fault.message for fault in faults if fault.promise in relied]:
            raise ValueError(" ".join(refused))
        for fault in faults:
            warnings.warn(fault.message, stacklevel=2)

    def next_states(self, states: Array, controls: Array, n: int) -> Array:
        """The states after step n."""
        if self._from_scheme:  # it guards the user's f itself
            return np.ascontiguousarray(self.step(states, controls, n * self.dt))
        moved = self.step(states.copy(), controls.copy(), n * self.dt)
        return checks.returned("step", moved, states.shape)

    def step_cost(
        self, states: Array, controls: Array, n: int, after: Array | None = None
    ) -> Array:
        """What step n costs, discounted to its own start. `after` saves stepping again."""
        rule = self._stepper.quadrature
        if not isinstance(rule, str):
            return rule(states, controls, n * self.dt)
        if self.running_cost is _no_running_cost:
            return np.zeros(len(states))
        if rule == "left":
            rate = self.running_cost(states.copy(), controls.copy(), n * self.dt)
            return self.dt * checks.borrowed("running_cost", rate, states.shape[:1])
        rate = self._rate(states, controls, n)
        after = self.next_states(states, controls, n) if after is None else after
        return self.dt / 2 * (rate + self.step_discount * self._rate(after, controls, n + 1))

    def advance(self, states: Array, controls: Array, n: int) -> tuple[Array, Array]:
        """`next_states` and `step_cost` together."""
        after = self.next_states(states, controls, n)
        return after, self.step_cost(states, controls, n, after)

    def final_cost(self, states: Array) -> Array:
        """g, undiscounted."""
        return checks.returned("terminal_cost", self.terminal_cost(states.copy()), states.shape[:1])

    def pull_back(self, states: Array, controls: Array, n: int, costates: Array) -> Gradients:
        """The gradients of step_cost + costates·next_states. Needs `jacobians`."""
        assert self.jacobians is not None
        rule = self._stepper.quadrature
        if not isinstance(rule, str):
            dy, du = rule.gradients(states, controls, n * self.dt)
        elif rule == "left":
            dy, du = self._rate_gradients(states, controls, n, self.dt)
        else:
            dy, du = self._rate_gradients(states, controls, n, self.dt / 2)
            after = self.next_states(states, controls, n)
            late = self._rate_gradients(after, controls, n + 1, self.step_discount * self.dt / 2)
            costates, du = costates + late[0], du + late[1]
        moved = self.jacobians.step(states.copy(), controls.copy(), n * self.dt, costates.copy())
        by_state, by_control = checks.returned_pair("jacobians.step", moved, states, controls)
        return dy + by_state, du + by_control

    def final_gradient(self, states: Array) -> Array:
        """∂g/∂y. Needs `jacobians`."""
        assert self.jacobians is not None
        if self.jacobians.terminal_cost is None:
            return np.zeros_like(states)
        gradient = self.jacobians.terminal_cost(states.copy())
        return checks.returned("jacobians.terminal_cost", gradient, states.shape)

    @cached_property
    def working_bounds(self) -> tuple[Array, Array]:
        """Finite (low, high): `control_bounds`, with a generous size in place of each infinity."""
        if self._unguarded is not None:
            return self._unguarded.working_bounds
        return working_bounds(self.guarded())

    def sample_controls(self) -> Array:
        """A few controls that are admissible and finite, extremes included."""
        if self.control_set is not None:
            return self.control_set[np.linspace(0, len(self.control_set) - 1, 5).astype(int)]
        low, high = self.working_bounds
        return np.linspace(low, high, 5)

    @cached_property
    def state_scale(self) -> float:
        """A typical size of the state's entries: the start's, or what the controls can add."""
        controls = self.sample_controls()
        with np.errstate(all="ignore"):
            starts = np.tile(self.initial_state, (len(controls), 1))
            after = self.guarded().next_states(starts, controls, 0)
            moves = np.abs(after - self.initial_state).max(axis=1)
        # The median, so that a control that blows the state up does not set the scale.
        reach = self.n_steps * np.median(moves[np.isfinite(moves)])
        return float(max(np.abs(self.initial_state).max(), reach)) or 1.0

    @cached_property
    def _probes(self) -> Probes:
        return Probes(self.guarded())

    @cached_property
    def _faults(self) -> list[Fault]:
        with np.errstate(all="ignore"):
            return list(faults(self._probes, self.precision)) if self.functions else []

    def _given_functions(self) -> dict[str, Any]:
        names = "running_cost", "terminal_cost", *KINDS, "until"
        found = {} if self._from_scheme else {"step": self.step}
        found |= {name: getattr(self, name) for name in names}
        return found | {
            f"jacobians.{name}": getattr(self.jacobians, name, None) for name in _JACOBIANS
        }

    def _wrapped(self, wrapper: type[RowByRow] | type[Guard]) -> Self:
        """A twin with each of the user's functions inside the wrapper."""
        functions = {}
        for name, function in self.functions.items():
            shapes: Any = (
                [(self._widths[name],)] if name in self._widths else row_shapes(self, name)
            )
            done = isinstance(function, wrapper)
            functions[name] = function if done else wrapper(name, function, shapes)
        return self._with_functions(functions)

    def _with_functions(self, functions: Functions) -> Self:
        changes: dict[str, Any] = {name: f for name, f in functions.items() if "." not in name}
        if parts := {name.partition(".")[2]: f for name, f in functions.items() if "." in name}:
            changes["jacobians"] = replace(self.jacobians, **parts)  # type: ignore[type-var]
        return self._but(**changes)

    def _but(self, **changes: Any) -> Self:
        twin = object.__new__(type(self))  # `copy` would pickle the functions
        vars(twin).update(vars(self), **changes)
        for name in ("_guarded", "_probes", "fixed"):
            vars(twin).pop(name, None)
        return twin

    def _rate(self, states: Array, controls: Array, n: int) -> Array:
        rate = self.running_cost(states.copy(), controls.copy(), n * self.dt)
        return checks.returned("running_cost", rate, states.shape[:1])

    def _rate_gradients(self, states: Array, controls: Array, n: int, weight: float) -> Gradients:
        assert self.jacobians is not None
        pair = self.jacobians.running_cost(states.copy(), controls.copy(), n * self.dt)
        dy, du = checks.returned_pair("jacobians.running_cost", pair, states, controls)
        return weight * dy, weight * du

    def _check_parts(self) -> None:
        for name in ("step", "running_cost", "terminal_cost", "target", "until", *KINDS):
            if getattr(self, name) is not None or name == "step":
                checks.function(name, getattr(self, name))
        for name, kind in (("jacobians", Jacobians), ("grid", Grid)):
            if not isinstance(part := getattr(self, name), kind | None):
                raise ValueError(f"{name} must be a tsa_gym.{kind.__name__}, got {part!r:.60}.")
        if isinstance(self.grid, Mesh) and self.grid.size != self.state_dim:
            raise ValueError(
                f"The mesh has {len(self.grid.free)} free points and {len(self.grid.fields)} "
                f"field(s), but initial_state has {self.state_dim} entries. Give Grid.mesh the "
                "points that the state holds as `free`, or name its `fields`."
            )
        if self.grid is not None and self.grid.size != self.state_dim:
            raise ValueError(
                f"grid has {self.grid.size} unknowns and initial_state has {self.state_dim}. "
                "Match them; a state of several fields needs the grid's `fields`."
            )
        if self.target is not None:
            checks.vector("What target returned", self.target(0.0), self.state_dim)

    def _try_functions(self) -> None:
        """Call each function at the start, so that a mistake shows where the problem is made."""
        if self.control_set is None:  # not `working_bounds`, which relies on the functions
            controls = np.linspace(*checks.trial_bounds(*self.control_bounds), 5)
        else:
            controls = self.sample_controls()
        if len(controls) == self.state_dim:  # or a transposed result would pass
            controls = np.vstack([controls, controls[:1]])
        with np.errstate(all="ignore"), naming_unbatched(self, self.initial_state, controls[2]):
            try:
                self._try_controls(controls)
            except Exception:
                # Some of the controls may lead straight out of a function's domain.
                for control in controls:
                    with suppress(Exception):
                        return self._try_controls(np.tile(control, (len(controls), 1)))
                raise

    def _try_controls(self, controls: Array) -> None:
        states = np.tile(self.initial_state, (len(controls), 1))
        results = {
            "step": self.next_states(states, controls, 0),
            "running_cost": self._rate(states, controls, 0),
            "terminal_cost": self.final_cost(states),
            "constraint": self.constraint_values(states, 0),
            "control_constraint": self.control_constraint_values(states, controls, 0),
            "terminal_constraint": self.terminal_constraint_values(states),
            "terminal_equality": self.terminal_equality_values(states),
        }
        if self.until is not None:  # which may be infinite, before a goal opens
            results["until"] = np.sign(self.ending_values(states, 1))
        if self.jacobians is not None:
            if self.jacobians.terminal_cost is None and self.terminal_cost is not _no_terminal_cost:
                raise ValueError("The problem has a terminal_cost, so jacobians needs one too.")
            gradients = self.pull_back(states, controls, 0, states)
            results["jacobians"] = np.hstack([*gradients, self.final_gradient(states)])
        for name, values in results.items():
            if not np.isfinite(values.reshape(len(states), -1)).all(axis=1).any():
                raise ValueError(
                    f"{name} returned NaN or infinity at the initial state for every control "
                    "tried. It must be finite there: check the function, and dt."
                )
        self._widths = {kind: results[kind].shape[1] for kind in KINDS}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # nothing changes a problem once it is made


def _no_running_cost(states: Array, controls: Array, t: float) -> Array:
    return np.zeros(len(states))


def _no_terminal_cost(states: Array) -> Array:
    return np.zeros(len(states))
