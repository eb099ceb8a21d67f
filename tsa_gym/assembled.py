"""A problem that keeps the parts of its equation, and the twins that can be made from them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tsa_gym.arrays import Array, Matrix
from tsa_gym.derivatives import Jacobians
from tsa_gym.functions import Functions, checked_terms
from tsa_gym.schedule import can_change
from tsa_gym.schemes.stepper import Scheme
from tsa_gym.stepped import SteppedProblem

# `semilinear`'s arguments, and the attributes that hold them.
ADDED_COSTS = {
    "running_cost": "added_running_cost",
    "running_gradient": "running_gradient",
    "terminal_cost": "added_terminal_cost",
    "terminal_gradient": "terminal_gradient",
}


class AssembledProblem(SteppedProblem):
    """What `Problem`'s constructors fill in. A part that a problem does not have is None."""

    scheme: str | None = None
    substeps = 1
    f: Any = None
    f_adjoint: Any = None
    f_takes_controls = True  # False where `semilinear`'s f takes the states alone
    A: Matrix = None
    B: Matrix = None
    Q: Matrix = None
    R: Matrix = None
    Qf: Matrix = None
    E: Matrix = None
    C: Matrix = None
    N: Matrix = None
    reference: Any = None  # a (p,) array, or a function of t
    forcing: Any = None  # a (d,) array, or a function of t
    added_running_cost: Any = None  # `semilinear`'s running_cost argument
    added_terminal_cost: Any = None  # and its terminal_cost
    running_gradient: Any = None
    terminal_gradient: Any = None
    fit: Any = None  # `from_data`'s report
    _cost: Any = None  # a `QuadraticCost`, in a problem given by matrices
    _scheme: Any = None  # a `Scheme`, in a problem that has an f
    _integrator: Callable[[float], Scheme] | None = None  # from the length of its step

    @property
    def is_linear_quadratic(self) -> bool:
        """Whether `linear_quadratic` made this problem."""
        return self.A is not None and self.f is None

    @cached_property
    def fixed(self) -> bool:
        """Whether nothing in it can change: it calls no function that a user wrote."""
        return not (self.functions or can_change(self.reference) or can_change(self.forcing))

    def refined(self) -> Self | None:
        """This problem with twice the substeps; None unless `from_ode` or `semilinear` made it."""
        if self._integrator is None:
            return None
        substeps = 2 * self.substeps
        scheme = self._integrator(self.dt / substeps)
        # A user's jacobians are those of the old step.
        return self._but(substeps=substeps, _scheme=scheme, jacobians=None)._rewired()

    def without_reference(self) -> Self:
        """This problem with a reference of zero, so that its matrices' cost is a quadratic form."""
        return self if self.reference is None else self._but(reference=None)._rewired()

    def homogeneous(self) -> Self:
        """This problem with no reference and no forcing: what a change to a linear path obeys."""
        if self.forcing is None:
            return self.without_reference()
        stepper = self._stepper.unforced or self._stepper
        return self._but(reference=None, forcing=None, _stepper=stepper)._rewired()

    def reference_at(self, t: float) -> Array:
        """What Cy, or y, should be at time t in a problem given by matrices; zeros by default."""
        return self._cost.reference_at(t)

    def forecast(self, n: int) -> list[Any]:
        """What step n reads from a user's `reference` and `forcing`. Step N is the ending."""
        t, values, last = n * self.dt, [], n == self.n_steps
        if can_change(self.reference):
            times = (t,) if last or self.order == 1 else (t, t + self.dt)
            values += [np.array(self.reference(time)) for time in times]
        if can_change(self.forcing) and not last:
            values += [np.array(self.forcing(t + delay)) for delay in self._stepper.forcing_times]
        return values

    def _given_functions(self) -> dict[str, Any]:
        found = {"f": self.f, "f_adjoint": self.f_adjoint} | super()._given_functions()
        if self._cost is None:
            return found
        found = {name: each for name, each in found.items() if "jacobians" not in name}
        return found | {name: getattr(self, held) for name, held in ADDED_COSTS.items()}

    def _with_functions(self, functions: Functions) -> Self:
        if self._cost is not None:
            functions = {ADDED_COSTS.get(name, name): each for name, each in functions.items()}
        return super()._with_functions(functions)._rewired()

    def _rewired(self) -> Self:
        vars(self).update(self._wiring())
        self.step = self._stepper.step if self._from_scheme else self.step
        return self

    def _wiring(self) -> dict[str, Any]:
        """The stepper and the cost's functions that follow from the parts as they now are."""
        stepper, cost = self._stepper, self._cost
        if self._scheme is not None:
            terms = checked_terms(self.f, self.f_adjoint, self.f_takes_controls, self.A is not None)
            stepper = self._scheme(*terms, self.forcing)
            stepper = stepper.repeated(self.substeps, self.dt / self.substeps)
        if cost is None:
            return {"_stepper": stepper}
        added = {name: getattr(self, held) for name, held in ADDED_COSTS.items()}
        cost = cost.but(reference=self.reference, **added)
        if self.reference is None and not isinstance(stepper.quadrature, str):
            stepper = replace(stepper, quadrature=stepper.quadrature.without_reference())
        jacobians = stepper.adjoint and Jacobians(
            step=stepper.adjoint,
            running_cost=cost.running_gradients,
            terminal_cost=cost.final_gradient,
        )
        costs = {"running_cost": cost.running, "terminal_cost": cost.final, "jacobians": jacobians}
        return {"_stepper": stepper, "_cost": cost, **costs}

    @classmethod
    def _from_parts(cls, parts: dict[str, Any], **arguments: Any) -> Self:
        """`parts` are attributes, which are there before the functions are first tried."""
        problem = cls.__new__(cls)
        vars(problem).update({"_stepper": None} | parts, dt=arguments["dt"])
        wiring = problem._wiring()
        stepper, problem._cost = wiring.pop("_stepper"), wiring.pop("_cost", None)
        cls.__init__(problem, step=stepper, **wiring, **arguments)
        return problem
