"""The environment ids, and how keywords are split between an equation and `ControlEnv`."""

import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from tsa_gym.env import ControlEnv
from tsa_gym.problem import Problem
from tsa_gym.vector import ControlVectorEnv

# Each is the function of that name in the file of that name in `tsa_gym.pdes`.
EQUATIONS = {
    "tsa_gym/Heat-v0": "heat",
    "tsa_gym/Advection-v0": "advection",
    "tsa_gym/AllenCahn-v0": "allen_cahn",
    "tsa_gym/Burgers-v0": "burgers",
    "tsa_gym/KuramotoSivashinsky-v0": "kuramoto_sivashinsky",
    "tsa_gym/Wave-v0": "wave",
    "tsa_gym/ReactionDiffusion-v0": "reaction_diffusion",
    "tsa_gym/AllenCahn2D-v0": "allen_cahn_2d",
    "tsa_gym/VanDerPol-v0": "van_der_pol",
    "tsa_gym/HotRod-v0": "hot_rod",
    "tsa_gym/Bistable-v0": "bistable",
    "tsa_gym/Schrodinger-v0": "schrodinger",
    "tsa_gym/GinzburgLandau-v0": "ginzburg_landau",
    "tsa_gym/NavierStokes-v0": "navier_stokes",
}


def equation_function(equation: str) -> Callable[..., Problem]:
    """The function that builds an equation's problem."""
    return load_env_creator(f"tsa_gym.pdes.{equation}:{equation}")  # type: ignore[return-value]


def environment_defaults(equation: str, problem: Problem) -> dict[str, Any]:
    """The `ControlEnv` keywords, such as noise or sensors, that belong to an equation's task.

    They come from a function of this name in the equation's file, if it has one.
    """
    module = inspect.getmodule(equation_function(equation))
    defaults = getattr(module, "environment_defaults", None)
    return {} if defaults is None else defaults(problem)


def keywords(function: Callable) -> dict[str, Any]:
    """A function's keyword-only arguments and their defaults."""
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def build_problem(equation: str, settings: dict[str, Any]) -> tuple[Problem, dict[str, Any]]:
    """The equation's problem, and the environment's keywords: `settings` over its defaults."""
    build = equation_function(equation)
    own, common = keywords(build), keywords(ControlEnv)
    if unknown := sorted(set(settings) - set(own) - set(common)):
        raise TypeError(
            f"The {equation} environment has no keyword {', '.join(unknown)}. "
            f"It takes: {', '.join([*own, *common])}."
        )
    problem = build(**{name: value for name, value in settings.items() if name in own})
    rest = {name: value for name, value in settings.items() if name not in own}
    return problem, environment_defaults(equation, problem) | rest


def make_env(equation: str, **settings: Any) -> ControlEnv:
    """The entry point of every registered id."""
    problem, rest = build_problem(equation, settings)
    return ControlEnv(problem, **rest)


def make_vector_env(equation: str, num_envs: int, **settings: Any) -> ControlVectorEnv:
    """The vector entry point of every registered id."""
    own = {name: settings.pop(name) for name in keywords(ControlVectorEnv) if name in settings}
    problem, rest = build_problem(equation, settings)
    return ControlVectorEnv(problem, num_envs, **own, **rest)


# Gymnasium reads the render modes from the entry point, to offer "rgb_array_list".
make_env.metadata = ControlEnv.metadata  # type: ignore[attr-defined]


def register_all() -> None:
    """Add the ids to Gymnasium's registry."""
    for env_id, equation in EQUATIONS.items():
        if env_id not in gym.registry:
            gym.register(
                env_id,
                entry_point=f"{__name__}:make_env",
                vector_entry_point=f"{__name__}:make_vector_env",
                kwargs={"equation": equation},
            )
