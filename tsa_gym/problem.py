"""`Problem`: the one statement of dynamics and cost, and its constructors."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tsa_gym import checks, matrices
from tsa_gym.arrays import Array, Batched, Matrix
from tsa_gym.derivatives import Jacobians
from tsa_gym.limits import MAX_SUBSTEPS
from tsa_gym.quadratic import QuadraticCost
from tsa_gym.schemes.explicit import EXPLICIT_SCHEMES
from tsa_gym.schemes.implicit import implicit_euler
from tsa_gym.schemes.linear import linear_scheme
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
    | `terminal_constraint` | (states) → (k,) or (k, c); ≤ 0 at the last state |
    | `terminal_equality` | (states) → (k,) or (k, c); 0 at the last state |
    | `until` | (states, t) → (k,); the first of y₁ … y_N where it is ≤ 0 is the last state |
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
    E: Matrix = None
    C: Matrix = None
    N: Matrix = None
    reference: Any = None  # a (p,) array, or a function of t
    _cost: QuadraticCost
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
        substeps = 2 * self.substeps
        stepper = self._integrator(self.dt / substeps).repeated(substeps, self.dt / substeps)
        jacobians = None  # a user's are those of the old step
        if self.jacobians and stepper.adjoint:
            jacobians = replace(self.jacobians, step=stepper.adjoint)
        return self._but(
            substeps=substeps, _stepper=stepper, step=stepper.step, jacobians=jacobians
        )

    def without_reference(self) -> Self:
        """This problem with a reference of zero, so that its matrices' cost is a quadratic form."""
        if self.reference is None:
            return self
        cost, stepper = self._cost.without_reference(), self._stepper
        if not isinstance(stepper.quadrature, str):
            stepper = replace(stepper, quadrature=stepper.quadrature.without_reference())
        costs = _cost_functions(cost, stepper)
        return self._but(reference=None, _cost=cost, _stepper=stepper, **costs)

    def reference_at(self, t: float) -> Array:
        """What Cy, or y, should be at time t in a problem given by matrices; zeros by default."""
        return self._cost.reference_at(t)

    def _but(self, **changes: Any) -> Self:
        twin = object.__new__(type(self))  # `copy` would pickle the functions
        vars(twin).update(vars(self), **changes)
        return twin

    @classmethod
    def from_ode(
        cls, *, f: Batched, scheme: str = "rk4", dt: float, substeps: int = 1, **rest: Any
    ) -> Self:
        """ẏ = `f(y, u, t)`, stepped by `euler`, `heun`, `rk4` or `implicit_euler`.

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
        E: Matrix = None,
        C: Matrix = None,
        N: Matrix = None,
        reference: Any = None,
        scheme: str = "implicit_euler",
        dt: float,
        **rest: Any,
    ) -> Self:
        """E·ẏ = Ay + Bu with L = eᵀQe + uᵀRu + 2yᵀNu and g = eᵀQf e, where e = Cy − reference.

        Matrices may be dense or sparse. The other arguments are `Problem`'s.

        | Argument | Meaning |
        |---|---|
        | `A`, `B` | (d, d) and (d, m) |
        | `Q`, `R`, `Qf` | the weights; a scalar or a vector is a diagonal |
        | `E` | the mass matrix, by default the identity; an implicit scheme takes a singular one |
        | `C` | (p, d): Q and Qf then weigh the outputs Cy, and not the state |
        | `N` | (d, m), the cross weight |
        | `reference` | what Cy or y should track: (p,), (t) → (p,), or a row for each time 0 … T |
        | `scheme` | `euler`, `implicit_euler`, `crank_nicolson`, `exact`, or `discrete` |
        | `dt` | the step; under `discrete` it is E·y' = Ay + Bu |
        """
        if "terminal_cost" in rest:
            raise ValueError(
                "linear_quadratic's terminal cost is Qf. For any other, use Problem.semilinear "
                "with f=numpy.zeros_like."
            )
        dt = checks.positive("dt", dt)
        discount = checks.non_negative("discount", rest.get("discount", 0.0))
        A, B, E = _read_dynamics(A, B, E)
        times = _times(dt, rest)
        cost = QuadraticCost(B.shape, times, Q=Q, R=R, Qf=Qf, C=C, N=N, reference=reference)
        stepper = linear_scheme(scheme, A, B, dt, E, cost, discount)
        parts = {"A": A, "B": B, "E": E, "scheme": scheme}
        return cls._with_quadratic_cost(stepper, cost, parts, dt=dt, **rest)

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
        **rest: Any,
    ) -> Self:
        """M·q̈ + D·q̇ + K·q = Bu, as a `linear_quadratic` problem whose state is (q, q̇).

        `M`, `D` and `K` are (n, n), and `B` is (n, m). `C` has n columns to see q, or 2n. An
        `initial_state` of n entries starts at rest. The other arguments are `linear_quadratic`'s.
        """
        system = matrices.first_order_form(M, D, K, B, C)
        start = checks.vector("initial_state", initial_state)
        if 2 * len(start) == len(system["B"]):
            start = np.append(start, np.zeros_like(start))
        return cls.linear_quadratic(**system, initial_state=start, **rest)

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
        E: Matrix = None,
        C: Matrix = None,
        N: Matrix = None,
        reference: Any = None,
        terminal_cost: Callable[[Array], Array] | None = None,
        terminal_gradient: Callable[[Array], Array] | None = None,
        scheme: str = "semi_implicit",
        dt: float,
        substeps: int = 1,
        **rest: Any,
    ) -> Self:
        """E·ẏ = Ay + f(y) + Bu with `linear_quadratic`'s cost.

        | Argument | Meaning |
        |---|---|
        | `A`, `B`, `E`, `Q`, `R`, `Qf`, `C`, `N`, `reference` | as in `linear_quadratic` |
        | `f` | (states) → (k, d) |
        | `f_adjoint` | (states, costates) → costates·∂f/∂y; without it planners take differences |
        | `terminal_cost` | (states) → (k,), added to Qf's term |
        | `terminal_gradient` | (states) → its gradient, (k, d); by default, differences |
        | `scheme` | `semi_implicit`, `crank_nicolson` (implicit in A); `euler`, `heun`, `rk4` |
        | `dt`, `substeps` | the control step, and how many steps the scheme takes in it |
        """
        dt = checks.positive("dt", dt)
        checks.function("f", f)
        checks.optional(checks.function, "f_adjoint", f_adjoint)
        checks.optional(checks.function, "terminal_cost", terminal_cost)
        checks.optional(checks.function, "terminal_gradient", terminal_gradient)
        if terminal_gradient and not terminal_cost:
            raise ValueError("terminal_gradient is the gradient of a terminal_cost; give both.")
        A, B, E = _read_dynamics(A, B, E)
        times = _times(dt, rest)
        cost = QuadraticCost(B.shape, times, Q=Q, R=R, Qf=Qf, C=C, N=N, reference=reference)
        cost.added, cost.added_gradient = terminal_cost, terminal_gradient

        def reaction(states: Array) -> Array:
            return checks.returned("f", f(states.copy()), states.shape)

        def reaction_adjoint(states: Array, costates: Array) -> Array:
            assert f_adjoint is not None
            product = f_adjoint(states.copy(), costates.copy())
            return checks.returned("f_adjoint", product, states.shape)

        def integrator(length: float) -> Stepper:
            adjoint = reaction_adjoint if f_adjoint else None
            return semilinear_stepper(scheme, A, B, reaction, adjoint, length, E)

        stepper = _substepped(integrator, dt, substeps)
        parts = {"A": A, "B": B, "E": E, "f": f, "f_adjoint": f_adjoint}
        parts |= {"scheme": scheme, "substeps": int(substeps), "_integrator": integrator}
        parts |= {"added_terminal_cost": terminal_cost, "terminal_gradient": terminal_gradient}
        return cls._with_quadratic_cost(stepper, cost, parts, dt=dt, **rest)

    @classmethod
    def _with_quadratic_cost(
        cls,
        stepper: Stepper,
        cost: QuadraticCost,
        parts: dict[str, Any],
        *,
        initial_state: ArrayLike,
        control_bounds: Any = None,
        control_set: ArrayLike | None = None,
        **rest: Any,
    ) -> Self:
        size, inputs = parts["B"].shape
        timed = ("constraint", "control_constraint", "until")  # they take t, and may use it
        moving = callable(cost.reference)
        rest.setdefault("autonomous", not moving and all(rest.get(name) is None for name in timed))
        if moving and rest["autonomous"]:
            raise ValueError("A reference that depends on t is not autonomous. Drop autonomous.")
        if cost.reference is not None and cost.C is None:
            rest.setdefault("target", cost.reference_at)
        bounds, rows = checks.admissible_controls(control_bounds, control_set, inputs)
        problem = cls(
            step=stepper,
            **_cost_functions(cost, stepper),
            initial_state=checks.vector("initial_state", initial_state, size),
            control_bounds=bounds if rows is None else None,
            control_set=rows,
            **rest,
        )
        weights = {name: getattr(cost, name) for name in ("Q", "R", "Qf", "C", "N", "reference")}
        vars(problem).update(parts, _cost=cost, **weights)
        return problem


def _cost_functions(cost: QuadraticCost, stepper: Stepper) -> dict[str, Any]:
    jacobians = stepper.adjoint and Jacobians(
        step=stepper.adjoint, running_cost=cost.running_gradients, terminal_cost=cost.final_gradient
    )
    return {"running_cost": cost.running, "terminal_cost": cost.final, "jacobians": jacobians}


def _times(dt: float, arguments: dict[str, Any]) -> tuple[float, int]:
    return dt, checks.step_count(dt, checks.positive("horizon", arguments.get("horizon")))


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


def _read_dynamics(A: Matrix, B: Matrix, E: Matrix) -> tuple[Matrix, Array, Matrix]:
    A = matrices.square_matrix("A", A)
    size = A.shape[0]
    return A, matrices.input_matrix(B, size), None if E is None else matrices.mass_matrix(E, size)
