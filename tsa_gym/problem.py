"""`Problem`: the one statement of dynamics and cost, and its constructors."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tsa_gym import checks, matrices
from tsa_gym.arrays import Array, Batched, Matrix
from tsa_gym.derivatives import quadratic_costs, with_terminal_cost
from tsa_gym.limits import MAX_SUBSTEPS
from tsa_gym.schemes.explicit import EXPLICIT_SCHEMES
from tsa_gym.schemes.implicit import implicit_euler
from tsa_gym.schemes.linear import linear_stepper
from tsa_gym.schemes.semilinear import semilinear_stepper
from tsa_gym.schemes.stepper import Stepper
from tsa_gym.stepped import SteppedProblem


class Problem(SteppedProblem):
    """Minimise J = Σₙ e^(−λtₙ)·dt·L(yₙ, uₙ, tₙ) + e^(−λT)·g(y_N), where y' = step(y, u, t).

    Functions are batched: states are (k, d), controls (k, m), t is a float. Every argument is a
    keyword and stays readable as an attribute.

    | Argument | Meaning |
    |---|---|
    | `step` | (states, controls, t) → next states, (k, d) |
    | `running_cost` | (states, controls, t) → L, (k,); 0 by default |
    | `terminal_cost` | (states) → g, (k,); 0 by default |
    | `initial_state`, `dt`, `horizon` | y₀, the step, and T, a whole number of steps |
    | `control_bounds` | (low, high): scalars or (m,) arrays, infinite or None for no bound |
    | `control_set` | (M, m): the only controls allowed, in place of bounds |
    | `discount` | the rate λ |
    | `constraint` | (states, t) → (k,) or (k, c); y₁ … y_N are feasible where all are ≤ 0 |
    | `control_constraint` | (states, controls, t) → (k,) or (k, c); ≤ 0 at every step |
    | `terminal_constraint` | (states) → (k,) or (k, c); ≤ 0 at the horizon |
    | `terminal_equality` | (states) → (k,) or (k, c); 0 at the horizon |
    | `autonomous` | whether no function depends on t |
    | `jacobians` | a `Jacobians`; without it planners take differences |
    | `grid` | a `Grid`, for the L² norm, smooth noise and pictures |
    | `target` | (t) → the state to track, (d,), for pictures |
    """

    scheme: str | None = None
    substeps = 1
    f: Any = None
    f_adjoint: Any = None
    A: Matrix = None
    B: Matrix = None
    Q: Matrix = None
    R: Matrix = None
    Qf: Matrix = None
    added_terminal_cost: Any = None  # `semilinear`'s terminal_cost argument
    terminal_gradient: Any = None
    _integrator: Callable[[float], Stepper] | None = None  # from the length of its step

    @property
    def is_linear_quadratic(self) -> bool:
        """Whether `linear_quadratic` made this problem."""
        return self.A is not None and self.f is None

    def refined(self) -> Self | None:
        """This problem with twice the substeps; None unless `from_ode` or `semilinear` made it."""
        if self._integrator is None:
            return None
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin.substeps = 2 * self.substeps
        length = self.dt / twin.substeps
        twin._stepper = stepper = self._integrator(length).repeated(twin.substeps, length)
        twin.step, twin.jacobians = stepper.step, None  # a user's Jacobians are the old step's
        if self.jacobians and stepper.adjoint:
            twin.jacobians = replace(self.jacobians, step=stepper.adjoint)
        return twin

    @classmethod
    def from_ode(
        cls, *, f: Batched, scheme: str = "rk4", dt: float, substeps: int = 1, **rest: Any
    ) -> Self:
        """ẏ = f(y, u, t), stepped by `euler`, `heun`, `rk4` or `implicit_euler`.

        The `scheme` takes `substeps` equal steps in each control step `dt`. The cost and the
        constraints are still taken once per control step. The other arguments are `Problem`'s.
        """
        dt = checks.positive("dt", dt)
        checks.function("f", f)
        checks.choice("scheme", scheme, [*EXPLICIT_SCHEMES, "implicit_euler"])

        def slope(states: Array, controls: Array, t: float) -> Array:
            return checks.borrowed("f", f(states, controls, t), states.shape)

        def integrator(length: float) -> Stepper:
            if scheme in EXPLICIT_SCHEMES:
                return EXPLICIT_SCHEMES[scheme](slope, length)
            state = checks.vector("initial_state", rest.get("initial_state"))
            control = _generic_control(rest.get("control_bounds"), rest.get("control_set"))
            with np.errstate(all="ignore"):
                return implicit_euler(slope, length, state, control)

        problem = cls(step=_substepped(integrator, dt, substeps), dt=dt, **rest)
        vars(problem).update(f=f, scheme=scheme, substeps=int(substeps), _integrator=integrator)
        return problem

    @classmethod
    def linear_quadratic(
        cls,
        *,
        A: Matrix,
        B: Matrix,
        Q: Matrix,
        R: Matrix,
        Qf: Matrix = 0.0,
        scheme: str = "implicit_euler",
        dt: float,
        **rest: Any,
    ) -> Self:
        """ẏ = Ay + Bu with L = yᵀQy + uᵀRu and g = yᵀQf y; dense or sparse.

        A scalar or vector weight is a diagonal. The schemes are `euler`, `implicit_euler`,
        `crank_nicolson`, `exact`, and `discrete`, which means y' = Ay + Bu.
        """
        dt = checks.positive("dt", dt)
        if "terminal_cost" in rest:
            raise ValueError(
                "linear_quadratic's terminal cost is Qf. For any other, use Problem.semilinear "
                "with f=numpy.zeros_like."
            )
        discount = checks.non_negative("discount", rest.get("discount", 0.0))
        system = _read_system(A, B, Q, R, Qf)
        A, B, Q, R, _ = system.values()
        stepper = linear_stepper(scheme, A, B, Q, R, dt, discount)
        return cls._with_quadratic_cost(stepper, system, {"scheme": scheme}, dt=dt, **rest)

    @classmethod
    def semilinear(
        cls,
        *,
        A: Matrix,
        B: Matrix,
        f: Callable[[Array], Array],
        f_adjoint: Callable[[Array, Array], Array] | None = None,
        Q: Matrix,
        R: Matrix,
        Qf: Matrix = 0.0,
        terminal_cost: Callable[[Array], Array] | None = None,
        terminal_gradient: Callable[[Array], Array] | None = None,
        scheme: str = "semi_implicit",
        dt: float,
        substeps: int = 1,
        **rest: Any,
    ) -> Self:
        """ẏ = Ay + f(y) + Bu with `linear_quadratic`'s cost.

        `f_adjoint(states, costates)` is costates·∂f/∂y. `semi_implicit` and `crank_nicolson` take
        A implicitly and the rest explicitly; `euler`, `heun` and `rk4` are explicit. The scheme
        takes `substeps` steps in each `dt`. `terminal_cost(states)` is added to Qf's; its gradient
        is `terminal_gradient(states)`, or else is taken by differences.
        """
        dt = checks.positive("dt", dt)
        checks.function("f", f)
        checks.optional(checks.function, "f_adjoint", f_adjoint)
        checks.optional(checks.function, "terminal_cost", terminal_cost)
        checks.optional(checks.function, "terminal_gradient", terminal_gradient)
        if terminal_gradient and not terminal_cost:
            raise ValueError("terminal_gradient is the gradient of a terminal_cost; give both.")
        system = _read_system(A, B, Q, R, Qf)

        def reaction(states: Array) -> Array:
            return checks.returned("f", f(states.copy()), states.shape)

        def reaction_adjoint(states: Array, costates: Array) -> Array:
            assert f_adjoint is not None
            product = f_adjoint(states.copy(), costates.copy())
            return checks.returned("f_adjoint", product, states.shape)

        def integrator(length: float) -> Stepper:
            adjoint = reaction_adjoint if f_adjoint else None
            return semilinear_stepper(scheme, system["A"], system["B"], reaction, adjoint, length)

        stepper = _substepped(integrator, dt, substeps)
        parts = {
            "scheme": scheme,
            "substeps": int(substeps),
            "_integrator": integrator,
            "f": f,
            "f_adjoint": f_adjoint,
            "added_terminal_cost": terminal_cost,
            "terminal_gradient": terminal_gradient,
        }
        return cls._with_quadratic_cost(stepper, system, parts, dt=dt, **rest)

    @classmethod
    def _with_quadratic_cost(
        cls,
        stepper: Any,
        system: dict[str, Matrix],
        parts: dict[str, Any],
        *,
        initial_state: ArrayLike,
        control_bounds: Any = None,
        control_set: ArrayLike | None = None,
        **rest: Any,
    ) -> Self:
        size, inputs = system["B"].shape
        timed = ("constraint", "control_constraint")  # they take t, and may use it
        rest.setdefault("autonomous", all(rest.get(name) is None for name in timed))
        costs = quadratic_costs(system["Q"], system["R"], system["Qf"], stepper.adjoint)
        if extra := parts.get("added_terminal_cost"):
            costs = with_terminal_cost(costs, extra, parts["terminal_gradient"])
        bounds, rows = checks.admissible_controls(control_bounds, control_set, inputs)
        problem = cls(
            step=stepper,
            **costs,
            initial_state=checks.vector("initial_state", initial_state, size),
            control_bounds=bounds if rows is None else None,
            control_set=rows,
            **rest,
        )
        vars(problem).update(system, **parts)
        return problem


def _substepped(integrator: Callable[[float], Stepper], dt: float, substeps: int) -> Stepper:
    substeps = checks.count("substeps", substeps, most=MAX_SUBSTEPS)
    return integrator(dt / substeps).repeated(substeps, dt / substeps)


def _generic_control(control_bounds: Any, control_set: Any) -> Array:
    """An admissible control that is unlikely to switch a term of f off, as a zero would."""
    (low, high), rows = checks.admissible_controls(control_bounds, control_set)
    if rows is None:
        low, high = checks.trial_bounds(low, high)
        return low + 0.618 * (high - low)
    return rows[np.count_nonzero(rows, axis=1).argmax()]


def _read_system(A: Matrix, B: Matrix, Q: Matrix, R: Matrix, Qf: Matrix) -> dict[str, Matrix]:
    A = matrices.square_matrix("A", A)
    B = matrices.input_matrix(B, A.shape[0])
    return {
        "A": A,
        "B": B,
        "Q": matrices.weight_matrix("Q", Q, len(B)),
        "R": matrices.dense(matrices.weight_matrix("R", R, B.shape[1])),
        "Qf": matrices.weight_matrix("Qf", 0.0 if Qf is None else Qf, len(B)),
    }
