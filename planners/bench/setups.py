"""The description of an environment, from which any process can build it."""

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from planners.bench.code_digest import cached_names, code_digest
from planners.bench.identity import plain, problem_digest
from planners.core.fingerprint import checksum
from tsa_gym import ControlEnv, Problem, checks
from tsa_gym.arrays import Array
from tsa_gym.registration import (
    EQUATIONS,
    build_problem,
    environment_defaults,
    equation_function,
    keywords,
)


def environment_id(name: str) -> str:
    """The Gymnasium id for `heat`, `allen-cahn`, `AllenCahn` or an id itself."""

    def bare(text: str) -> str:
        return text.lower().replace("-", "").replace("_", "")

    for env_id, equation in EQUATIONS.items():
        if bare(name) in map(bare, (equation, env_id, env_id.partition("/")[2])):
            return env_id
    raise ValueError(
        f"Unknown environment {name!r}. Choose one of: {', '.join(EQUATIONS.values())}."
    )


@dataclass(frozen=True, eq=False)
class Setup:
    """A registered id or a user's `Problem`, with keywords and, if given, another start."""

    source: str | Problem
    settings: dict[str, Any] = field(default_factory=dict)
    initial_state: Array | None = None

    def __post_init__(self) -> None:
        known = self.equation_keywords | keywords(ControlEnv) | {"control_bounds": None}
        for name in self.settings:
            checks.choice(f"{self.name} setting", name, known)

    @property
    def name(self) -> str:
        """The equation's name, or `problem` for a user's own."""
        return EQUATIONS[self.source] if isinstance(self.source, str) else "problem"

    @property
    def equation_keywords(self) -> dict[str, Any]:
        """The equation's keywords, with their values here. A user's `Problem` has none."""
        defaults = keywords(equation_function(self.name)) if isinstance(self.source, str) else {}
        return {name: self.settings.get(name, value) for name, value in defaults.items()}

    def changed(self, **settings: Any) -> "Setup":
        """This setup with some keywords replaced."""
        return replace(self, settings=self.settings | settings)

    def make(self) -> ControlEnv:
        """A new environment."""
        return copy.deepcopy(self._prototype)

    @property
    def problem(self) -> Problem:
        """The environment's problem."""
        return self._prototype.problem

    @property
    def is_discrete(self) -> bool:
        """Whether the actions are a finite set."""
        return isinstance(self._prototype.action_space, gym.spaces.Discrete)

    @property
    def all_settings(self) -> dict[str, Any]:
        """`settings`, over the noise and the sensors that belong to the equation's task."""
        if not isinstance(self.source, str):
            return self.settings
        return environment_defaults(self.name, self.problem) | self.settings

    @property
    def has_sensors(self) -> bool:
        """Whether an observation shows only some readings of the state."""
        return self.all_settings.get("sensors") is not None

    @property
    def is_random(self) -> bool:
        """Whether episodes differ from seed to seed."""
        return self._prototype.plant.is_random

    @property
    def observation_size(self) -> int:
        """How many numbers an observation has."""
        return self._prototype.observation_space.shape[0]  # type: ignore[index]

    @cached_property
    def description(self) -> dict[str, Any]:
        """What identifies this setup in stored agents and results."""
        settings = self.all_settings
        for name in settings.keys() - self.settings.keys():
            if np.ndim(matrix := settings[name]) == 2:  # its last digits vary between machines
                settings[name] = f"the task's {len(matrix)} (checksum {checksum(matrix):.9g})"
        return {
            "id": self.source if isinstance(self.source, str) else None,
            "settings": plain(settings),
            "problem": problem_digest(self.problem),
        }

    @cached_property
    def code(self) -> str | None:
        """What identifies the code of the problem; None if nothing does."""
        return self.source if isinstance(self.source, str) else code_digest(self.source)

    @cached_property
    def _prototype(self) -> ControlEnv:
        settings = dict(self.settings)
        changes: dict[str, Any] = {}
        if isinstance(self.source, str):
            problem, settings = build_problem(self.name, settings)
        else:
            problem = self.source
            if (bounds := settings.pop("control_bounds", None)) is not None:
                changes["control_bounds"] = checks.bounds(bounds, problem.control_dim)
        if self.initial_state is not None:
            start = checks.vector("initial_state", self.initial_state, problem.state_dim)
            changes["initial_state"] = start
        if changes:
            problem = copy.copy(problem)
            for name in cached_names(problem):  # they may depend on the start and the bounds
                del vars(problem)[name]
            vars(problem).update(changes)
        return ControlEnv(problem, **settings)
