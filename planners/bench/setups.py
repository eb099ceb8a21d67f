"""The description of an environment, from which any process can build it."""

import copy
import re
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse

from planners.bench.identity import digest, plain, problem_digest
from planners.bench.users.code_digest import cached_names, code_digest, problem_parts
from planners.bench.users.environments import (
    COMMON,
    UsersEnv,
    additions,
    bare,
    rebuilt,
    settings_of,
)
from planners.core.fingerprint import checksum
from tsa_gym import ControlEnv, ControlVectorEnv, Problem, checks
from tsa_gym.arrays import Array
from tsa_gym.registration import (
    EQUATIONS,
    build_problem,
    environment_defaults,
    equation_function,
    keywords,
)

_LISTED = 100  # the most entries of a task's own vector that a description spells out


def environment_id(name: str) -> str:
    """The Gymnasium id for `heat`, `allen-cahn`, `AllenCahn` or an id itself."""

    def plainly(text: str) -> str:
        return text.lower().replace("-", "").replace("_", "")

    for env_id, equation in EQUATIONS.items():
        if plainly(name) in map(plainly, (equation, env_id, env_id.partition("/")[2])):
            return env_id
    raise ValueError(
        f"Unknown environment {name!r}. Choose one of: {', '.join(EQUATIONS.values())}."
    )


def file_stem(label: str) -> str:
    """A label as part of a file's name, on any system."""
    return re.sub(r"[^\w.=+-]+", "_", label, flags=re.ASCII).strip("._")[:60] or "_"


@dataclass(frozen=True, eq=False)
class Setup:
    """One of our ids, or what a user gave, with keywords and, if given, another start."""

    source: str | Problem | UsersEnv
    settings: dict[str, Any] = field(default_factory=dict)
    initial_state: Array | None = None
    label: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.source, UsersEnv) and self.source.takes_any_keyword:
            return
        known = self.equation_keywords | keywords(ControlEnv) | {"control_bounds": None}
        for name in self.settings:
            checks.choice(f"{self.name} setting", name, known)

    @property
    def name(self) -> str:
        """The label; without one, the equation's name, the user's id, or its kind."""
        if self.label is not None:
            return self.label
        if isinstance(self.source, str):
            return EQUATIONS[self.source]
        return self._id or ("problem" if isinstance(self.source, Problem) else "environment")

    @property
    def equation_keywords(self) -> dict[str, Any]:
        """The equation's keywords, with their values here. A user's `Problem` has none."""
        defaults = {}
        if isinstance(self.source, str):
            defaults = keywords(equation_function(EQUATIONS[self.source]))
        elif isinstance(self.source, UsersEnv):
            defaults = {k: v for k, v in self.source.keywords.items() if k not in COMMON}
        return {name: self.settings.get(name, value) for name, value in defaults.items()}

    def changed(self, **settings: Any) -> "Setup":
        """This setup with some keywords replaced."""
        return replace(self, settings=self.settings | settings)

    def make(self) -> ControlEnv:
        """A new environment."""
        return copy.deepcopy(self._prototype)

    def make_batch(self, copies: int) -> ControlVectorEnv | None:
        """So many, as one batch; None if only environments of their own give the same episodes."""
        env = self._prototype
        # It refuses functions that mix a batch's rows. What it warns of matters only to planners.
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            if not additions(env):
                return ControlVectorEnv(env.problem, copies, **settings_of(env))
        return None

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
        """`settings`, over the noise and the sensors that belong to the task."""
        if isinstance(self.source, str):
            return environment_defaults(EQUATIONS[self.source], self.problem) | self.settings
        return settings_of(self._prototype) | self.settings

    @property
    def has_sensors(self) -> bool:
        """Whether an observation shows only some readings of the state."""
        return self._prototype.plant.sensors is not None

    @property
    def is_random(self) -> bool:
        """Whether episodes differ from seed to seed. A subclass's own methods may draw too."""
        return self._prototype.plant.is_random or bool(additions(self._prototype))

    @property
    def observation_size(self) -> int:
        """How many numbers an observation has."""
        return self._prototype.observation_space.shape[0]  # type: ignore[index]

    @cached_property
    def description(self) -> dict[str, Any]:
        """What identifies this setup in stored agents and results."""
        settings = {name: self._described(name, v) for name, v in self.all_settings.items()}
        own = {"class": type(self._prototype).__name__} if additions(self._prototype) else {}
        return {"id": self._id, "settings": settings, "problem": problem_digest(self.problem)} | own

    @cached_property
    def code(self) -> str | None:
        """What identifies the code that the episodes run; None if nothing does."""
        functions = {name: v for name, v in self.all_settings.items() if callable(v)}
        problem = self.source if isinstance(self.source, str) else problem_parts(self.problem)
        found = code_digest([problem, functions, additions(self._prototype)])
        return found and digest([self._id, found])

    @property
    def _id(self) -> str | None:
        if isinstance(self.source, UsersEnv):
            return None if self.source.spec is None else self.source.spec.id
        return self.source if isinstance(self.source, str) else None

    def _described(self, name: str, value: Any) -> Any:
        """The last digits of a task's own arrays vary between machines, so they go by checksums."""
        plant = self._prototype.plant
        if callable(value) and name in ("starts", "process_noise"):
            rng = np.random.default_rng(0)
            sample = plant.draw_starts(rng, 8) if name == "starts" else plant.noise.sample
            return f"{shown(value)} (checksum {checksum(sample):.9g})"
        if name in self.settings or not (np.ndim(value) == 2 or np.size(value) > _LISTED):
            return shown(value)
        if sparse.issparse(value):
            entries = value.tocoo()
            places = 1 + np.ravel_multi_index((entries.row, entries.col), value.shape)
            return f"the task's {value.shape[0]} (checksum {entries.data @ np.cos(places):.9g})"
        return f"the task's {len(value)} (checksum {checksum(value):.9g})"

    @cached_property
    def _prototype(self) -> ControlEnv:
        settings, env = dict(self.settings), None
        if isinstance(self.source, str):
            problem, settings = build_problem(EQUATIONS[self.source], settings)
        elif isinstance(self.source, UsersEnv):
            env, settings = self.source.build(settings)
            problem = env.problem
        else:
            problem = self.source
        changes: dict[str, Any] = {}
        if (bounds := settings.pop("control_bounds", None)) is not None:
            changes["control_bounds"] = checks.bounds(bounds, problem.control_dim)
        if self.initial_state is not None:
            start = checks.vector("initial_state", self.initial_state, problem.state_dim)
            changes["initial_state"] = start
        if changes:
            problem = problem._but(**changes)
            for name in cached_names(problem):  # they may depend on the start and the bounds
                del vars(problem)[name]
        env = ControlEnv(problem, **settings) if env is None else rebuilt(env, problem, settings)
        if self.initial_state is not None and env.plant.starts is not None:
            raise ValueError(
                f"{self.name} draws from its starts, so initial_state would change nothing. "
                "Drop it, or set starts=None."
            )
        return env


def shown(value: Any) -> Any:
    """A setting in plain values; a function or another object, by its name."""
    try:
        return plain(value)
    except (ValueError, TypeError):
        return getattr(value, "__name__", type(value).__name__)


def read_setups(environments: Any, settings: Mapping[str, Any], initial_state: Any) -> list[Setup]:
    """The setups in a text of names, a list, or a dict from labels; see `compare`."""
    if isinstance(environments, str):
        environments = [name.strip() for name in environments.split(",") if name.strip()]
    if isinstance(environments, Mapping):
        labelled = [(checked_label(label), item) for label, item in environments.items()]
    else:
        items = environments if isinstance(environments, Collection) else [environments]
        labelled = [(None, item) for item in items]  # type: ignore[misc]
    found: dict[str, tuple[Any, Setup]] = {}
    for label, item in labelled:
        source, own = _source(item)
        setup = Setup(source, own | dict(settings), initial_state, label)
        same = (source if isinstance(source, str) else item) if isinstance(item, str) else id(item)
        if found.setdefault(setup.name, (same, setup))[0] != same:
            raise ValueError(
                f"Two environments are called {setup.name!r}. Give them as a dict from labels."
            )
    if not found:
        raise ValueError("Name at least one environment.")
    return [setup for _, setup in found.values()]


def checked_label(label: Any) -> str:
    """The label, if a table can show it."""
    if not isinstance(label, str) or not label.strip() or not label.isprintable():
        raise ValueError(f"A label must be one line of text, got {label!r}.")
    return label


def _source(item: Any) -> tuple[str | Problem | UsersEnv, dict[str, Any]]:
    """What to build from, and the keywords that one of our own environments was made with."""
    if isinstance(item, Problem):
        return item, {}
    if isinstance(item, gym.Env):
        env = bare(item)
        if env.spec is None or env.spec.id not in EQUATIONS:
            return UsersEnv(env.spec, env), {}
        left_out = "equation", "render_mode"
        return env.spec.id, {k: v for k, v in env.spec.kwargs.items() if k not in left_out}
    if not isinstance(item, str):
        raise TypeError(
            "An environment is a name, a registered id, a Problem or a single environment; "
            f"got {item!r:.60}."
        )
    try:
        return environment_id(item.strip().removeprefix("tsa_gym:")), {}
    except ValueError as error:
        if (users := UsersEnv.registered(item.strip())) is None:
            raise ValueError(
                f"{error} Or give your own id: MODULE:ID imports the module that registers it."
            ) from None
    return users, {}
