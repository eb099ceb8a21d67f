"""`Problem`: the one statement of dynamics and cost, and its constructors."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tsa_gym import checks, matrices
from tsa_gym.arrays import Array, Batched, Gradients, Matrix
from tsa_gym.assembled import ADDED_COSTS, AssembledProblem
from tsa_gym.fitting.logs import Log
from tsa_gym.fitting.problems import from_log
from tsa_gym.functions import DERIVATIVES, RowByRow, checked_terms, sized_bounds, takes_controls
from tsa_gym.guard import Guard
from tsa_gym.limits import MAX_SUBSTEPS
from tsa_gym.quadratic import QuadraticCost
from tsa_gym.schedule import padded, read_schedule
from tsa_gym.schemes.explicit import EXPLICIT_SCHEMES, explicit_scheme
from tsa_gym.schemes.implicit import implicit_euler
from tsa_gym.schemes.linear import linear_scheme
from tsa_gym.schemes.rounding import warn_of_rounding
from tsa_gym.schemes.semilinear import semilinear_scheme
from tsa_gym.schemes.stepper import Scheme


class Problem(AssembledProblem):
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
    | `terminal_constraint` | (states) → (k,) or (k, c); ≤ 0 at the last state |
    | `terminal_equality` | (states) → (k,) or (k, c); 0 at the last state |
    | `until` | (states, t) → (k,); the first of y₁ … y_N where it is ≤ 0 is the last state |
    | `autonomous` | whether no function depends on t |
    | `batched` | False if the functions take one state (d,) and one control (m,) at a time |
    | `jacobians` | a `Jacobians`; without it planners take differences |
    | `grid` | a `Grid`, for the L² norm, smooth noise and pictures |
    | `target` | (t) → the state to track, (d,), for pictures |
    """

    @classmethod
    def from_ode(
        cls,
        *,
        f: Batched,
        E: Matrix = None,
        scheme: str = "rk4",
        dt: float,
        substeps: int = 1,
        **rest: Any,
    ) -> Self:
        """E·ẏ = `f(y, u, t)`, stepped by `euler`, `heun`, `rk4` or `implicit_euler`.

        The mass matrix `E` is by default the identity; `implicit_euler` takes a singular one.
        The `scheme` takes `substeps` equal steps in each control step `dt`. The cost and the
        constraints are still taken once per control step. The other arguments are `Problem`'s.
        """
        dt = checks.positive("dt", dt)
        checks.function("f", f)
        checks.choice("scheme", scheme, [*EXPLICIT_SCHEMES, "implicit_euler"])
        state = checks.vector("initial_state", rest.get("initial_state"))
        E = None if E is None else matrices.mass_matrix(E, len(state))
        if not rest.get("batched", True):
            f = RowByRow("f", f, [state.shape])
        rest["control_bounds"] = sized_bounds(f, state, rest.get("control_bounds"), batched=True)

        def integrator(length: float) -> Scheme:
            if scheme in EXPLICIT_SCHEMES:
                return explicit_scheme(scheme, E, length)
            control = _generic_control(rest.get("control_bounds"), rest.get("control_set"))
            slope = checked_terms(Guard("f", f, [state.shape]), None, True, False)[0]
            with np.errstate(all="ignore"):
                return implicit_euler(slope, length, state, control, E)

        parts = {"f": f, "E": E, "scheme": scheme, **_substepped(integrator, dt, substeps)}
        return cls._from_parts(parts, dt=dt, **rest)

    @classmethod
    def from_data(
        cls,
        states: Any,
        controls: Any,
        *,
        dt: float,
        horizon: float,
        costs: Any = None,
        regressor: Any = None,
        **rest: Any,
    ) -> Self:
        """A problem whose step is fitted to logged episodes. Its `fit` says how well.

        | Argument | Meaning |
        |---|---|
        | `states`, `controls` | one episode or a list: (N + 1, d) and (N, m), for any N in each |
        | `dt`, `horizon` | the time between logged states, and the length of a plan |
        | `costs` | each step's, (N,), to be learned; or give `running_cost` and `terminal_cost` |
        | `regressor` | a scikit-learn regressor for the step, in place of kernel ridge regression |

        The other arguments are `Problem`'s. By default, `initial_state` is the first logged one
        and `control_bounds` are the logged range.
        """
        log = Log.read(states, controls, costs)
        return from_log(cls, log, dt, horizon, regressor, rest)  # type: ignore[no-any-return]

    @classmethod
    def linear_quadratic(
        cls,
        *,
        A: Matrix,
        B: Matrix,
        Q: Matrix,
        R: Matrix,
        Qf: Matrix = 0.0,
        E: Matrix = None,
        C: Matrix = None,
        N: Matrix = None,
        reference: Any = None,
        forcing: Any = None,
        scheme: str = "implicit_euler",
        dt: float,
        **rest: Any,
    ) -> Self:
        """E·ẏ = Ay + Bu + forcing, with L = eᵀQe + uᵀRu + 2yᵀNu and g = eᵀQf e.

        The error is e = Cy − reference. Matrices may be dense or sparse. The other arguments are
        `Problem`'s.

        | Argument | Meaning |
        |---|---|
        | `A`, `B` | (d, d) and (d, m) |
        | `Q`, `R`, `Qf` | the weights; a scalar or a vector is a diagonal |
        | `E` | the mass matrix, by default the identity; an implicit scheme takes a singular one |
        | `C` | (p, d): Q and Qf then weigh the outputs Cy, and not the state |
        | `N` | (d, m), the cross weight |
        | `reference` | what Cy or y should track: (p,), (t) → (p,), or a row for each time 0 … T |
        | `forcing` | a source or boundary term: (d,), (t) → (d,), or a row for each time 0 … T |
        | `scheme` | `euler`, `implicit_euler`, `crank_nicolson`, `exact`, or `discrete` |
        | `dt` | the step; under `discrete` it is E·y' = Ay + Bu + forcing |
        """
        for name, weights in (("running_cost", "Q and R"), ("terminal_cost", "Qf")):
            if name in rest:
                raise ValueError(
                    f"linear_quadratic's {name.replace('_', ' ')} is {weights}. For any other, use "
                    "Problem.semilinear with f=numpy.zeros_like."
                )
        dt = checks.positive("dt", dt)
        discount = checks.non_negative("discount", rest.get("discount", 0.0))
        A, B, E = _read_dynamics(A, B, E)
        times = _times(dt, rest)
        cost = QuadraticCost(B.shape, times, Q=Q, R=R, Qf=Qf, C=C, N=N, reference=reference)
        forcing = read_schedule("forcing", forcing, len(B), *times)
        stepper = linear_scheme(scheme, A, B, dt, E, cost, discount, forcing)
        parts = {"A": A, "B": B, "E": E, "forcing": forcing, "scheme": scheme, "_stepper": stepper}
        return cls._with_quadratic_cost(cost, parts, dt=dt, **rest)

    @classmethod
    def second_order(
        cls,
        *,
        M: Matrix,
        D: Matrix = None,
        K: Matrix,
        B: Matrix,
        C: Matrix = None,
        initial_state: ArrayLike,
        forcing: Any = None,
        **rest: Any,
    ) -> Self:
        """M·q̈ + D·q̇ + K·q = Bu + forcing, as a `linear_quadratic` problem whose state is (q, q̇).

        `M`, `D` and `K` are (n, n), and `B` is (n, m). `C` has n columns to see q, or 2n. An
        `initial_state` of n entries starts at rest. `forcing` is a load on the n equations. The
        other arguments are `linear_quadratic`'s.
        """
        system = matrices.first_order_form(M, D, K, B, C)
        start = checks.vector("initial_state", initial_state)
        if 2 * len(start) == len(system["B"]):
            start = np.append(start, np.zeros_like(start))
        times = _times(checks.positive("dt", rest.get("dt")), rest)
        forcing = padded("forcing", forcing, len(system["B"]) // 2, *times)
        return cls.linear_quadratic(**system, initial_state=start, forcing=forcing, **rest)

    @classmethod
    def semilinear(
        cls,
        *,
        A: Matrix,
        B: Matrix,
        f: Callable[..., Array],
        f_adjoint: Callable[..., Any] | None = None,
        Q: Matrix,
        R: Matrix,
        Qf: Matrix = 0.0,
        E: Matrix = None,
        C: Matrix = None,
        N: Matrix = None,
        reference: Any = None,
        forcing: Any = None,
        running_cost: Batched | None = None,
        running_gradient: Callable[[Array, Array, float], Gradients] | None = None,
        terminal_cost: Callable[[Array], Array] | None = None,
        terminal_gradient: Callable[[Array], Array] | None = None,
        scheme: str = "semi_implicit",
        dt: float,
        substeps: int = 1,
        **rest: Any,
    ) -> Self:
        """E·ẏ = Ay + f + Bu + forcing, with `linear_quadratic`'s cost and any that is added to it.

        | Argument | Meaning |
        |---|---|
        | `A`, `B`, `E`, `forcing` | as in `linear_quadratic` |
        | `Q`, `R`, `Qf`, `C`, `N`, `reference` | likewise |
        | `f` | (states) → (k, d), or (states, controls, t) → (k, d) |
        | `f_adjoint` | (states, costates) → costates·∂f/∂y; without it planners take differences |
        | | for f's second form, (states, controls, t, costates) → that, and costates·∂f/∂u |
        | `running_cost` | (states, controls, t) → (k,), added to the terms of Q and R |
        | `running_gradient` | (states, controls, t) → its gradients, a pair; or differences |
        | `terminal_cost` | (states) → (k,), added to Qf's term |
        | `terminal_gradient` | (states) → its gradient, (k, d); by default, differences |
        | `scheme` | `semi_implicit`, `crank_nicolson` (implicit in A); `euler`, `heun`, `rk4` |
        | `dt`, `substeps` | the control step, and how many steps the scheme takes in it |
        """
        dt = checks.positive("dt", dt)
        checks.function("f", f)
        checks.optional(checks.function, "f_adjoint", f_adjoint)
        added: dict[str, Any] = {"running_cost": running_cost, "running_gradient": running_gradient}
        added |= {"terminal_cost": terminal_cost, "terminal_gradient": terminal_gradient}
        for name, function in added.items():
            checks.optional(checks.function, name, function)
            if function and not added[of := DERIVATIVES.get(name, name)]:
                raise ValueError(f"{name} is the gradient of a {of}; give both.")
        A, B, E = _read_dynamics(A, B, E)
        times = _times(dt, rest)
        cost = QuadraticCost(B.shape, times, Q=Q, R=R, Qf=Qf, C=C, N=N, reference=reference)
        parts = {"A": A, "B": B, "E": E, "scheme": scheme, "f": f, "f_adjoint": f_adjoint}
        parts["f_takes_controls"] = takes_controls(f, f_adjoint)
        parts["forcing"] = read_schedule("forcing", forcing, len(B), *times)
        parts |= {ADDED_COSTS[name]: function for name, function in added.items()}
        parts |= _substepped(partial(semilinear_scheme, scheme, A, B, E), dt, substeps)
        if parts["f_takes_controls"] or running_cost:  # they take t, and may use it
            rest.setdefault("autonomous", False)
        return cls._with_quadratic_cost(cost, parts, dt=dt, **rest)

    @classmethod
    def _with_quadratic_cost(
        cls,
        cost: QuadraticCost,
        parts: dict[str, Any],
        *,
        initial_state: ArrayLike,
        control_bounds: Any = None,
        control_set: ArrayLike | None = None,
        **rest: Any,
    ) -> Self:
        size, inputs = parts["B"].shape
        parts |= {name: getattr(cost, name) for name in ("Q", "R", "Qf", "C", "N", "reference")}
        timed = ("constraint", "control_constraint", "until")  # they take t, and may use it
        moving = [name for name in ("reference", "forcing") if callable(parts[name])]
        rest.setdefault("autonomous", not moving and all(rest.get(name) is None for name in timed))
        if moving and rest["autonomous"]:
            raise ValueError(f"A {moving[0]} that depends on t is not autonomous. Drop autonomous.")
        if cost.reference is not None and cost.C is None:
            rest.setdefault("target", cost.reference_at)
        bounds, rows = checks.admissible_controls(control_bounds, control_set, inputs)
        problem = cls._from_parts(
            parts | {"_cost": cost},
            initial_state=checks.vector("initial_state", initial_state, size),
            control_bounds=bounds if rows is None else None,
            control_set=rows,
            **rest,
        )
        if problem.added_running_cost or problem.added_terminal_cost:
            problem._cost.problem = problem
        if problem.grid is not None and problem.scheme != "discrete":
            warn_of_rounding(problem.A, problem.E, problem.grid, problem.horizon)
        return problem


def _times(dt: float, arguments: dict[str, Any]) -> tuple[float, int]:
    return dt, checks.step_count(dt, checks.positive("horizon", arguments.get("horizon")))


def _substepped(integrator: Callable[[float], Scheme], dt: float, substeps: int) -> dict[str, Any]:
    substeps = checks.count("substeps", substeps, most=MAX_SUBSTEPS)
    return {"substeps": substeps, "_integrator": integrator, "_scheme": integrator(dt / substeps)}


def _generic_control(control_bounds: Any, control_set: Any) -> Array:
    """An admissible control that is unlikely to switch a term of f off, as a zero would."""
    (low, high), rows = checks.admissible_controls(control_bounds, control_set)
    if rows is None:
        low, high = checks.trial_bounds(low, high)
        return low + 0.618 * (high - low)
    return rows[np.count_nonzero(rows, axis=1).argmax()]


def _read_dynamics(A: Matrix, B: Matrix, E: Matrix) -> tuple[Matrix, Array, Matrix]:
    A = matrices.square_matrix("A", A)
    size = A.shape[0]
    return A, matrices.input_matrix(B, size), None if E is None else matrices.mass_matrix(E, size)
