"""A family of problems with named parameters, each within a range."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from tsa_gym import checks
from tsa_gym.arrays import Array
from tsa_gym.pickling import PicklesFunctions
from tsa_gym.problem import Problem
from tsa_gym.registration import equation_function, keywords

_SHARED = ("state_dim", "dt", "n_steps", "control_bounds", "control_set")


class Unknowns(PicklesFunctions):
    """A *point* places each parameter in its range, from 0 at the low end to 1 at the high.

    `settings` are those that `gym.make` gave the environment, which name its equation.
    """

    def __init__(
        self, ranges: Any, model: Any, settings: Mapping[str, Any], problem: Problem
    ) -> None:
        if not isinstance(ranges, Mapping) or not ranges:
            raise ValueError(
                "unknown must name each parameter with its range, such as {'speed': (1.0, 2.0)}; "
                f"got {ranges!r:.60}."
            )
        self.names = list(ranges)
        self.low, self.high = np.array([_range(*each) for each in ranges.items()]).T
        self._plant = problem
        given: dict[str, Any] = {}
        if model is None:
            model, given = _own_equation(settings, self.names)
        checks.function("model", model)
        self._model: Callable[..., Problem] = model
        self.start_from(given)
        for end in (0.0, 1.0):  # so that a mistake shows where the planner is made
            self.problem(np.full(len(self.names), end))

    def start_from(self, given: Mapping[str, Any]) -> None:
        """Guess these values, and the middle of the range where there is none within it."""
        stated = [given.get(name) for name in self.names]
        values = np.array([each if isinstance(each, Real) else np.nan for each in stated])
        point = (values - self.low) / (self.high - self.low)
        self.guess: Array = np.where((point >= 0) & (point <= 1), point, 0.5)

    def values(self, point: Array) -> dict[str, float]:
        """The parameters by name."""
        values = (self.low + point * (self.high - self.low)).clip(self.low, self.high)
        return dict(zip(self.names, values.tolist(), strict=True))

    def increments(self, point: Array) -> Array:
        """Steps into the range for differences, small beside the range and beside the value."""
        size = np.abs(point + self.low / (self.high - self.low)).clip(1e-2, 1.0)
        return 1e-4 * np.where(point < 0.5, size, -size)

    def problem(self, point: Array) -> Problem:
        """The model at this point."""
        values = self.values(point)
        try:
            problem = self._model(**values)
        except Exception as error:
            error.add_note(
                f"The model was being made with {values}. It must take any numbers in the ranges "
                "of `unknown`, ends included, as keywords."
            )
            raise
        if not isinstance(problem, Problem):
            raise TypeError(f"model must return a tsa_gym.Problem, got {type(problem).__name__}.")
        for name in _SHARED:
            if not np.array_equal(getattr(problem, name), getattr(self._plant, name)):
                raise ValueError(
                    f"With {values}, the model's {name} is not the environment's. Unknown "
                    "parameters may change the dynamics, the start and the costs, and nothing else."
                )
        return problem


def _range(name: Any, ends: Any) -> Array:
    pair = checks.finite_array(f"The range of {name!r}", ends)
    if not isinstance(name, str) or pair.shape != (2,) or pair[0] >= pair[1]:
        raise ValueError(
            f"unknown has {name!r}: {ends!r}. Give each name a range (low, high), with low < high."
        )
    return pair


def _own_equation(settings: Mapping[str, Any], names: list[str]) -> tuple[Any, dict[str, Any]]:
    """The function of a registered environment's equation, and the values of its keywords."""
    if "equation" not in settings:
        raise ValueError(
            "This environment is not one of the registered equations, so its parameters have no "
            "names. Pass model=, a function that takes them as keywords and returns the Problem."
        )
    build = equation_function(settings["equation"])
    given = {name: settings.get(name, default) for name, default in keywords(build).items()}
    if strangers := [name for name in names if name not in given]:
        raise ValueError(
            f"The {settings['equation']} equation has no parameter {', '.join(strangers)}. It "
            f"takes: {', '.join(given)}. For any other, pass model=."
        )
    return partial(build, **given), given
